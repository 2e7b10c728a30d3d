"""The one list of transforms. A line here puts a filter through every property test."""

from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf._kernel.transforms.base import Problem


class Entry(NamedTuple):
    name: str
    transform: srf.AbstractTransform
    unbiased: bool = True
    square_root: bool = True
    smooth: bool = True
    local: bool = True
    needs_key: bool = False
    kalman_weights: bool = True


def _stochastic(name, **options):
    return Entry(
        name,
        srf.Stochastic(**options),
        unbiased=options.get("centred", True),
        square_root=False,
        local="orthogonal" not in options,
        needs_key=True,
        kalman_weights="sample_R" not in options,
    )


_ROUGH = {"smooth": False, "local": False}

TRANSFORMS = [
    Entry("etkf", srf.ETKF()),
    Entry("one-sided", srf.OneSidedETKF(), unbiased=False, **_ROUGH),
    Entry("one-sided-svd", srf.OneSidedETKF(svd=True), unbiased=False, **_ROUGH),
    Entry("eakf", srf.EAKF(), **_ROUGH),
    Entry("left-multiplied", srf.LeftMultiplied()),
    Entry("whitaker-hamill", srf.WhitakerHamill()),
    Entry("whitaker-hamill-cholesky", srf.WhitakerHamill(cholesky=True)),
    Entry("serial", srf.Serial()),
    Entry("direct", srf.Direct()),
    Entry("direct-cholesky", srf.Direct(cholesky=True), unbiased=False),
    Entry("rotated", srf.Rotated(srf.ETKF()), needs_key=True),
    Entry("rotated-freely", srf.Rotated(srf.ETKF(), False), unbiased=False, needs_key=True),
    _stochastic("stochastic"),
    _stochastic("stochastic-uncentred", centred=False),
    _stochastic("stochastic-orthogonal", orthogonal=True),
    _stochastic("stochastic-sample-R", sample_R=True),
    _stochastic("stochastic-shortcut", sample_R=True, svd_shortcut=True),
    Entry("denkf", srf.DEnKF(), square_root=False),
    Entry(
        "cross-validated",
        srf.CrossValidated(),
        square_root=False,
        needs_key=True,
        kalman_weights=False,
    ),
    Entry("finite-size", srf.FiniteSize(), square_root=False, kalman_weights=False),
]

# One of each kind stands for the rest in `make test`.
_QUICK = {"etkf", "eakf", "serial", "rotated", "stochastic"}

# (n, m, p). Between them they take both of the kernel's factorizations.
TALL, WIDE = (4, 13, 3), (12, 6, 11)


def accepts(entry, sizes):
    n, m, p = sizes
    return entry.transform.why_not_sizes(m, n, p) is None


def each(sizes=None, **wanted):
    """Parametrize `entry` over the transforms that have these properties.

    Given a list of sizes, also parametrize `sizes` over those that each accepts.
    """
    entries = [e for e in TRANSFORMS if all(getattr(e, k) == v for k, v in wanted.items())]
    if sizes is None:
        return pytest.mark.parametrize("entry", [_case(e, e.name) for e in entries])
    cases = [
        _case(e, "{}-{}x{}x{}".format(e.name, *size), size)
        for e in entries
        for size in sizes
        if accepts(e, size)
    ]
    return pytest.mark.parametrize(("entry", "sizes"), cases)


def _case(entry, name, *more):
    marks = () if entry.name in _QUICK else pytest.mark.slow
    return pytest.param(entry, *more, id=name, marks=marks)


@jax.jit
def _analysis(transform, ensemble, obs, R, H, key):
    return srf.analysis(ensemble, obs, R, transform, observe=H, key=key)


def analyse(transform, ensemble, obs, R, H, seed=0):
    """`srf.analysis` under jit, as a NumPy array."""
    return np.asarray(_analysis(transform, ensemble, obs, R, H, jax.random.key(seed)))


@jax.jit
def _solution(transform, S, s, X, draws, key):
    return transform(Problem(S, s, X, jax.numpy.ones(len(s), bool), draws), key)


class Posed(NamedTuple):
    """A problem in ensemble space, with members as rows."""

    S: np.ndarray
    s: np.ndarray
    X: np.ndarray
    draws: np.ndarray

    @property
    def square(self):
        """The right side of the square root condition."""
        return np.linalg.inv(np.eye(len(self.S)) + self.S @ self.S.T)

    def solve(self, transform, seed=0):
        return map(np.asarray, _solution(transform, *self, jax.random.key(seed)))


def centred(matrix):
    return matrix - matrix.mean(axis=0)


def pose(ensemble, obs, R, H, seed=0):
    m, predicted = len(ensemble), ensemble @ H.T
    whiten = np.linalg.inv(np.linalg.cholesky(R))
    return Posed(
        centred(predicted) @ whiten.T / np.sqrt(m - 1),
        whiten @ (obs - predicted.mean(axis=0)),
        centred(ensemble) / np.sqrt(m - 1),
        np.random.default_rng([seed, 1]).normal(size=predicted.shape),
    )
