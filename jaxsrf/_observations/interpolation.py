"""The operator that interpolates gridded fields to scattered places."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.inputs import namespace_of
from .._base.parameters import Fixed, fixed

# A place is on land if masked nodes have over half of its weight, beyond any rounding.
_LEAST_SHARE = 0.5 - 1e-5


@final
class Interpolation(eqx.Module):
    """A sparse linear `observe`, as from `Grid.at`. Call it on one member's view.

    Nodes that are NaN give their weight to the others. The result is NaN outside the grid,
    and where they have over half of the weight. Filters take those places as missing.

    Attributes:
        index: `(p, k)` the nodes around each place, in the fields laid end to end.
        weight: `(p, k)` theirs, or zeros outside the grid.
        places: `(p, d + 1)` the horizontal coordinates, and then a height or NaN.
        fields: what picks each field from the state, and its shape.
    """

    index: Int[Array, "obs nodes"]
    weight: Float[Array, "obs nodes"] = fixed()
    places: Float[Array, "obs coordinates"] = fixed(Fixed.VERBATIM)
    fields: tuple[tuple[Any, tuple[int, ...]], ...] = eqx.field(static=True, default=())

    @property
    def inside(self) -> Bool[Array, " obs"]:
        """Which places lie within the grid, and off its `mask`."""
        return (self.weight != 0).any(axis=-1)

    def __call__(self, state: Any) -> Float[Array, " obs"]:
        fields = [jnp.ravel(_picked(state, *field)) for field in self.fields]
        nodes = jnp.concatenate(fields, dtype=jnp.result_type(float, *fields))[self.index]
        return interpolated(nodes, self.weight.astype(nodes.dtype))

    def join(self, *others: Self) -> Self:
        """One operator for these places and then those of the others, on any grids."""
        parts: list[Any] = [self, *others]
        if not all(isinstance(part, Interpolation) for part in others):
            raise TypeError(f"join takes results of Grid.at, but got {others!r}.")
        sizes = [sum(math.prod(shape) for _, shape in part.fields) for part in parts]
        width, xp = max(part.index.shape[-1] for part in parts), namespace_of(parts)

        def stacked(tables: list[Any]) -> Any:
            edges = [(0, 0)] * (self.index.ndim - 1)
            padded = [xp.pad(x, [*edges, (0, width - x.shape[-1])]) for x in tables]
            return xp.concatenate(padded, axis=-2)

        starts = itertools.accumulate(sizes, initial=0)
        return type(self)(
            stacked([x.index + start for x, start in zip(parts, starts, strict=False)]),
            stacked([part.weight for part in parts]),
            xp.concatenate([part.places for part in parts], axis=-2),
            sum((part.fields for part in parts), ()),
        )


def unmasked(weight: Any, masked: Any) -> Any:
    """The weights of the nodes that are not masked, or zeros for a place on land."""
    xp = namespace_of((weight, masked))
    kept = xp.where(masked, 0, weight)
    share = abs(kept).sum(axis=-1, keepdims=True)
    return xp.where(share >= _LEAST_SHARE, kept / xp.maximum(share, _LEAST_SHARE), 0)


def interpolated(nodes: Any, weight: Any) -> Any:
    """The weighted sum over the last axis, of the nodes that are not NaN."""
    xp = namespace_of((nodes, weight))
    weight = unmasked(weight, xp.isnan(nodes))
    total = (weight * xp.where(xp.isnan(nodes), 0, nodes)).sum(axis=-1)
    return xp.where((weight != 0).any(axis=-1), total, xp.nan)


def fits(found: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether two shapes are the same, but for axes of one entry."""
    return [n for n in found if n != 1] == [n for n in shape if n != 1]


def _picked(state: Any, field: Any, shape: tuple[int, ...]) -> Any:
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(state)]
    if field is None and len(names) != 1:
        raise ValueError(
            f"The state has the fields {', '.join(names)}. Pass field= to Grid.at, to say "
            "which is observed."
        )
    try:
        if field is None:
            (leaf,) = jax.tree.leaves(state)
        elif isinstance(state, Mapping) or isinstance(field, int):
            leaf = field(state) if callable(field) else state[field]
        else:
            leaf = field(state) if callable(field) else getattr(state, field)
    except (LookupError, AttributeError):
        raise ValueError(
            f"field is {field!r}, but the state has {', '.join(names) or 'one array'}."
        ) from None
    if not fits(np.shape(leaf), shape):
        raise ValueError(
            f"The observed field has shape {np.shape(leaf)} in one member, but its Grid "
            f"has shape {shape}. Name the Grid's axes in the order of the field's."
        )
    return leaf
