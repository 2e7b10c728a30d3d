"""3D-Var and 4D-Var, with automatic differentiation for the adjoint."""

import functools
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.ensembles import Ensemble, State, blanked
from .._base.inputs import as_count
from .._base.model import Model, advance_member, as_required_model
from .._base.parameters import tunable
from .._base.ranges import Positive, Variance
from .._base.status import Cause, first_cause
from .._observations.observation import Observation
from .cycle import StateEstimate
from .static import AbstractStaticFilter, StaticBelief

# mypy takes an `AbstractVar` for a field, and so misjudges the fields' order.
# mypy: disable-error-code="misc"


class _AbstractVariational(AbstractStaticFilter):
    model: Model = eqx.field(converter=as_required_model)
    B: Any = tunable(Variance())
    scale: Any = tunable(Positive(), default=1.0)
    iterations: int = eqx.field(default=1000, static=True, kw_only=True)
    lag: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        as_count(self.iterations, "iterations")

    def start(self, ensemble: Ensemble, key: Any) -> StaticBelief:
        return self._centred(ensemble, None, self.lag)

    def predict(self, belief: StaticBelief, t0: Array, t1: Array, key: Any) -> StaticBelief:
        newest = jax.tree.map(lambda x: x[-1], belief.path)
        moved, solved = advance_member(self.model, newest, t0, t1, None)
        latest = moved, self.start(belief.path, None).spreads[0], jnp.stack([t0, t1])
        path, spreads, intervals = jax.tree.map(
            lambda old, new: jnp.concatenate([old, new[None].astype(old.dtype)])[1:],
            (belief.path, belief.spreads, belief.intervals),
            latest,
        )
        cause = first_cause(belief.cause, solved, Cause.SOLVER)
        return StaticBelief(path, spreads, intervals, cause)

    def update(
        self, belief: StaticBelief, observation: Observation, key: Any
    ) -> tuple[StaticBelief, StateEstimate]:
        path_from = functools.partial(self._path, belief.intervals) if self.lag else None
        return self._analysed(belief, observation, path_from, self.iterations)

    def _path(self, intervals: Array, start: State) -> Ensemble:
        """This state, and its forecast at the end of each interval."""

        def step(state: State, interval: Array) -> tuple[State, State]:
            t0, t1 = interval

            def forecast() -> State:
                moved, solved = advance_member(self.model, state, t0, t1, None)
                return blanked(solved, moved)

            return lax.cond(t1 > t0, forecast, lambda: state), state

        last, earlier = lax.scan(step, start, intervals)
        return jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), earlier, last)

    def default_parameters(self) -> Any:
        return self.scale


@final
class Var3D(_AbstractVariational):
    """Correct one forecast with a covariance that never changes (Lorenc 1986).

    Attributes:
        model: as in `EnsembleFilter`. It gets no key.
        B: the forecast's covariance: variances, a matrix or a `SampleCovariance`.
        scale: multiplies `B`. A forecast's errors are far less than the climate's.
        iterations: the most evaluations of the cost, if `observe` is not linear.
    """

    lag: ClassVar[int] = 0


@final
class Var4D(_AbstractVariational):
    """Correct the state `lag` forecasts ago, through a model that is taken to be exact.

    The method is that of Le Dimet and Talagrand (1986). The window slides by one forecast
    in each cycle, and each observation is used once, at its end. The model needs
    derivatives in both modes.

    Attributes:
        model: as in `EnsembleFilter`. It gets no key.
        B: the covariance at the start of the window, as in `Var3D`.
        scale: multiplies `B`.
        lag: the forecasts in the window, which is also how far it can smooth.
        iterations: the most evaluations of the cost. It fails if they reach no minimum.
    """

    lag: int = eqx.field(default=1, static=True)

    def __check_init__(self) -> None:
        as_count(self.lag, "lag")

    def remember(self, belief: StaticBelief, lag: int) -> StaticBelief:
        if lag > self.lag:
            raise ValueError(
                f"The smoother's lag is {lag}, but Var4D smooths only within its window. "
                f"Pass lag={self.lag} or less."
            )
        return belief

    def recall(self, belief: StaticBelief, lag: Array | int) -> StateEstimate:
        return self._estimate(belief, lag)
