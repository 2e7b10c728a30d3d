"""The one scan. Runs, smoothers, studies, sweeps and tuning each reduce its cycles."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base import platforms
from .._base.ensembles import State, blanked
from .._base.loops import Carry, bounded_while
from .._base.space import View
from .._kernel.interfaces import is_localized
from .._kernel.step import innovations_of
from .._observations.observation import Observation
from . import steps
from .cycle import Cycle, StateEstimate, cycle_of
from .filter import AbstractFilter
from .source import Quiet, Realization, Source

_LONGEST_FLAT_SCAN = 256


class Reduced(NamedTuple):
    """What a driver takes from one cycle: terms to sum, values to stack, and its carry."""

    terms: Any = None
    kept: Any = None
    carry: Any = None


class Sum(NamedTuple):
    """A compensated sum of pytrees (Kahan 1965)."""

    total: Any
    excess: Any  # what rounding has added to the total

    @classmethod
    def zeros(cls, like: Any) -> Self:
        """The empty sum of terms with these shapes."""
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
        return cls(zeros, zeros)

    def plus(self, term: Any) -> Self:
        """With one more term."""
        term = jax.tree.map(jnp.subtract, term, self.excess)
        total = jax.tree.map(jnp.add, self.total, term)
        excess = jax.tree.map(_excess, total, self.total, term)
        return type(self)(total, lax.stop_gradient(excess))


def _excess(total: Any, before: Any, term: Any) -> Any:
    return jnp.where(jnp.isinf(total), 0, (total - before) - term)


def scan_cycles(
    filt: AbstractFilter,
    source: Source,
    now: Realization,
    reduce: Callable[[Realization, Cycle], Reduced],
    length: Array | int,
    *,
    first: Array | int = 0,
    total: Sum | None = None,
    every: int = 1,
    quiet: Quiet | None = None,
    most: int | None = None,
    room: int = 0,
) -> tuple[Realization, Sum, Any]:
    """Run `length` cycles from `first`. Returns their end, their sum, and what was kept.

    Args:
        total: the sum so far.
        every: keep the values of every so many cycles, and of the last.
        quiet: with this, anything that is kept by observation must be floats.
        most: a traced length never recompiles, but needs this bound for reverse mode.
        room: with a traced length, so many rows hold what is kept, from the first on.
    """
    done = now.state.cycle

    def one_cycle(source: Source, now: Realization, offset: Array) -> tuple[Any, ...]:
        # Counting from the offset, and not in the carry, saves a GPU one kernel a cycle.
        state = now.state.replace(cycle=done + offset.astype(done.dtype))
        now, number = dataclasses.replace(now, state=state), first + offset
        if source.windows is None:
            now, observation = source.read(filt, now, number)
            t, is_unsure = source.times[number], source.allow_zero_interval
            state, estimate = steps.step(filt, now.state, t, observation, is_unsure)
        else:
            now, observation = source.read_window(filt, now, number)
            state, estimate = steps.assimilate(filt, now.state, observation)
        now, row = dataclasses.replace(now, state=state), source.last_row(number)
        cycle = _cycle(filt, source, now, row, observation, estimate)
        terms, kept, carry = reduce(now, dataclasses.replace(cycle, number=number))
        return dataclasses.replace(now, carry=carry), terms, kept

    # Its one trace gives the shapes of the sum, and then serves the loop.
    traced = jax.jit(partial(one_cycle, source.factorized()), inline=True)
    zero = jnp.zeros((), int) if isinstance(length, int) else jnp.zeros_like(length)
    shapes = traced.eval_shape(now, zero)
    narrow = quiet and partial(one_cycle, quiet.source.factorized())

    def step(carry: tuple[Realization, Sum], offset: Array) -> tuple[Any, Any]:
        if quiet is None or narrow is None:
            now, terms, kept = traced(carry[0], offset)
        else:
            now, terms, kept = lax.cond(
                quiet.cycles[first + offset],
                lambda *both: jax.tree.map(_padded, narrow(*both), shapes),
                traced, carry[0], offset,
            )  # fmt: skip
        return (now, carry[1].plus(terms)), kept

    start = now, Sum.zeros(shapes[1]) if total is None else total
    if isinstance(length, int):
        (now, total), series = checkpointed_scan(step, start, length, every)
        return now, total, series

    def trip(loop: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        offset, carry, series = loop
        (carry, kept), row = step(carry, offset), (first + offset) // every - first // every
        return (
            offset + 1,
            carry,
            jax.tree.map(lambda x, new: x.at[row].set(new), series, kept),
        )

    blank = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), shapes[2])
    loop = lax.while_loop if most is None else partial(bounded_while, max_steps=most)
    _, (now, total), series = loop(
        lambda loop: loop[0] < length, trip, (zero, start, blank)
    )
    return now, total, series


def _padded(x: Array, like: Any) -> Array:
    """What a narrow cycle kept, with the other observations as missing."""
    if jnp.shape(x) == like.shape:
        return x
    widths = [(0, n - own) for own, n in zip(x.shape, like.shape, strict=True)]
    return jnp.pad(x, widths, constant_values=jnp.nan)


def _cycle(
    filt: AbstractFilter,
    source: Source,
    now: Realization,
    row: Array,
    observation: Observation,
    estimate: StateEstimate,
) -> Cycle:
    """The cycle that ended at this row."""
    return cycle_of(
        estimate,
        filt.view,
        truth_in_view(source, filt.view, now.truth),
        observation=observation,
        localized=is_localized(filt),
        _ahead=partial(_ahead, filt, source, now, row),
    )


def truth_in_view(source: Source, view: View | None, truth: State | None) -> State | None:
    """A twin's truth, as scores compare it with an estimate."""
    truth = source.resolved(truth)
    return truth if truth is None or view is None else view.of(truth)


def _ahead(
    filt: AbstractFilter, source: Source, now: Realization, row: Array, lead: int
) -> Cycle:
    """The cycle `lead` rows later, had the filter assimilated nothing more."""
    times = source.record.times

    def advance(now: Realization, row: Array) -> tuple[Realization, Observation]:
        now, observation = source.read(filt, now, row)
        state = steps.forecast(filt, now.state, times[row])
        return dataclasses.replace(now, state=state), observation

    rows = jnp.minimum(row + 1 + jnp.arange(lead), len(times) - 1)
    now = lax.scan(lambda now, row: (advance(now, row)[0], None), now, rows[:-1])[0]
    now, observation = advance(now, rows[-1])
    values = jnp.where(row + lead < len(times), observation.values, jnp.nan)
    observation = dataclasses.replace(observation, values=values, withheld=None)
    estimate = filt.summarize(now.state.belief)
    if estimate.members is None:
        found = steps.assimilate(filt, now.state, observation)[1].innovations
    else:
        found = blanked(now.state.status.ok, innovations_of(estimate.members, observation))
    estimate = dataclasses.replace(
        estimate,
        prior=estimate.members,
        innovations=found,
        log_likelihood=found and found.log_likelihood,
        obs_weight=found and blanked(~jnp.isnan(found.residual), jnp.ones_like(values)),
    )
    return _cycle(filt, source, now, row + lead, observation, estimate)


def checkpointed_scan(
    step: Callable[[Carry, Array], tuple[Carry, Any]],
    carry: Carry,
    length: int,
    every: int = 1,
) -> tuple[Carry, Any]:
    """Scan `step` over `range(length)`, with reverse-mode memory of order √length.

    On an accelerator, whose batches fill its memory, the order is ∛length, for one more
    forward pass. Keeps the output of steps `every - 1`, `2 * every - 1`, ..., and of the
    last.
    """
    levels = 3 if every == 1 and platforms.has_accelerator() else 2
    is_flat = every == 1 and length <= _LONGEST_FLAT_SCAN
    return _nested_scan(step, carry, length, every, 1 if is_flat else levels)


def _nested_scan(
    step: Callable[[Carry, Array], tuple[Carry, Any]],
    carry: Carry,
    length: int,
    every: int,
    levels: int,
) -> tuple[Carry, Any]:
    step = jax.checkpoint(step, prevent_cse=False)
    if levels == 1:
        return lax.scan(step, carry, jnp.arange(length))

    size = min(every, length) if every > 1 else _block_size(length, levels)
    blocks = -(-length // size)

    def blank() -> Any:
        # With an index of the scan's own type, the scan reuses this trace.
        shapes = jax.eval_shape(step, carry, jnp.zeros((), int))[1]
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def trip(both: tuple[Carry, Any], index: Array) -> tuple[tuple[Carry, Any], Any]:
        if blocks * size == length:
            both = step(both[0], index)
        else:
            both = lax.cond(index < length, lambda b: step(b[0], index), lambda b: b, both)
        return both, both[1] if every == 1 else None

    def block(carry: Carry, number: Array) -> tuple[Carry, Any]:
        indices = number * size + jnp.arange(size)
        (carry, last), outputs = lax.scan(trip, (carry, blank()), indices)
        return carry, outputs if every == 1 else last

    carry, outputs = _nested_scan(block, carry, blocks, 1, levels - 1)
    if every == 1:
        outputs = jax.tree.map(
            lambda x: x.reshape(blocks * size, *x.shape[2:])[:length], outputs
        )
    return carry, outputs


def _block_size(length: int, levels: int) -> int:
    """Near that root of the length, and a divisor if one is close, to spare a branch."""
    root = round(length ** (1 / levels))
    return next((n for n in range(root, root // 2, -1) if length % n == 0), root)
