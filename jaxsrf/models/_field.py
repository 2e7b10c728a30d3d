"""What the built-in vector fields share: constants that a filter can estimate."""

import abc
import dataclasses
from typing import Any, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.ensembles import State
from .._base.leaves import Checked


class AbstractField(Checked):
    """A vector field whose constants are leaves. Entries of `args` replace them by name."""

    @abc.abstractmethod
    def tendency(self, y: Array) -> Array:
        """The time derivative of the state."""

    def __call__(self, t: Any, y: Array, args: Any = None) -> Array:
        if args is None:
            return self.tendency(y)
        names = [field.name for field in dataclasses.fields(self)]
        if not isinstance(args, dict) or set(args) - set(names):
            found = sorted(args) if isinstance(args, dict) else type(args).__name__
            raise ValueError(
                f"{type(self).__name__} takes a dictionary of constants from {names}, "
                f"but got {found}."
            )
        field = eqx.tree_at(
            lambda f: [getattr(f, name) for name in args], self, list(args.values())
        )
        tendency: Array = field.tendency(y)
        return tendency


def components(y: Array, names: str) -> list[Array]:
    """The entries of a small state, whose `names` are separated by commas."""
    count = names.count(",") + 1
    if jnp.shape(y) != (count,):
        raise ValueError(
            f"The state has shape {jnp.shape(y)}, but this model has {count} variables: "
            f"{names}."
        )
    return [y[i] for i in range(count)]


def neighbours(y: Array, before: int, after: int) -> dict[int, Array]:
    """For each offset k from `-before` to `after`, the ring whose entry i is y[i + k]."""
    if jnp.ndim(y) != 1 or len(y) <= before + after:
        raise ValueError(
            f"The state has shape {jnp.shape(y)}, but this model needs a ring of at least "
            f"{before + after + 1} variables."
        )
    # Updates in place compile to a third of the time of a concatenation or of jnp.roll.
    ring = jnp.pad(y, (before, after))
    ring = lax.dynamic_update_slice(ring, y[-before:], (0,))
    ring = lax.dynamic_update_slice(ring, y[:after], (before + len(y),))
    ring = lax.optimization_barrier(ring)

    def shifted(offset: int) -> Array:
        # If XLA knew the start, it would compile the reverse derivative to a slow pad.
        start = lax.optimization_barrier(jnp.uint32(before + offset))
        return lax.dynamic_slice(ring, (start,), y.shape)

    return {k: shifted(k) if k else y for k in range(-before, after + 1)}


@final
class _Biased(eqx.Module):
    vector_field: Any

    def __call__(self, t: Any, y: State, args: Any) -> State:
        if not isinstance(args, dict) or "bias" not in args:
            raise ValueError(
                'with_bias needs a constant named "bias", as in '
                'Augmented(state, {"bias": draws}) or args={"bias": 0.0}.'
            )
        rest = {name: value for name, value in args.items() if name != "bias"}
        tendency = self.vector_field(t, y, rest or None)
        return jax.tree.map(
            lambda bias, part: jax.tree.map(lambda leaf: leaf + bias, part),
            args["bias"],
            tendency,
        )


def with_bias(term: diffrax.ODETerm[Any]) -> diffrax.ODETerm[Any]:
    """The term plus `args["bias"]`: a steady error in the tendency, to be estimated."""
    return diffrax.ODETerm(_Biased(term.vector_field))
