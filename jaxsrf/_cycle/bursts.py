"""A record is padded to its busiest cycle. The other cycles can skip that padding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

_CYCLE_COST = 32  # what a cycle costs beside its observations, in observations
_LEAST_SAVING = 2**19  # of cycles times observations, to be worth compiling a second cycle


class Quiet(NamedTuple):
    """A narrower feed, and the cycles that it holds whole."""

    feed: Any
    cycles: Bool[Array, " cycles"] | np.ndarray


def quiet_size(needs: Int[np.ndarray, " cycles"], most: int, each: int = 1) -> int | None:
    """The room to give quiet cycles, if that halves the cost of giving them all the `most`.

    `needs` counts items of `each` observations. A power of two seldom recompiles.
    """
    sizes = 2 ** np.arange(most.bit_length())
    savings = np.searchsorted(np.sort(needs), sizes, "right") * (most - sizes) * each
    whole = len(needs) * (most * each + _CYCLE_COST)
    is_worth = savings.max(initial=0) >= max(_LEAST_SAVING, whole / 2)
    return int(sizes[savings.argmax()]) if is_worth else None


def narrow_or_wide(
    is_quiet: Array, narrow: Callable[[Any], Any], wide: Callable[[Any], Any], carry: Any
) -> Any:
    """One of two steps. What the narrow one keeps is padded, as missing, to the other's."""
    wide = jax.jit(wide)  # so that it is traced once

    def pad(x: Array, like: Any) -> Array:
        if jnp.shape(x) == like.shape:
            return x
        widths = [(0, n - own) for own, n in zip(x.shape, like.shape, strict=True)]
        return jnp.pad(x, widths, constant_values=jnp.nan)

    def padded(carry: Any) -> Any:
        return jax.tree.map(pad, narrow(carry), jax.eval_shape(wide, carry))

    return lax.cond(is_quiet, padded, wide, carry)
