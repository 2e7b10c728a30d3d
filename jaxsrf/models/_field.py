"""What the built-in vector fields share: constants that a filter can estimate."""

import abc
import dataclasses
import functools
from typing import Any, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._base.ensembles import State
from .._base.parameters import Checked
from .._base.platforms import by_platform

# In JAX 0.10 and older, XLA computes a roll again in each Runge–Kutta stage.
_ROLLS_WELL = jax.__version_info__ >= (0, 12)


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
    offsets = tuple(k for k in range(-before, after + 1) if k)
    return {0: y, **dict(zip(offsets, _shifted(y, offsets), strict=True))}


@functools.partial(jax.jit, static_argnums=1)
def _shifted(y: Array, offsets: tuple[int, ...]) -> list[Array]:
    return by_platform(
        y,
        cpu=functools.partial(
            _rolled if _ROLLS_WELL else _slices_of_padded, offsets=offsets
        ),
        # A gather fuses into the tendency, where jnp.roll can take a kernel of its own.
        accelerator=lambda y: [y[(jnp.arange(len(y)) + k) % len(y)] for k in offsets],
    )


def _rolled(y: Array, offsets: tuple[int, ...]) -> list[Array]:
    return [jnp.roll(y, -k) for k in offsets]


def _slices_of_padded(y: Array, offsets: tuple[int, ...]) -> list[Array]:
    # On an older JAX, updates in place take a seventh of the time of jnp.roll.
    before, after = -min(offsets), max(offsets)
    ring = jnp.pad(y, (before, after))
    ring = lax.dynamic_update_slice(ring, y[-before:], (0,))
    ring = lax.dynamic_update_slice(ring, y[:after], (before + len(y),))
    ring = lax.optimization_barrier(ring)
    # If XLA knew the starts, it would compile the reverse derivative to a slow pad.
    starts = [lax.optimization_barrier(jnp.uint32(before + k)) for k in offsets]
    return [lax.dynamic_slice(ring, (start,), y.shape) for start in starts]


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
