"""The two methods that use no model, and that any filter must beat."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._cycle.estimate import StateEstimate
from .._inputs.arrays import as_count
from .._observations.observation import Observation
from .._parameters.leaves import tunable
from .._parameters.ranges import Positive, Real, Variance
from .._states.ensembles import Ensemble, Layout, blanked
from .._states.view import in_view
from .static import AbstractStaticFilter, StaticBelief


class _AbstractBaseline(AbstractStaticFilter):
    mean: Any = tunable(Real())
    B: Any = tunable(Variance())
    scale: Any = tunable(Positive(), default=1.0)

    def start(self, ensemble: Ensemble, key: Any) -> StaticBelief:
        layout = Layout.of(in_view(self.view, ensemble))
        return self._centred(ensemble, layout.per_variable(self.mean, "mean", jnp.nan), 0)

    def predict(self, belief: StaticBelief, t0: Array, t1: Array, key: Any) -> StaticBelief:
        return self.start(belief.path, key)

    def default_parameters(self) -> Any:
        return self.scale


@final
class OptimalInterpolation(_AbstractBaseline):
    """Correct the climatological mean afresh at each time (Gandin 1963).

    Attributes:
        mean: in the structure of one member, or of its view. `Twin.climatology` gives it.
        B: the covariance about it: variances, a matrix or a `SampleCovariance`.
        scale: multiplies `B`.
        iterations: the most steps of minimizing, if `observe` is not linear.
    """

    iterations: int = eqx.field(default=30, static=True, kw_only=True)

    def __check_init__(self) -> None:
        as_count(self.iterations, "iterations")

    def update(
        self, belief: StaticBelief, observation: Observation, key: Any
    ) -> tuple[StaticBelief, StateEstimate]:
        return self._analysed(belief, observation, iterations=self.iterations)


@final
class Climatology(_AbstractBaseline):
    """Always answer with the climatological mean. Observations only give a likelihood.

    If they cannot be analysed, that is NaN, and the status stays sound.

    Attributes:
        mean: as in `OptimalInterpolation`, and so are `B` and `scale`.
    """

    def update(
        self, belief: StaticBelief, observation: Observation, key: Any
    ) -> tuple[StaticBelief, StateEstimate]:
        own = self.summarize(belief)
        analysed, estimate = self._analysed(belief, observation)
        # The answer does not rest on this analysis, so a study can skip it.
        estimate = blanked(analysed.cause == 0, estimate)
        return belief, dataclasses.replace(estimate, mean=own.mean, spread=own.spread)
