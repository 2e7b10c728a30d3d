"""The one program of a tuning: a realization's loss over a window, and its gradient.

The exact gradient of a long chaotic run is huge and points nowhere. So each window starts
from the ensemble that the last one left, and takes that as given.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ... import losses
from ..._base.random import fold, keys_as_data, keys_like
from ..._filters.cycle import Cycle
from ..._filters.scan import Reduced, scan_cycles
from ..._filters.source import Realization
from ..monte_carlo import Job
from .parameters import Unconstrained

Loss = Callable[[Cycle], Array]
Mode = Literal["forward", "reverse", "none"]


class Window(NamedTuple):
    """So many cycles from `row`, scored from the job's burn-in on.

    Attributes:
        most: a bound on the length, which reverse mode needs.
    """

    job: Job
    coordinates: Unconstrained
    row: Any
    length: Any
    mode: Mode
    most: int | None


class Lane(NamedTuple):
    """One realization of a batch.

    Attributes:
        now: where it is, with its keys as data.
        totals: its error and its spread, each summed over the cycles scored so far.
    """

    params: Any
    number: Any
    now: Any
    totals: Any


class Outcome(NamedTuple):
    """What a window gave. The first four are sums over its scored cycles.

    Attributes:
        loss: NaN if the filter has failed.
        unit: what doubling the error would add to the loss.
        is_on_track: whether it would not count as diverged, judged on this window.
        has_diverged: whether it would, judged on all the cycles scored so far.
    """

    loss: Any
    gradient: Any
    unit: Any
    square: Any
    is_on_track: Any
    has_diverged: Any
    lane: Lane


def statistics_of(loss: Loss) -> dict[str, Any]:
    """What a window keeps of each cycle. The unit of a user's loss is not known."""
    found = {"loss": jax.tree_util.Partial(_scalar, loss)}
    if loss is losses.innovation_nll:
        return found | {"unit": _sensitivity}
    is_error = loss in (losses.rmse, losses.crps, losses.fair_crps)
    return found | ({"unit": found["loss"]} if is_error else {})


def _scalar(loss: Loss, cycle: Cycle) -> Array:
    if (value := jnp.asarray(loss(cycle))).ndim:
        raise ValueError(f"loss returned shape {value.shape}, but must return a scalar.")
    return value


def _sensitivity(cycle: Cycle) -> Array:
    """The rise of the negative log-likelihood for a relative rise of the forecast error."""
    if cycle.innovations is None or cycle.observation is None:
        return jnp.ones(())
    return jnp.nansum(1 - cycle.observation.variances / cycle.innovations.variance)


def shapes_of(job: Job) -> Realization:
    """Those of a realization."""
    shapes: Realization = eqx.filter_eval_shape(job.begin, job.filt, job.key)
    return shapes


def advance(window: Window, lane: Lane) -> Outcome:
    """Run one realization through the window. At row 0 it starts afresh."""
    job, coordinates, row, length, mode, most = window
    key, dtype = fold(job.key, lane.number), lane.totals.dtype
    first = coordinates.apply(job.filt, lane.params, job.layout.dtype)
    start = lax.cond(
        row == 0, lambda: keys_as_data(job.begin(first, key)), lambda: lane.now
    )
    start = keys_like(start, shapes_of(job))
    # Recompute the time, so that vmap does not batch it.
    time = jnp.where(row > 0, job.source.times[row - 1], job.start.t0)
    state = start.state.replace(time=time, cycle=row.astype(jnp.int32))
    start = dataclasses.replace(start, state=state, key=key)

    def loss(params: Array) -> tuple[Array, Any]:
        filt = coordinates.apply(job.filt, params, job.layout.dtype)

        def reduce(now: Realization, cycle: Cycle) -> Reduced:
            scores, carry = job.scores(filt, now, cycle)
            own, counts = scores.pop("loss").astype(dtype), cycle.number >= job.burn_in
            errors = jnp.array([scores.get("rmse", 0), scores["spread"]], dtype)
            rest = jnp.array([scores.get("unit", 0), own**2, *errors], dtype)
            rest = lax.stop_gradient(jnp.append(jnp.where(counts, rest, 0), errors))
            return Reduced((jnp.where(counts, own, 0), rest), carry=carry)

        now, sums, _ = scan_cycles(
            filt,
            job.source,
            start,
            reduce,
            length,
            first=row,
            most=most,
        )
        return sums.total[0], (sums.total, now)

    if mode == "none":
        gradient, ((total, rest), now) = jnp.zeros_like(lane.params), loss(lane.params)[1]
    else:
        derivative = jax.jacfwd if mode == "forward" else jax.grad
        gradient, ((total, rest), now) = derivative(loss, has_aux=True)(lane.params)
    totals, end = jnp.where(row == 0, 0, lane.totals) + rest[2:4], row + length

    def is_on_track(sums: Array, count: Array) -> Array:
        rmse, spread = sums / jnp.maximum(count, 1).astype(dtype)
        return job.is_on_track(now, rmse if job.start.has_truth else None, spread, end)

    return Outcome(
        jnp.where(now.state.status.ok, total, jnp.nan), gradient, rest[0], rest[1],
        is_on_track(rest[4:], length), ~is_on_track(totals, end - job.burn_in),
        lane._replace(now=keys_as_data(now), totals=totals),
    )  # fmt: skip
