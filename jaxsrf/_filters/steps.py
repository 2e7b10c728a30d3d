"""The steps of any filter, with its time, keys and status. Inputs are checked and cast."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base.ensembles import Ensemble, as_arrays, blanked, cast_like
from .._base.loops import if_needed, select
from .._base.parameters import leaves_in_range
from .._base.random import Stream, fold
from .._base.status import Cause, Place, Status, first_cause
from .._observations.observation import Observation
from .cycle import StateEstimate
from .state import FilterState

if TYPE_CHECKING:
    from .filter import AbstractFilter

_SAME_BELIEF = "A belief must keep its structure and shapes."


def start(
    filt: "AbstractFilter", ensemble: Ensemble, t0: Array, key: PRNGKeyArray | None
) -> FilterState:
    """The state before any cycle."""
    belief, zero = as_arrays(filt.start(ensemble, fold(key, Stream.START))), jnp.int32(0)
    status = Status(zero, zero - 1, Place.unknown()).requiring(
        leaves_in_range(filt), Cause.INVALID_INPUT, zero
    )
    example = (
        None if hasattr(belief, "ensemble") else jax.tree.map(lambda x: x[:1], ensemble)
    )
    state = FilterState(jnp.asarray(t0), zero, zero, key, status, belief, example)
    return blank_if_failed(holding(filt, state, belief, Cause.INVALID_INPUT))


def holding(
    filt: "AbstractFilter", state: FilterState, belief: Any, stage: Cause, *update: Any
) -> FilterState:
    """The state with this belief. A failure with no cause is put down to the stage."""
    failed, cause, place = filt.failure(belief, *update)
    status = state.status.requiring(
        jnp.logical_not(failed), first_cause(cause, False, stage), state.cycle, place
    )
    return state.replace(belief=belief, status=status)


def blank_if_failed(state: FilterState) -> FilterState:
    """With NaN in the belief after a failure."""
    return state.replace(belief=blanked(state.status.ok, state.belief))


def _until(
    filt: "AbstractFilter", state: FilterState, t: Array, allow_zero_interval: bool
) -> tuple[FilterState, Callable[[Any], Any]]:
    """The state's clock at `t`, and the function that takes its belief there."""
    later = t > state.time
    end = jnp.where(later, t, state.time) if allow_zero_interval else t
    key = fold(state.key, Stream.FORECASTS, state.cycle, state.forecasts)

    def predict(belief: Any) -> Any:
        moved = filt.predict(belief, state.time, end, key)
        return cast_like(moved, belief, "predict", _SAME_BELIEF)

    if not allow_zero_interval:
        return state.replace(time=t, forecasts=state.forecasts + 1), predict
    status = state.status.requiring(t >= state.time, Cause.INVALID_INPUT, state.cycle)
    clock = state.replace(time=end, forecasts=state.forecasts + later, status=status)
    # A map that ignores its times must not be applied over an empty interval.
    return clock, lambda b: if_needed(later, lambda b: select(later, predict(b), b), b)


def forecast(
    filt: "AbstractFilter", state: FilterState, t: Array, allow_zero_interval: bool = True
) -> FilterState:
    """Advance the belief to `t`, which without `allow_zero_interval` must be later."""
    state, predict = _until(filt, state, t, allow_zero_interval)
    return holding(filt, state, predict(state.belief), Cause.FORECAST)


def assimilate(
    filt: "AbstractFilter", state: FilterState, observation: Observation
) -> tuple[FilterState, StateEstimate]:
    """Update the belief with an observation that has been through `as_assumed`."""
    before = filt.for_observations(state.belief, len(observation.values))
    key = fold(state.key, state.cycle)
    observation = dataclasses.replace(observation, cycle=state.cycle, time=state.time)
    result = filt.update(before, observation, key)
    if not (isinstance(result, tuple) and isinstance(result[-1], StateEstimate)):
        raise TypeError(
            f"{type(filt).__name__}.update must return the belief and a StateEstimate, but "
            f"returned {jax.tree.structure(result)}."
        )
    belief, estimate = cast_like(result[0], before, "update", _SAME_BELIEF), result[1]
    if observation.withheld is not None and estimate.innovations is not None:
        # Only the background's side of this second update is kept, and so computed.
        withheld = dataclasses.replace(observation, values=observation.withheld)
        estimate = estimate.beside(filt.update(before, withheld, key)[1])
    state = blank_if_failed(
        holding(filt, state, belief, Cause.ANALYSIS, observation, estimate)
    )
    inputs = {name: getattr(estimate, name) for name in ("prior", "obs_weight", "bounds")}
    estimate = dataclasses.replace(blanked(state.status.ok, estimate), **inputs)
    return state.replace(cycle=state.cycle + 1, forecasts=jnp.int32(0)), estimate


def step(
    filt: "AbstractFilter",
    state: FilterState,
    t: Array,
    observation: Observation,
    allow_zero_interval: bool,
) -> tuple[FilterState, StateEstimate]:
    """Forecast to `t`, then assimilate."""
    if not filt.forecasts_in_update:
        return assimilate(filt, forecast(filt, state, t, allow_zero_interval), observation)
    state, predict = _until(filt, state, t, allow_zero_interval)
    return assimilate(filt, state, dataclasses.replace(observation, forecast=predict))
