"""The one scan. Runs, smoothers, studies, sweeps and tuning each reduce its output."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._compute.loops import bounded_while, checkpointed_scan
from .._observations.observation import Observation
from .bursts import Quiet, narrow_or_wide
from .estimate import StateEstimate
from .feeds import AbstractFeed, Realization
from .filter import AbstractFilter


class Analysis(NamedTuple):
    """One cycle: its number, where it ended, what it assimilated, and what it found."""

    cycle: Array
    now: Realization
    observation: Observation
    estimate: StateEstimate


def scan_cycles(
    filt: AbstractFilter,
    feed: AbstractFeed,
    now: Realization,
    reduce: Callable[[Any, Analysis], tuple[Any, Any]],
    totals: Any,
    length: Array | int,
    first: Array | int = 0,
    every: int = 1,
    most: int | None = None,
    quiet: Quiet | None = None,
) -> tuple[Realization, Any, Any]:
    """Run `length` cycles from `first`, with `totals, kept = reduce(totals, analysis)`.

    A traced length keeps nothing, and never recompiles. It has a reverse derivative only
    if `most` bounds it. With `quiet`, anything that is kept by observation must be floats.
    """
    done, feed = now.state.cycle, feed.factorized()
    quiet = quiet and quiet._replace(feed=quiet.feed.factorized())

    def step_of(feed: AbstractFeed, carry: Any, offset: Array) -> tuple[Any, Any]:
        # Counting from the offset, and not in the carry, saves a GPU one kernel a cycle.
        state = carry[0].state._replace(cycle=done + offset.astype(done.dtype))
        now = dataclasses.replace(carry[0], state=state)
        now, observation, estimate = feed.cycle(filt, now, first + offset)
        if now.past is not None:
            past = jax.tree.map(
                lambda x, y: jnp.concatenate([x[1:], y[None]]), now.past, now.truth
            )
            now = dataclasses.replace(now, past=past)
        totals, kept = reduce(
            carry[1], Analysis(first + offset, now, observation, estimate)
        )
        return (now, totals), kept

    def step(carry: tuple[Realization, Any], offset: Array) -> Any:
        wide = partial(step_of, feed, offset=offset)
        if quiet is None:
            return wide(carry)
        narrow = partial(step_of, quiet.feed, offset=offset)
        return narrow_or_wide(quiet.cycles[first + offset], narrow, wide, carry)

    if isinstance(length, int):
        (now, totals), kept = checkpointed_scan(step, (now, totals), length, every)
        return now, totals, kept
    loop = lax.while_loop if most is None else partial(bounded_while, max_steps=most)
    _, (now, totals) = loop(
        lambda carry: carry[0] < length,
        lambda carry: (carry[0] + 1, step(carry[1], carry[0])[0]),
        (jnp.zeros_like(length), (now, totals)),
    )
    return now, totals, None
