"""The Kalman equations as a textbook has them, in 100 decimal digits."""

import decimal
from typing import Any, NamedTuple

import numpy as np

DIGITS = decimal.Context(prec=100)


def exact(array: Any) -> np.ndarray:
    """Floats as decimals."""
    values = np.asarray(array, np.float64)
    entries = [decimal.Decimal(x) for x in values.ravel().tolist()]
    return np.array(entries, object).reshape(values.shape)


def solve(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, decimal.Decimal]:
    """A⁻¹B and log det A, for a positive definite A."""
    both, determinant = np.hstack([A, B]), decimal.Decimal(1)
    for i in range(len(A)):
        determinant *= both[i, i]
        row = both[i] / both[i, i]
        both = both - np.outer(both[:, i], row)
        both[i] = row
    return both[:, len(A) :], determinant.ln()


class Gaussian(NamedTuple):
    """A mean and a covariance."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, members: np.ndarray) -> "Gaussian":
        """The sample moments."""
        mean = members.sum(axis=0) / len(members)
        return cls(mean, (members - mean).T @ (members - mean) / (len(members) - 1))

    def through(self, matrix: np.ndarray) -> "Gaussian":
        """The moments of `matrix @ x`."""
        return Gaussian(matrix @ self.mean, matrix @ self.covariance @ matrix.T)


class Update(NamedTuple):
    """An analysis. The likelihood lacks its constant."""

    posterior: Gaussian
    gain: np.ndarray
    log_likelihood: decimal.Decimal


def update(prior: Gaussian, y: np.ndarray, H: np.ndarray, R: np.ndarray) -> Update:
    """Condition on y = Hx + e, where e has covariance R."""
    HP, d = H @ prior.covariance, y - H @ prior.mean
    solved, log_det = solve(HP @ H.T + R, np.column_stack([HP, d]))
    K = solved[:, :-1].T
    posterior = Gaussian(prior.mean + K @ d, prior.covariance - K @ HP)
    return Update(posterior, K, -(d @ solved[:, -1] + log_det) / 2)
