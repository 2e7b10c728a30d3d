"""The standard scores that DAPPER tabulates (Raanes et al.), and two baselines."""

from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsrf as srf

from . import SEED, as_published
from .report import Measured, Numbers, Report, labels_in


class Row(NamedTuple):
    """A filter's settings, and its published score."""

    model: str
    name: str
    members: int
    inflation: float
    half_width: float | None
    score: float

    @property
    def label(self) -> str:
        return f"{self.model}/{self.name}/{self.members}"


_L96, _L63, _KS = "Lorenz-96", "Lorenz-63", "Kuramoto–Sivashinsky"
ROWS = (
    Row(_L96, "ETKF, rotated", 24, 1.013, None, 0.18),
    Row(_L96, "ETKF, rotated", 20, 1.04, None, 0.20),
    Row(_L96, "serial, rotated", 28, 1.02, None, 0.18),
    Row(_L96, "DEnKF", 40, 1.01, None, 0.18),
    Row(_L96, "stochastic", 40, 1.06, None, 0.22),
    Row(_L96, "finite-size", 24, 1.0, None, 0.21),
    Row(_L96, "ETKF, rotated", 7, 1.04, 7.28, 0.22),
    Row(_L96, "serial, rotated", 7, 1.07, 10.92, 0.23),
    Row(_L63, "ETKF", 3, 1.30, None, 0.80),
    Row(_L63, "ETKF, rotated", 10, 1.02, None, 0.60),
    Row(_L63, "stochastic", 100, 1.01, None, 0.56),
    Row(_KS, "ETKF, rotated", 20, 1.03, None, 0.115),
    Row(_KS, "ETKF, rotated", 6, 1.06, 25.0, 0.14),
)
_QUICK = ROWS[6], ROWS[8]
BASELINES = {"extended Kalman filter": 0.24, "climatology": 3.6}

_TRANSFORMS = {
    "ETKF": srf.ETKF(),
    "ETKF, rotated": srf.Rotated(srf.ETKF()),
    "serial, rotated": srf.Rotated(srf.Serial()),
    "DEnKF": srf.DEnKF(),
    "stochastic": srf.Stochastic(),
    "finite-size": srf.FiniteSize(),
}
#: Each model's experiment, variables, cycles and realizations.
_SET_UPS: dict[str, tuple[Any, int, int, int]] = {
    _L96: (srf.experiments.lorenz96, 40, 2000, 16),
    _L63: (srf.experiments.lorenz63, 3, 1000, 32),
    _KS: (srf.experiments.kuramoto_sivashinsky, 128, 2000, 8),
}
_KALMAN_INFLATION = 1.06  # of the anomalies: tenfold in the covariance per unit of time


def measure(quick: bool) -> Numbers:
    key, numbers = jax.random.key(SEED), {}
    for row in _QUICK if quick else ROWS:
        experiment, size, cycles, count = _SET_UPS[row.model]
        # On Lorenz-63, the median of fewer or shorter runs would turn on rounding.
        if quick and row.model != _L63:
            cycles, count = 400, count // 4
        twin, localization = experiment(cycles), None
        if row.half_width is not None:
            ring = np.arange(size)
            localization = srf.Localization(ring, ring, row.half_width, srf.Periodic(size))
        filt = srf.EnsembleFilter(
            twin.model, _TRANSFORMS[row.name], row.inflation, localization
        )
        study = srf.monte_carlo(filt, as_published(twin), row.members, count, key)
        numbers[f"{row.label}/error"] = study.rmse
        numbers[f"{row.label}/diverged"] = study.diverged
    return numbers | _baselines(*((400, 2) if quick else (2000, 8)))


def _baselines(cycles: int, count: int) -> Numbers:
    twin, key = srf.experiments.lorenz96(cycles), jax.random.key(SEED)
    filt = srf.KalmanFilter(twin.model, inflation=_KALMAN_INFLATION, covariance=0.001)
    truths = (twin.simulate(key, 2, i).truth[twin.burn_in :] for i in range(count))
    errors = (
        srf.monte_carlo(filt, twin, 2, count, key).rmse,
        [
            np.sqrt(np.mean((x - x.mean()) ** 2, axis=1)).mean()
            for x in map(np.asarray, truths)
        ],
    )
    return {f"{name}/baseline": x for name, x in zip(BASELINES, errors, strict=True)}


def median_of(errors: np.ndarray) -> Measured:
    """The median, with its standard error by the bootstrap. A failed run ranks last."""
    errors = np.where(np.isnan(errors), np.inf, errors)
    resampled = np.random.default_rng(SEED).choice(errors, (2000, len(errors)))
    # Half the central 68%: a deviation would be ruled by the few medians that diverged.
    low, high = np.quantile(np.median(resampled, axis=1), [0.16, 0.84], method="nearest")
    return Measured(np.median(errors), (high - low) / 2)


def allowed(score: float) -> float:
    """The largest median that counts as meeting a score, which has no error bar."""
    return score + max(0.02, 0.07 * score)


def present(numbers: Numbers, report: Report) -> None:
    lines = []
    for row in ROWS:
        if row.label not in labels_in(numbers, "error"):
            continue
        ours = median_of(numbers[f"{row.label}/error"])
        diverged = numbers[f"{row.label}/diverged"]
        name = row.name if row.half_width is None else f"local {row.name}"
        settings = row.members, f"{row.inflation:g}", row.half_width or ""
        lost = f"{diverged.sum()} of {len(diverged)}"
        lines.append([row.model, name, *settings, ours, f"{row.score:.3g}", lost])
        report.target(
            f"{row.model}, {name}, {row.members} members: at most {allowed(row.score):.3f}",
            ours.value <= allowed(row.score),
        )
    for name, score in BASELINES.items():
        errors = numbers[f"{name}/baseline"]
        ours, inflation, lost = median_of(errors), "", ""
        if name != "climatology":
            inflation, lost = (
                _KALMAN_INFLATION,
                f"{np.sum(~(errors <= 1))} of {len(errors)}",
            )
        lines.append([_L96, name, "", inflation, "", ours, score, lost])
        report.target(
            f"{_L96}, {name}: at most {allowed(score):.3f}", ours.value <= allowed(score)
        )
    report.table(
        "Standard scores: median analysis error",
        [
            *("Model", "Filter", "Members", "Inflation", "Half-width"),
            *("Ours", "Published", "Diverged"),
        ],
        lines,
    )
