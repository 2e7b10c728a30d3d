"""The compiled part of tuning: realizations side by side, scored over a stretch of rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .. import losses
from .._cycle.feeds import Realization
from .._cycle.filter import AbstractFilter
from .._cycle.scan import Analysis, scan_cycles
from .._random.keys import Stream, fold
from .._studies.devices import gathered, over_devices
from .._studies.plan import Plan
from ..diagnostics import Cycle
from .parameters import Coordinates

Loss = Callable[[Cycle], Array]
#: A NumPy array in the loop on the host, and a traced one inside compiled code.
Numbers: TypeAlias = Any

_MOST_FORWARD = 5  # parameters: each tangent costs about a sixth of a reverse pass


class Scores(NamedTuple):
    """Means over the scored cycles, for each realization. NaN if it failed."""

    loss: Any
    nll: Any
    #: The squared innovation over its expected variance. Far above 1, the filter is lost.
    misfit: Any
    #: How much `nll` rises if the forecast's error grows by a small share, per unit share.
    sensitivity: Any
    error: Any


class Objective(eqx.Module):
    """The loss of a filter on an experiment, as a function of unconstrained numbers."""

    filt: AbstractFilter
    coordinates: Coordinates
    plan: Plan
    loss: Loss
    lanes: int = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)

    def filter(self, free: Numbers) -> AbstractFilter:
        """The filter at these numbers, in the ensemble's dtype."""
        return self.coordinates.apply(self.filt, free, self.plan.threshold.dtype)

    def scores(self, filt: AbstractFilter, analysis: Analysis) -> Scores:
        """Those of one cycle. A filter with no innovations is taken to be on track."""
        cycle = self.plan.cycle_of(filt, analysis)
        loss = jnp.asarray(self.loss(cycle))
        if loss.ndim:
            raise ValueError(f"loss returned shape {loss.shape}, but must return a scalar.")
        nll = (
            loss if cycle.estimate.log_likelihood is None else losses.innovation_nll(cycle)
        )
        misfit, sensitivity = jnp.ones(()), jnp.zeros(())
        if cycle.innovations is not None:
            present = ~jnp.isnan(cycle.innovations.residual)
            residual = jnp.where(present, cycle.innovations.residual, 0)
            variance = jnp.where(present, cycle.innovations.variance, 1)
            trusted = jnp.where(
                present, 1 if cycle.obs_weight is None else cycle.obs_weight, 0
            )
            misfit = jnp.sum(trusted * residual**2 / variance) / jnp.maximum(
                present.sum(), 1
            )
            R = analysis.observation.error.variances
            sensitivity = jnp.sum(jnp.where(present, 1 - R / variance, 0))
        error = 0.0 if cycle.truth is None else losses.rmse(cycle)
        return Scores(loss, *lax.stop_gradient((nll, misfit, sensitivity, error)))

    def window(
        self, free: Numbers, now: Realization, row: Array, first: Array, length: Array | int
    ) -> tuple[Realization, Scores]:
        """Run `length` cycles from `row`, and average their scores from `first` on."""
        filt, plan = self.filter(free), self.plan

        def add(totals: Scores, analysis: Analysis) -> tuple[Scores, None]:
            terms = (
                jnp.where(analysis.cycle >= first, x, 0)
                for x in self.scores(filt, analysis)
            )
            return Scores(
                *(a + x.astype(a.dtype) for a, x in zip(totals, terms, strict=True))
            ), None

        zeros = Scores(*jnp.zeros(len(Scores._fields), plan.threshold.dtype))
        now, totals, _ = scan_cycles(
            filt, plan.feed, plan.resumed(now, row), add, zeros, length, row
        )
        # Adding NaN, where selecting it would pass a finite gradient off as sound.
        failed, count = jnp.where(now.state.status.ok, 0, jnp.nan), row + length - first
        return now, Scores(*(total / jnp.maximum(count, 1) + failed for total in totals))

    def uses_forward_mode(self) -> bool:
        """Forward mode for a few parameters, unless the model's adjoint decides."""
        adjoint = getattr(getattr(self.filt, "model", None), "options", {}).get("adjoint")
        if isinstance(adjoint, diffrax.DirectAdjoint | None):
            return self.coordinates.size <= _MOST_FORWARD
        return isinstance(adjoint, diffrax.ForwardMode)


@eqx.filter_jit
def start(objective: Objective, free: Numbers, key: PRNGKeyArray) -> Realization:
    """Fresh realizations."""

    def one(shared: tuple[Objective, Array, PRNGKeyArray], lane: Array) -> Realization:
        objective, free, key = shared
        return objective.plan.start(objective.filter(free), fold(key, lane))

    started: Realization = over_devices(
        one, objective.mesh, (objective, free, key), jnp.arange(objective.lanes)
    )
    return started


@eqx.filter_jit
def _advance(objective: Objective, free: Numbers, lanes: Realization, rows: Numbers) -> Any:
    def one(shared: tuple[Objective, Array, Array], now: Realization) -> Any:
        objective, free, (row, first, stop) = shared
        return objective.window(free, now, row, first, stop - row)

    return over_devices(one, objective.mesh, (objective, free, rows), lanes)


def advance(
    objective: Objective,
    free: np.ndarray,
    lanes: Realization,
    row: int,
    first: int,
    stop: int,
) -> tuple[Realization, Scores]:
    """Run from `row` up to `stop` without derivatives, scoring from `first`."""
    lanes, scores = _advance(objective, free, lanes, np.array([row, first, stop]))
    return lanes, jax.tree.map(np.asarray, scores)


@eqx.filter_jit
def _differentiate(
    objective: Objective, free: Numbers, lanes: Realization, rows: Numbers, length: int
) -> Any:
    def one(shared: tuple[Objective, Array, Array], now: Realization) -> Any:
        objective, free, (row, first) = shared

        def loss(free: Numbers) -> tuple[Array, tuple[Realization, Scores]]:
            end, scores = objective.window(free, now, row, first, length)
            return scores.loss, (end, scores)

        # A gradient for each realization, so that one that fails spoils only its own.
        derivative = jax.jacfwd if objective.uses_forward_mode() else jax.grad
        return derivative(loss, has_aux=True)(free)

    return over_devices(one, objective.mesh, (objective, free, rows), lanes)


def differentiate(
    objective: Objective,
    free: np.ndarray,
    lanes: Realization,
    row: int,
    first: int,
    length: int,
) -> tuple[Realization, Scores, Float[np.ndarray, "lanes parameters"]]:
    """Run one window, and return each realization's gradient of its loss there."""
    gradients, (lanes, scores) = _differentiate(
        objective, free, lanes, np.array([row, first]), length
    )
    return lanes, jax.tree.map(np.asarray, scores), np.asarray(gradients)


@eqx.filter_jit
def replace_lost(
    lanes: Realization, source: Numbers, key: PRNGKeyArray, mesh: Mesh
) -> Realization:
    """Copy realization `source[i]` into lane i. A copy goes on with noise of its own."""
    own = jnp.arange(len(source))
    lanes = jax.tree.map(lambda leaf: leaf[source], lanes)
    keys = jnp.where(source == own, lanes.key, jax.vmap(lambda lane: fold(key, lane))(own))
    state = lanes.state._replace(key=jax.vmap(lambda key: fold(key, Stream.FILTER))(keys))
    replaced: Realization = gathered(
        dataclasses.replace(lanes, state=state, key=keys), mesh
    )
    return replaced


@eqx.filter_jit
def hessian(
    objective: Objective, free: Numbers, lanes: Realization, first: Numbers, stop: int
) -> tuple[Array, Array]:
    """The second and first derivatives of the loss's sum, averaged over realizations."""

    def total(free: Numbers) -> Array:
        run = jax.vmap(lambda now: objective.window(free, now, jnp.asarray(0), first, stop))
        return jnp.mean(run(lanes)[1].loss) * (stop - first)

    gradient = jax.jacfwd if objective.uses_forward_mode() else jax.grad
    second, slope = jax.jacfwd(lambda x: (gradient(total)(x),) * 2, has_aux=True)(free)
    return second, slope
