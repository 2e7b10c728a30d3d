"""Control flow that skips work under `vmap` and has derivatives of every order."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

Carry = TypeVar("Carry")

_LOOP_BASE = 16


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
