"""A filter's leaves as one vector of unconstrained numbers."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.compiling import compiled
from ..._base.inputs import as_floats, concrete, first_entry, widest_float
from ..._base.parameters import describe_leaves, pick_leaves, replace_leaves
from ..._base.ranges import AbstractRange, Interval, Real
from ..._filters.filter import AbstractFilter, check_is_filter, default_parameters

Where = Callable[[Any], Any]

_RELATIVE_SCALE = 0.15  # a model's constants are seldom wrong by more than a few of these
_CROWD = 256  # parameters
_LOGIT_EDGE = 4.0  # 2% from an end


@final
@dataclasses.dataclass(frozen=True)
class _Relative(AbstractRange):
    """For a leaf with no scale, over its starting size: linear there, geometric beyond."""

    def contains(self, value: Any) -> Any:
        return Real().contains(value)

    def unconstrain(self, value: Array) -> Array:
        return jnp.arcsinh(value) / _RELATIVE_SCALE

    def constrain(self, free: Array) -> Array:
        return jnp.sinh(free * _RELATIVE_SCALE)

    def __str__(self) -> str:
        return str(Real())


@final
class Unconstrained(eqx.Module):
    """The map from a vector of unconstrained numbers to some leaves of a filter."""

    positions: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    ranges: tuple[AbstractRange, ...] = eqx.field(static=True)
    #: Each leaf's unit, taken from its starting value. An array never recompiles.
    units: Float[Array, " leaves"]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(map(math.prod, self.shapes))

    @property
    def safer(self) -> np.ndarray:
        """For each number, 1 if a larger one guards against divergence, or else 0."""
        return self._per_entry(lambda allowed: allowed.safe_direction)

    @property
    def is_half_width(self) -> np.ndarray:
        """For each number, whether it is a localization's."""
        sizes = [math.prod(shape) for shape in self.shapes]
        return np.repeat([name.endswith("half_width") for name in self.names], sizes)

    @property
    def crowding(self) -> float:
        """Above 1 for a network's many weights, which need more and smaller steps."""
        return math.sqrt(max(self.size / _CROWD, 1))

    def small(self) -> tuple[Self, np.ndarray]:
        """The leaves that are small enough to keep at every step, and their entries."""
        sizes = np.array([math.prod(shape) for shape in self.shapes])
        kept = np.flatnonzero(sizes <= _CROWD)
        fields = self.positions, self.names, self.shapes, self.ranges
        parts: list[Any] = [tuple(x[i] for i in kept) for x in fields]
        small = type(self)(*parts, units=self.units[kept])  # type: ignore[misc]
        return small, np.repeat(sizes <= _CROWD, sizes)

    def log_jacobian(self, free: Float[Array, " parameters"]) -> Float[Array, ""]:
        """log |det| of the derivative of the leaves in natural units."""
        leaves = zip(self.ranges, self._split(free), self.units, strict=True)
        terms = [own.log_jacobian(x) + x.size * jnp.log(unit) for own, x, unit in leaves]
        return jnp.sum(jnp.array(terms))

    def _split(self, free: Array) -> list[Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int)
        return [
            x.reshape(shape)
            for x, shape in zip(jnp.split(free, ends), self.shapes, strict=False)
        ]

    def names_without(self, flags: np.ndarray) -> list[str]:
        """The leaves none of whose numbers is flagged."""
        parts = np.split(flags, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return [
            name for name, part in zip(self.names, parts, strict=True) if not part.any()
        ]

    def values(self, free: Float[Array, " parameters"]) -> list[Array]:
        """Each leaf in natural units."""
        return [
            self.units[i] * self.ranges[i].constrain(part)
            for i, part in enumerate(self._split(free))
        ]

    def apply(self, filt: AbstractFilter, free: Array, dtype: Any = None) -> AbstractFilter:
        """The filter with these numbers for its leaves."""
        values = [value.astype(dtype or value.dtype) for value in self.values(free)]
        return replace_leaves(filt, self.positions, values)

    def named(self, free: np.ndarray, dtype: Any = None) -> dict[str, np.ndarray]:
        """Each leaf by its path, for one vector or for a row of them at each step."""
        rows = [_values(self, row.astype(self.units.dtype)) for row in np.atleast_2d(free)]
        columns = (np.array(column, dtype) for column in zip(*rows, strict=True))
        leaves = (x if free.ndim == 2 else x[0] for x in columns)
        return dict(zip(self.names, leaves, strict=True))

    def inside(self, free: np.ndarray) -> np.ndarray:
        """The vector, moved far enough from the ends of intervals to have a gradient."""
        bounded = self._per_entry(lambda allowed: isinstance(allowed, Interval))
        return np.where(bounded, np.clip(free, -_LOGIT_EDGE, _LOGIT_EDGE), free)

    def _per_entry(self, describe: Callable[[AbstractRange], Any]) -> np.ndarray:
        sizes = [math.prod(shape) for shape in self.shapes]
        return np.repeat([describe(allowed) for allowed in self.ranges], sizes)


_values = compiled(Unconstrained.values)


def unconstrained(filt: AbstractFilter, where: Where) -> tuple[Array, Unconstrained]:
    """The picked leaves as a vector, and the way back."""
    check_is_filter(filt)
    positions, described = pick_leaves(filt, where), describe_leaves(filt)
    leaves = [described[position] for position in positions]
    ranges = tuple(
        x.role if isinstance(x.role, AbstractRange) and x.role != Real() else _Relative()
        for x in leaves
    )
    parts, units = [], []
    for leaf, allowed in zip(leaves, ranges, strict=True):
        value = jnp.asarray(as_floats(leaf.value, leaf.name, widest_float()))
        unit = jnp.ones((), value.dtype)
        if isinstance(allowed, _Relative):
            size = jnp.sqrt(jnp.mean(value**2))
            unit = jnp.where(size > 0, size, 1)
        free = allowed.unconstrain(value / unit)
        known = concrete(free)
        if known is not None and (bad := ~np.isfinite(known)).any():
            raise ValueError(
                f"{first_entry(leaf.name, np.asarray(value), bad)}, which is on the edge "
                f"of its range ({allowed}) or beyond. Start it from a value inside."
            )
        parts.append(free.ravel())
        units.append(unit)
    names, shapes = tuple(x.name for x in leaves), tuple(np.shape(x.value) for x in leaves)
    coordinates = Unconstrained(tuple(positions), names, shapes, ranges, jnp.stack(units))
    return jnp.concatenate(parts), coordinates


@final
class Rebuild(eqx.Module):
    """The way back from the vector of `parameters` to a filter."""

    filt: AbstractFilter
    coordinates: Unconstrained

    def __call__(self, params: Float[Array, " parameters"]) -> AbstractFilter:
        """The filter with these parameters."""
        return self.coordinates.apply(self.filt, self._checked(params))

    def log_jacobian(self, params: Float[Array, " parameters"]) -> Float[Array, ""]:
        """What a sampler must add to a log prior that is stated in natural units."""
        return self.coordinates.log_jacobian(self._checked(params))

    def _checked(self, params: Any) -> Array:
        if jnp.shape(params) != (self.coordinates.size,):
            raise ValueError(
                f"params has shape {jnp.shape(params)}, but {self.coordinates.names} need "
                f"({self.coordinates.size},)."
            )
        return jnp.asarray(params)


def parameters(
    filt: AbstractFilter, where: Where = default_parameters
) -> tuple[Float[Array, " parameters"], Rebuild]:
    """The leaves that `where` picks as a vector, and a function back to a filter.

    Every vector gives a filter whose leaves are within their ranges, and a change of one
    in any entry is large but not absurd. So a loss of `rebuild(params)` suits any
    optimizer or sampler. A half-width fails past its `max_half_width`: leave it room.
    `rebuild.log_jacobian(params)` carries a prior from natural units to the vector.
    """
    params, coordinates = unconstrained(filt, where)
    return params, Rebuild(filt, coordinates)
