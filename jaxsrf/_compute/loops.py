"""Control flow that skips work under `vmap` and has derivatives of every order."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from . import platforms

Carry = TypeVar("Carry")

_LOOP_BASE = 16
_LONGEST_FLAT_SCAN = 256


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` one unbatched flag: whether any element has it set."""
    return flag


@any_in_batch.def_vmap
def _any_in_batch_rule(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(flags)), False


def if_needed(
    needed: Bool[Array, ""], work: Callable[[Carry], Carry], value: Carry
) -> Carry:
    """Apply `work` unless no element of the batch needs it.

    Under `vmap`, `lax.cond` would run both branches. Here `work` runs on the whole
    batch or not at all, so it must leave alone the elements that do not need it.
    """
    return either(needed, work, lambda x: x, value)


def either(
    needed: Bool[Array, ""],
    work: Callable[..., Carry],
    otherwise: Callable[..., Carry],
    *operands: Any,
) -> Carry:
    """`work` for the whole batch if any element needs it, and else `otherwise`."""
    # Without the checkpoint, reverse mode fills residuals for the branch not taken.
    return lax.cond(any_in_batch(needed), jax.checkpoint(work), otherwise, *operands)


def while_any(
    unfinished: Callable[[Carry], Bool[Array, ""]],
    step: Callable[[Carry], Carry],
    carry: Carry,
) -> Carry:
    """A while loop for a whole batch. `step` must leave finished work alone."""
    return lax.while_loop(lambda carry: any_in_batch(unfinished(carry)), step, carry)


def bounded_while(
    unfinished: Callable[[Carry], Bool[Array, ""]],
    step: Callable[[Carry], Carry],
    carry: Carry,
    max_steps: int,
) -> Carry:
    """A while loop with reverse derivatives. `step` must leave finished work alone."""
    length = max_steps
    if max_steps > 2 * _LOOP_BASE:
        # Nested blocks let a finished loop skip what is left in a few checks.
        length, inner = _LOOP_BASE, step

        def step(carry: Carry) -> Carry:
            return bounded_while(unfinished, inner, carry, -(-max_steps // _LOOP_BASE))

    def trip(carry: Carry, _: None) -> tuple[Carry, None]:
        return if_needed(unfinished(carry), step, carry), None

    return lax.scan(trip, carry, length=length)[0]


def select(flag: Bool[Array, ""], if_true: Carry, if_false: Carry) -> Carry:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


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
