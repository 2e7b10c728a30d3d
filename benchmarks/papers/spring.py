"""What the studies of the swinging spring share: one set of scores, and one driver."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsrf as srf

from . import SEED
from .report import Measured, Numbers, mean_of, ratio_of, root_of

COORDINATES = "θ", "pθ", "r", "pr"
SPRING_FREQUENCY = 10 * np.pi
NETWORKS = {"perfect": True, "imperfect": False}
_DEVIATIONS = np.array([0.1, 0.3, 7e-4, 5e-3])  # Table 5.1


def realizations(quick: bool) -> int:
    """The width of every study of the spring."""
    return 128 if quick else 1000


def fast_amplitude(state: Array) -> Array:
    """The amplitude in r of the bounce about the motion that the swing forces on it."""
    velocity = srf.models.swinging_spring().vf(0.0, state, None)
    # The forced length depends on the swing alone, so the bounce must not enter its rate.
    swing = velocity.at[2:].set(0)
    slow, rate = jax.jvp(srf.experiments.nonlinear_initialisation, (state,), (swing,))
    return jnp.hypot(state[2] - slow[2], (state[3] - rate[2]) / SPRING_FREQUENCY)


STATISTICS = {
    "coverage": srf.diagnostics.coverage,
    "squared error": lambda cycle: srf.diagnostics.bias(cycle) ** 2,
    "variance": lambda cycle: cycle.posterior.var(axis=0, ddof=1),
    "bounce of members": lambda cycle: jax.vmap(fast_amplitude)(cycle.posterior).mean(),
    "bounce of mean": lambda cycle: fast_amplitude(cycle.mean),
    "bounce of truth": lambda cycle: fast_amplitude(cycle.truth),
}


def _gaussian(mean: Array, deviations: Array, key: Array) -> Array:
    return mean + deviations * jax.random.normal(key, mean.shape)


def calibrated(interval: float = 0.1, observed: int = 4, spread: float = 1.0) -> srf.Twin:
    """The perfect network made honest, so that the right answers are known.

    Its observations have real noise, and its truth is drawn as the members are. A sound
    filter then has a coverage near 0.68, and a spread near its error.
    """
    steps, start = round(interval / 0.01), (1.0, 0.0, 1.05, 0.0)
    start = srf.experiments.nonlinear_initialisation(start)
    return srf.Twin(
        srf.ODEModel(srf.models.swinging_spring(), steps=steps),
        jax.tree_util.Partial(_gaussian, start, spread * _DEVIATIONS),
        0.01 * np.arange(steps, 601, steps),
        _DEVIATIONS[:observed] ** 2,
        np.arange(observed),
        t0=0.0,
    )


def study(
    label: str, transform: Any, twin: srf.Twin, members: int, quick: bool, model: Any = None
) -> Numbers:
    """Every realization's scores, as "label/score"."""
    filt = srf.EnsembleFilter(twin.model if model is None else model, transform)
    key, count = jax.random.key(SEED), realizations(quick)
    result = srf.monte_carlo(filt, twin, members, count, key, statistics=STATISTICS)
    scores = result.statistics | {"diverged": result.diverged}
    return {f"{label}/{name}": score for name, score in scores.items()}


class Scores:
    """One study's scores, over the realizations that did not diverge."""

    def __init__(self, numbers: Numbers, label: str) -> None:
        self.numbers, self.label = numbers, label
        self.kept = ~numbers[f"{label}/diverged"]
        self.diverged = f"{np.sum(~self.kept)} of {len(self.kept)}"

    def samples(self, name: str) -> np.ndarray:
        """A score of each realization."""
        return self.numbers[f"{self.label}/{name}"][self.kept]

    def coverage(self, coordinate: int) -> Measured:
        """The share of analyses whose mean is within one deviation of the truth."""
        return mean_of(self.samples("coverage")[:, coordinate])

    def error(self, coordinate: int) -> Measured:
        """The root mean square error of the mean."""
        return root_of(mean_of(self.samples("squared error")[:, coordinate]))

    def spread_over_error(self, coordinate: int) -> Measured:
        """The root mean variance over the root mean square error."""
        variance, square = self.samples("variance"), self.samples("squared error")
        return root_of(ratio_of(variance[:, coordinate], square[:, coordinate]))
