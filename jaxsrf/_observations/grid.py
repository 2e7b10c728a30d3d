"""The places of a field's values."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self, final

import numpy as np

from .._base.inputs import as_floats, concrete, first_entry, namespace_of, warn
from .._base.parameters import check_part
from .cells import Axis, Stencil, in_quadrilaterals, in_triangles, on_sphere
from .conventions import coordinates_of
from .domains import AbstractDomain, Euclidean, Sphere
from .interpolation import Interpolation, unmasked
from .operators import PerTime


@final
class Grid:
    """Where the values of a field lie, as in `Grid(lat=lat, lon=lon, domain=Sphere())`.

    Name the coordinates in the order of the field's axes. An axis may be uneven or
    descending, and longitudes may follow any convention. Two-dimensional coordinates make a
    curvilinear grid, and three-dimensional ones its tiles. These may be NaN on land.

    Args:
        domain: `Sphere()`, `Periodic(period)`, or None for Euclidean space.
        vertical: the name of the levels. On a `Sphere` it is the third coordinate. One
            number gives a surface field a height, and no axis.
        horizontal: the other names, in the order of the domain's. On a `Sphere` they are
            by default those with "lat" and "lon" in them.
        scattered: whether the horizontal coordinates list the points of an unstructured
            grid, along one axis.
        mask: True at the nodes that hold no value, such as land, if they are not NaN.

    Attributes:
        coords: the coordinates, by name.
        shape: that of the field.
    """

    def __init__(
        self,
        *,
        domain: AbstractDomain | None = None,
        vertical: str | None = None,
        horizontal: Sequence[str] | None = None,
        scattered: bool = False,
        mask: Any = None,
        **coords: Any,
    ) -> None:
        check_part("domain", domain, AbstractDomain, "Periodic(period) or Sphere()")
        self.domain = Euclidean() if domain is None else domain
        self.coords = {k: _as_coordinate(x, k, scattered) for k, x in coords.items()}
        self.horizontal, self.vertical = _roles(
            list(coords), horizontal, vertical, isinstance(domain, Sphere)
        )
        shapes = {name: x.shape for name, x in self.coords.items()}
        across = {shapes[name] for name in self.horizontal}
        self.scattered = scattered or any(len(shape) > 1 for shape in across)
        if (
            any(len(shape) not in (1, 2, 3) for shape in across)
            or (self.scattered and len(across) > 1)
            or len(shapes.get(self.vertical or "", ())) > 1
        ):
            raise ValueError(
                f"The coordinates have shapes {shapes}, but each must be an axis, or the "
                "horizontal ones must list the same points: (rows, columns), or (count,) "
                "with scattered=True."
            )
        # Scattered coordinates share their axes, which stand where the first is named.
        own = {n: self.horizontal[0] if self._is_listed(n) else n for n in coords}
        starts, self.shape = {}, tuple[int, ...]()
        for name in dict.fromkeys(own.values()):
            starts[name], self.shape = len(self.shape), self.shape + shapes[name]
        self._strides = {
            name: math.prod(self.shape[starts[own[name]] + len(shapes[name]) :])
            for name in coords
        }
        self._nearest = _nearest_known([self.coords[name] for name in self.horizontal])
        self._axes = {
            n: self._axis(n) for n in coords if shapes[n] and not self._is_listed(n)
        }
        self.domain.embed(
            self.places(np.array([0, math.prod(self.shape) - 1]))[:, :-1], "Grid"
        )
        self.mask = None if mask is None else _as_mask(mask, self.shape)

    @classmethod
    def from_xarray(cls, field: Any, domain: AbstractDomain | None = None) -> Self:
        """The grid of one member's `DataArray`, by the CF conventions.

        With latitude and longitude, the domain is a `Sphere`.
        """
        found = coordinates_of(field)
        if found is None or found.others:
            raise ValueError(
                f"field has the dimensions {field.dims}, but needs horizontal coordinates, "
                "at most one vertical, and nothing else. Pick a member and time with isel."
            )
        return cls(**found.arguments(field.dims, domain))

    def __repr__(self) -> str:
        return f"Grid({', '.join(self.coords)}, shape={self.shape}, domain={self.domain})"

    def _is_listed(self, name: str) -> bool:
        return self.scattered and name != self.vertical

    def _axis(self, name: str) -> Axis:
        values, box = self.coords[name], None
        if isinstance(self.domain, Sphere):
            if name == self.horizontal[1]:
                return Axis.around(values, 360.0, closed=False)
        elif name != self.vertical:
            box = self.domain.box(len(self.horizontal))
        if box is not None and (period := box[self.horizontal.index(name)]):
            return Axis.around(values, float(period), closed=True)
        return Axis.of(values, name)

    def places(self, nodes: np.ndarray | None = None) -> np.ndarray:
        """For these entries of the flattened field, or all: a row of their coordinates.

        The horizontal ones come first, and then the height, or NaN if there is none. A node
        with no place has that of a neighbour.
        """
        nodes = np.arange(math.prod(self.shape)) if nodes is None else nodes
        places = np.full((len(nodes), len(self.horizontal) + 1), np.nan)
        for column, name in zip(places.T, (*self.horizontal, self.vertical), strict=True):
            if name is not None:
                values = self.coords[name].ravel()
                index = nodes // self._strides[name] % len(values)
                is_own = self._nearest is None or name == self.vertical
                column[:] = values[index if is_own else self._nearest[index]]
        return places

    def at(self, *, field: Any = None, vector: bool = False, **places: Any) -> Any:
        """An `observe` that interpolates linearly to places, given by coordinate.

        A place outside the grid or on land is left out, with a warning. So is one with a
        NaN coordinate, silently. On a rectangular grid the places may be traced.

        Args:
            field: picks the field from a state with several: its key, attribute or
                position, or a function of the view.
            vector: whether it is an eastward or northward component, which changes sign
                across a pole.
            places: numbers or vectors. With `PerTime` of these, the result is `PerTime`.

        Returns:
            An `Interpolation`, which also gives `Localization` its places.
        """
        is_moving = any(isinstance(x, PerTime) for x in places.values())
        operator = self._interpolation(_as_places(places, is_moving), field, vector)
        where, inside = concrete(operator.places[..., :-1]), concrete(operator.inside)
        if where is not None and inside is not None:
            lost = ~inside & np.isfinite(where).all(axis=-1)
            if lost.any():
                first = dict(zip(self.horizontal, where[lost][0].tolist(), strict=True))
                warn(
                    f"{lost.sum()} of {lost.size} places lie outside the grid or on its "
                    f"mask, and so are left out. The first is at {first}."
                )
        return PerTime(operator) if is_moving else operator

    def _interpolation(
        self, places: dict[str, Any], field: Any, vector: bool
    ) -> Interpolation:
        level = self.coords.get(self.vertical or "", np.array(np.nan))
        optional = {self.vertical} if level.size == 1 else set()
        if set(places) | optional != set(self.coords) | optional:
            raise TypeError(
                f"at needs the coordinates {', '.join(self.coords)}, but got "
                f"{', '.join(places) or 'none'}."
            )
        xp, across = namespace_of(places), [places[name] for name in self.horizontal]
        height = places.get(self.vertical or "", xp.full_like(across[0], xp.nan))
        if level.size == 1:
            height = xp.where(xp.isnan(height), level.item(), height)
        stencil = self.across(across, vector)
        if self.vertical in self._axes:
            up = self._axes[self.vertical].at(height)
            stencil = stencil.times(up.strided(self._strides[self.vertical]))
        index, weight = stencil
        if self.mask is not None:
            weight = unmasked(weight, xp.asarray(self.mask).ravel()[index])
        where = xp.stack([*across, height], axis=-1)
        return Interpolation(index, weight, where, ((field, self.shape),))

    def across(self, places: list[Any], vector: bool = False) -> Stencil:
        """The `index` and `weight` of the first level's nodes around each of some places.

        `places` has a vector for each horizontal coordinate, and `vector` is as in `at`.
        """
        strides = [self._strides[name] for name in self.horizontal]
        if self.scattered:
            return self._in_cells(places).strided(strides[0])
        axes = [self._axes[name] for name in self.horizontal]
        if isinstance(self.domain, Sphere):
            lat = namespace_of(places).where(abs(places[0]) <= 90, places[0], np.nan)
            return on_sphere((axes[0], axes[1]), strides, lat, places[1], vector)
        each = zip(axes, places, strides, strict=True)
        return functools.reduce(Stencil.times, (a.at(x).strided(n) for a, x, n in each))

    def _in_cells(self, places: list[Any]) -> Stencil:
        if namespace_of(places) is not np:
            raise TypeError(
                "The places are traced, but the cells of a curvilinear or unstructured "
                "grid are searched on the host. Call at outside jit, vmap and grad."
            )
        listed = np.stack([self.coords[n] for n in self.horizontal], -1, dtype=float)
        asked = np.stack(places, axis=-1)
        is_sphere = isinstance(self.domain, Sphere)
        known = np.isfinite(asked).all(axis=-1) & ~(is_sphere & (abs(asked[..., 0]) > 90))
        nodes = self.domain.embed(listed.reshape(-1, listed.shape[-1]), "Grid")
        nodes[np.isnan(listed).any(axis=-1).ravel()] = np.nan
        points = self.domain.embed(asked[known], "places")
        if listed.ndim == 3 and listed.shape[-1] == 2 <= min(listed.shape[:2]):
            found = in_quadrilaterals(
                nodes.reshape(*listed.shape[:2], -1), points, self.domain
            )
        else:
            found = in_triangles(nodes, points, self.domain)
        stencil = Stencil(*(np.zeros((*known.shape, x.shape[1]), x.dtype) for x in found))
        stencil.index[known], stencil.weight[known] = found
        return stencil


def _as_coordinate(values: Any, name: str, is_listed: bool) -> np.ndarray:
    known = concrete(as_floats(values, name))
    if known is None:
        raise TypeError(f"{name} is traced, but a Grid's coordinates must be known.")
    if not known.size:
        raise ValueError(f"{name} is empty, but must hold the grid's coordinates.")
    may_have_gaps = (is_listed or known.ndim > 1) and not np.isnan(known).all()
    if (bad := np.isinf(known) if may_have_gaps else ~np.isfinite(known)).any():
        raise ValueError(
            f"{first_entry(name, known, bad)}, but a coordinate must be finite."
        )
    return known


def _nearest_known(coords: list[np.ndarray]) -> Any:
    """For each listed node, the nearest that has a place; or None if all have one."""
    if not any(np.isnan(x).any() for x in coords):
        return None
    from scipy.ndimage import distance_transform_edt

    gaps = np.isnan(np.stack(coords)).any(axis=0)
    index = distance_transform_edt(gaps, return_distances=False, return_indices=True)
    return np.ravel_multi_index(tuple(index), gaps.shape).ravel()


def _roles(
    names: list[str], horizontal: Sequence[str] | None, vertical: str | None, sphere: bool
) -> tuple[tuple[str, ...], str | None]:
    if horizontal is None and sphere:
        horizontal = [n for word in ("lat", "lon") for n in names if word in n.lower()]
    if horizontal is None:
        horizontal = [name for name in names if name != vertical]
    rest = [name for name in names if name not in horizontal]
    if (
        not horizontal
        or sorted([*horizontal, *rest[:1]]) != sorted(names)
        or vertical not in (None, *rest)
        or (sphere and len(horizontal) != 2)
    ):
        raise ValueError(
            f"The Grid has the coordinates {names}, of which {list(horizontal)} are "
            f"horizontal and {vertical or rest} vertical. It needs at most one vertical, "
            "and on a Sphere a latitude and a longitude. Name them as horizontal= and "
            "vertical=."
        )
    return tuple(horizontal), next(iter(rest), None)


def _as_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.asarray(mask)
    if mask.dtype != bool or mask.shape != shape:
        raise ValueError(
            f"mask has dtype {mask.dtype} and shape {mask.shape}, but must hold booleans "
            f"in the grid's shape, {shape}."
        )
    return mask


def _as_places(places: dict[str, Any], is_moving: bool) -> dict[str, Any]:
    """Arrays of one shape: `(p,)`, or `(times, p)` if they move."""
    arrays = {}
    for name, given in places.items():
        per_time = isinstance(given, PerTime)
        array = as_floats(given.values if per_time else given, name)
        if array.ndim - per_time not in (0, 1):
            raise ValueError(
                f"{name} has shape {array.shape}, but must hold one value for each place. "
                "Wrap places that move in PerTime."
            )
        array = array[..., None] if array.ndim == per_time else array
        known = concrete(array)
        array = array if known is None else known.astype(np.float64)
        arrays[name] = array[None] if is_moving and not per_time else array
    try:
        shaped = namespace_of(arrays).broadcast_arrays(*arrays.values())
    except (TypeError, ValueError):
        shapes = {name: x.shape for name, x in arrays.items()}
        raise ValueError(f"The places need one length, but have shapes {shapes}.") from None
    return dict(zip(arrays, shaped, strict=True))
