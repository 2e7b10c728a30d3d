"""The wrapper for what changes from one observation time to the next."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._inputs.arrays import as_numbers


@final
class PerTime(eqx.Module):
    """A value for each observation time, stacked along a leading axis.

    Wraps `R`, `observe`, or the coordinates of a moving network. For a function, pass
    an equinox module or a `jax.tree_util.Partial` whose arrays have that axis.
    """

    values: Any

    def __init__(self, values: Any) -> None:
        self.values = values if callable(values) else as_numbers(values, "PerTime")

    def _check_length(self, name: str, times: int) -> None:
        """Raise unless there is one entry for each of `times` times."""
        shapes = [x.shape for x in jax.tree.leaves(self.values) if eqx.is_array(x)]
        if not shapes or any(shape[:1] != (times,) for shape in shapes):
            raise ValueError(
                f"{name} is PerTime with arrays of shapes {shapes}, but there are "
                f"{times} times. Each array needs a leading axis of length {times}."
            )


def at_row(value: Any, row: int | Array) -> Any:
    """What `value` is at one row: itself, unless it is `PerTime`."""
    if not isinstance(value, PerTime):
        return value

    def pick(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return leaf[row] if isinstance(row, int) else jnp.asarray(leaf)[row]

    return jax.tree.map(pick, value.values)
