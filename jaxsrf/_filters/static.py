"""A background covariance B that never changes, and the analysis that it gives."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.ensembles import Ensemble, Layout, State, blanked, root_sum_squares
from .._base.inputs import as_count
from .._base.linalg.gaussian import check_covariance
from .._base.linalg.products import dot
from .._base.parameters import tunable
from .._base.ranges import Positive, Real, Variance
from .._base.space import Space, in_view
from .._base.status import Cause, Failure, first_cause
from .._observations.observation import Observation
from .._parts.hybrid import root_of
from .cycle import StateEstimate
from .filter import AbstractFilter
from .kalman import KalmanFilter

#: A minimum is reached within so many standard deviations of the posterior.
_NEAR = 0.1


@final
class StaticBelief(eqx.Module):
    """One whole state and its flat spread at each of the last few times, oldest first."""

    path: Ensemble
    spreads: Float[Array, "times state"]
    #: The start and end of each forecast between them. An empty one stands for none.
    intervals: Float[Array, "lag 2"]
    cause: Any


class AbstractStaticFilter(AbstractFilter):
    """A filter that carries one state, whose errors it takes to be `scale` times `B`."""

    B: eqx.AbstractVar[Any]
    scale: eqx.AbstractVar[Any]
    has_members: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_covariance(self.B, "B")

    def _root(self, layout: Layout) -> Float[Array, "rank state"]:
        """X, for which XᵀX is the background covariance."""
        return jnp.sqrt(self.scale) * root_of(self.B, layout)

    def _centred(self, ensemble: Ensemble, mean: Array | None, lag: int) -> StaticBelief:
        """The first member with this flat mean, or the members' own, throughout a lag."""
        space = Space.of(ensemble, self.view)
        mean = space.flatten(ensemble).mean(axis=0) if mean is None else mean
        first = jax.tree.map(lambda x: x[jnp.zeros(lag + 1, int)], ensemble)
        rows = jnp.ones((lag + 1, 1), mean.dtype)
        return StaticBelief(
            space.unflatten(rows * mean, first),
            rows * root_sum_squares(self._root(space.layout)),
            jnp.zeros((lag, 2)),
            jnp.int32(0),
        )

    def _analysed(
        self,
        belief: StaticBelief,
        observation: Observation,
        path_from: Callable[[State], Ensemble] | None = None,
        iterations: int = 0,
    ) -> tuple[StaticBelief, StateEstimate]:
        """Correct the oldest state by vX, for the v that minimizes

            J(v) = ½|v|² − log p(y | the newest state)

        The Kalman filter does so for the problem linearized at the background, which gives
        the spread and the likelihood. L-BFGS goes on from there, unless it is exact.
        """
        space = Space.of(belief.path, self.view)
        X, oldest = self._root(space.layout), jax.tree.map(lambda x: x[:1], belief.path)

        def path(increment: Array) -> Ensemble:
            start = space.unflatten(space.flatten(oldest) + increment, oldest)
            return start if path_from is None else path_from(_at(start, 0))

        def tangent(row: Array) -> Array:
            return jax.jvp(lambda x: space.flatten(path(x)), (0 * row,), (row,))[1]

        roots, newest = jax.vmap(tangent, out_axes=1)(X), _at(belief.path, slice(-1, None))

        def linearized(v: Array) -> State:
            return _at(
                space.unflatten(space.flatten(newest) + dot(v, roots[-1]), newest), 0
            )

        def cost(v: Array) -> Array:
            return jnp.sum(v**2) / 2 - observation.log_density(_at(path(dot(v, X)), -1))

        kalman = KalmanFilter(lambda v, t0, t1, key: v, covariance=1.0)
        prior = kalman.start(jnp.zeros((2, len(X)), X.dtype), None)
        posterior, estimate = kalman.update(prior, observation.through(linearized), None)
        v, T = estimate.mean, posterior.root
        cause = first_cause(belief.cause, False, posterior.cause)
        is_exact = path_from is None and observation.is_linear and observation.is_gaussian
        if iterations and not is_exact:
            start = jnp.where(cost(v) <= cost(0 * v), v, 0)
            v, converged = _minimized(cost, start, T, iterations)
            cause = first_cause(cause, jnp.isfinite(cost(v)), Cause.ANALYSIS)
            cause = first_cause(cause, converged, Cause.INCOMPLETE)
        belief = StaticBelief(
            path(dot(v, X)),
            jax.vmap(lambda root: root_sum_squares(dot(T, root)))(roots),
            belief.intervals,
            cause,
        )
        own = self.summarize(belief)
        moments = {"mean": own.mean, "spread": own.spread, "covariance": None}
        return belief, dataclasses.replace(estimate, **moments)

    def summarize(self, belief: StaticBelief) -> StateEstimate:
        return self._estimate(belief, 0)

    def _estimate(self, belief: StaticBelief, lag: Array | int) -> StateEstimate:
        space = Space.of(belief.path, self.view)
        moments = space.flatten(belief.path), belief.spreads
        return StateEstimate(*(space.layout.unflatten(x[-1 - lag]) for x in moments))

    def failure(self, belief: StaticBelief, *update: Any, **named: Any) -> Failure:
        failed, cause, _ = super().failure(belief, *update, **named)
        return Failure(
            failed | (belief.cause != 0), first_cause(belief.cause, False, cause)
        )


def _at(path: Ensemble, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], path)


def _minimized(
    cost: Callable[[Array], Array], v: Array, T: Array, steps: int
) -> tuple[Array, Array]:
    """The minimum near v, and whether it was reached.

    It is sought in units of the posterior root T, where J is nearly round.
    """
    import optimistix as optx  # slow to import

    v, T = jax.lax.stop_gradient((v, T))
    tolerance = float(jnp.finfo(v.dtype).eps) ** (1 / 3)
    # Its history is in the widest float, whatever the cost's is.
    found: Any = optx.minimise(
        lambda z, _: cost(v + dot(z.astype(v.dtype), T)).astype(z.dtype),
        optx.LBFGS(tolerance, tolerance),
        jnp.zeros(v.shape),
        max_steps=steps,
        throw=False,
    )
    v += dot(found.value.astype(v.dtype), T)
    slope = jax.lax.stop_gradient(dot(T, jax.grad(cost)(v)))
    is_near = jnp.sum(slope**2) < _NEAR**2
    return v, is_near | (found.result == optx.RESULTS.successful)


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
        iterations: the most evaluations of the cost, if `observe` is not linear.
    """

    iterations: int = eqx.field(default=1000, static=True, kw_only=True)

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
