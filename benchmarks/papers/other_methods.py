"""DAPPER's scores (Raanes et al.) for methods that are not ensemble Kalman filters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsrf as srf

from . import SEED, as_published
from .report import Numbers, Report, labels_in
from .standard_scores import allowed, median_of


class Row(NamedTuple):
    """A method, made from a model, a climate's mean and its B, and its published score."""

    set_up: str
    name: str
    make: Callable[[Any, Any, Any], srf.AbstractFilter]
    score: float
    members: int = 2
    cycles: int = 1000
    realizations: int = 16

    @property
    def label(self) -> str:
        return f"{self.set_up}/{self.name}"


_L96, _L63 = "Lorenz-96", "Lorenz-63"
_SELDOM, _HALF = "Lorenz-96, every 4 steps", "Lorenz-96, 40 of 80 observed"
_SEEN = np.arange(0, 80, 2)
_SET_UPS: dict[str, Callable[[int], srf.Twin]] = {
    _L96: srf.experiments.lorenz96,
    _L63: srf.experiments.lorenz63,
    _SELDOM: lambda cycles: srf.experiments.lorenz96(cycles, steps=4),
    _HALF: lambda cycles: srf.experiments.lorenz96(cycles, size=80, steps=2, observe=_SEEN),
}


def _baselines(set_up: str, scale: float, *scores: float) -> list[Row]:
    methods = {
        "climatology": lambda model, mean, B: srf.Climatology(mean, B),
        "optimal interpolation": lambda model, mean, B: srf.OptimalInterpolation(mean, B),
        f"3D-Var, scale {scale}": lambda model, mean, B: srf.Var3D(model, B, scale),
    }
    return [Row(set_up, *row, x) for row, x in zip(methods.items(), scores, strict=True)]


def _var4d(lag: int, scale: float, score: float) -> Row:
    """These scores are for a multiple of I, and not of the climate's covariance."""

    def make(model: Any, *climate: Any) -> srf.AbstractFilter:
        return srf.Var4D(model, 1.0, scale, lag)

    return Row(_SELDOM, f"4D-Var, lag {lag}, B = {scale} I", make, score, 2, 500, 8)


def _smoother(model: Any, *climate: Any) -> srf.AbstractFilter:
    """DAPPER's `xN=2` is the certainty."""
    return srf.EnsembleFilter(model, srf.FiniteSize(2.0), iterate=srf.IEnKF(lag=4))


def _particles(set_up: str, members: int, jitter: float, below: float, score: float) -> Row:
    def make(model: Any, *climate: Any) -> srf.AbstractFilter:
        return srf.ParticleFilter(model, resample_below=below, jitter=jitter)

    name = f"particle filter ({members}, {jitter}, {below})"
    return Row(set_up, name, make, score, members)


def _local(transform: Any, inflation: float, R_scale: float, score: float) -> Row:
    def make(model: Any, *climate: Any) -> srf.AbstractFilter:
        localization = srf.Localization(np.arange(80), _SEEN, 9.1, srf.Periodic(80))
        return srf.EnsembleFilter(
            model, srf.Rotated(transform), inflation, localization, R_scale=R_scale
        )

    return Row(_HALF, f"local {type(transform).__name__}", make, score, 40, 500, 4)


ROWS = (
    *_baselines(_L96, 0.02, 3.6, 0.95, 0.41),
    _particles(_L96, 3000, 0.7, 0.5, 0.26)._replace(cycles=10_000, realizations=4),
    _var4d(1, 0.2, 0.46),
    _var4d(2, 0.1, 0.39),
    _var4d(4, 0.02, 0.37),
    Row(_SELDOM, "iterative smoother, lag 4", _smoother, 0.31, 20, 500, 8),
    *_baselines(_L63, 0.1, 7.6, 1.25, 1.04),
    _particles(_L63, 100, 2.4, 0.3, 0.38),
    _particles(_L63, 800, 0.9, 0.2, 0.28),
    _local(srf.NETF(), 1.10, 1.9**2, 0.65),  # DAPPER 1.9.0 scores this, but lists 0.54
    _local(srf.ETKF(), 1.04, 1.0, 0.42),
)
_QUICK = ROWS[10], ROWS[11]


def measure(quick: bool) -> Numbers:
    key, numbers = jax.random.key(SEED), {}
    for row in _QUICK if quick else ROWS:
        twin = _SET_UPS[row.set_up](row.cycles)
        filt = row.make(twin.model, *twin.climatology(key))
        count = row.realizations // 4 if quick else row.realizations
        study = srf.monte_carlo(filt, as_published(twin), row.members, count, key)
        numbers[f"{row.label}/error"] = study.rmse
        numbers[f"{row.label}/diverged"] = study.diverged
    return numbers


def present(numbers: Numbers, report: Report) -> None:
    lines = []
    for row in ROWS:
        if row.label not in labels_in(numbers, "error"):
            continue
        ours = median_of(numbers[f"{row.label}/error"])
        diverged = numbers[f"{row.label}/diverged"]
        lost = f"{diverged.sum()} of {len(diverged)}"
        lines.append([row.set_up, row.name, row.cycles, ours, f"{row.score:.3g}", lost])
        report.target(
            f"{row.set_up}, {row.name}: at most {allowed(row.score):.3f}",
            ours.value <= allowed(row.score),
        )
    report.table(
        "Other methods: median analysis error",
        ["Set-up", "Method", "Cycles", "Ours", "Published", "Past the threshold"],
        lines,
    )
