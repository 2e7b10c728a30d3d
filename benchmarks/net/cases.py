"""Draw one linear problem, with a random scale, rank, accuracy and gaps."""

from typing import NamedTuple

import numpy as np

# The largest ratio of variance to R that is drawn lies past the one that is refused.
_DECADES = {np.float32: 10, np.float64: 27}
TIMES = 4


class Shape(NamedTuple):
    """What a compiled program depends on."""

    members: int
    variables: int
    observations: int
    dtype: type
    matrix: bool  # observe through a matrix, and not by index
    correlated: bool


class Case(NamedTuple):
    """A record of `TIMES` rows. A single analysis takes the first."""

    ensemble: np.ndarray
    values: np.ndarray
    R: np.ndarray
    observe: np.ndarray
    model: np.ndarray
    noise: np.ndarray
    inflation: np.ndarray

    @property
    def H(self) -> np.ndarray:
        """The operator as a matrix."""
        if self.observe.ndim == 2:
            return self.observe
        return np.eye(self.ensemble.shape[1])[self.observe]

    @property
    def variances(self) -> np.ndarray:
        """Each error's variance, given the others."""
        if self.R.ndim == 1:
            return self.R.astype(float)
        scale = np.sqrt(np.diag(self.R).astype(float))
        return scale**2 / np.diag(np.linalg.inv(self.R / np.outer(scale, scale)))


def draw(shape: Shape, rng: np.random.Generator, noisy: bool) -> Case:
    """A case of this shape. Unless the filter is `noisy`, its truth seldom is."""
    m, n, p, dtype, matrix, correlated = shape
    decades = _DECADES[dtype]

    def sometimes(chance: float, value: float) -> float:
        return value if rng.random() < chance else 0.0

    rank = n if rng.random() < 0.6 else rng.integers(1, n + 1)
    spectrum = np.logspace(0, -sometimes(0.4, rng.uniform(0, decades / 4)), rank)
    root = spectrum[:, None] * np.linalg.qr(rng.normal(size=(n, n)))[0][:rank]
    units = 10 ** (sometimes(0.5, 6) * rng.uniform(-1, 1, n))
    mean = rng.normal(size=n) * 10 ** sometimes(0.25, rng.uniform(0, decades / 3))
    anomalies = rng.normal(size=(m, rank)) @ root
    anomalies[:, rng.random(n) < sometimes(0.15, 0.4)] = 0  # known exactly

    observe = rng.choice(n, p, replace=p > n or rng.random() < 0.2)
    H = rng.normal(size=(p, n)) if matrix else np.eye(n)[observe]
    accurate = rng.random(p) < rng.choice([1 / p, 0.3, 1])
    accuracy = rng.uniform(-2, decades) * (1 - sometimes(0.5, 1) * rng.random(p))
    deviations = 10 ** (-np.where(accurate, accuracy, rng.uniform(-1, 1, p)) / 2)
    mixing = np.eye(p) + correlated * rng.uniform(0, 1) * rng.normal(size=(p, p)) / p**0.5
    errors = deviations[:, None] * mixing

    model = np.eye(n) + sometimes(0.7, 0.3) * rng.normal(size=(n, n)) / n**0.5
    noise = 10 ** rng.uniform(-4, 1, n) * (rng.random(n) < rng.choice([0.5, 1]))
    # The truth is a likely member, or lies where the ensemble has no spread.
    truth = mean + rng.normal(size=m) @ (anomalies - anomalies.mean(axis=0)) / m**0.5
    truth += anomalies.mean(axis=0) + sometimes(0.25, 1) * rng.normal(size=n)
    values, wander = [], 1 if noisy else sometimes(0.1, 1)
    for _ in range(TIMES):
        values.append(H @ truth + errors @ rng.normal(size=p))
        truth = model @ truth + wander * noise**0.5 * rng.normal(size=n)
    values = np.where(rng.random((TIMES, p)) < sometimes(0.4, 0.4), np.nan, values)

    seen = np.ones(p) if matrix else units[observe]
    R = (errors @ errors.T) * np.outer(seen, seen)
    return Case(
        ((mean + anomalies) * units).astype(dtype),
        (values * seen).astype(dtype),
        (R if correlated else np.diag(R)).astype(dtype),
        (H / units).astype(dtype) if matrix else observe,
        (units[:, None] * model / units).astype(dtype),
        (noise * units**2).astype(dtype),
        np.asarray(1 + sometimes(0.5, rng.uniform(0, 0.3)), dtype),
    )
