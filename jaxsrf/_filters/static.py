"""A background covariance B that never changes, and the analysis that it gives."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cycle.estimate import StateEstimate
from .._cycle.filter import AbstractFilter
from .._cycle.state import Cause, Failure, first_cause
from .._inputs.arrays import safe_sqrt
from .._linalg.gaussian import check_covariance
from .._linalg.lapack import square_factor
from .._linalg.products import dot
from .._observations.observation import Observation
from .._parameters.leaves import fixed
from .._states.ensembles import Ensemble, Layout, State, anomalies, as_ensemble
from .._states.space import Space
from .kalman import KalmanFilter, covariance_root


@final
class SampleCovariance(eqx.Module):
    """The covariance of some states, such as those of a free run, to serve as `B`.

    It keeps a root with a row for each state or each variable, whichever are fewer, so a
    small sample of a large state never becomes an n × n matrix.

    Args:
        states: in the form of an ensemble, or of its view if the filter has one.
    """

    root: Ensemble = fixed()

    def __init__(self, states: Ensemble) -> None:
        states = as_ensemble(states, "states")
        layout = Layout.of(states)
        X = anomalies(layout.flatten(states))
        X /= math.sqrt(len(X) - 1)
        self.root = layout.unflatten(square_factor(X) if len(X) > layout.size else X)

    def matrix(self) -> Float[Array, "state state"]:
        """The covariance of the flattened state."""
        X = Layout.of(self.root).flatten(self.root)
        return dot(X.T, X)


def root_of(B: Any, layout: Layout) -> Float[Array, "rank state"]:
    """X, for which XᵀX is this covariance, in any of its forms."""
    if not isinstance(B, SampleCovariance):
        return covariance_root(B, layout, "B")
    own = Layout.of(B.root)
    if (own.structure, own.shapes) != (layout.structure, layout.shapes):
        raise ValueError(
            f"B is a sample of {own.structure} with shapes {own.shapes}, but the state "
            f"is {layout.structure} with {layout.shapes}."
        )
    return layout.flatten(B.root).astype(layout.dtype)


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
            rows * _spread(self._root(space.layout)),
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
            v = _minimized(cost, jnp.where(cost(v) <= cost(0 * v), v, 0), T, iterations)
            cause = first_cause(cause, jnp.isfinite(cost(v)), Cause.ANALYSIS)
        belief = StaticBelief(
            path(dot(v, X)),
            jax.vmap(lambda root: _spread(dot(T, root)))(roots),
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


def _spread(X: Float[Array, "rank state"]) -> Float[Array, " state"]:
    return safe_sqrt(jnp.sum(X**2, axis=0))


def _minimized(cost: Callable[[Array], Array], v: Array, T: Array, steps: int) -> Array:
    """The minimum near v, sought in units of the posterior root T, where J is round."""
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
    return v + dot(found.value.astype(v.dtype), T)
