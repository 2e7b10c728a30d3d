"""Find a variable's coordinates by cf_xarray's criteria, and by models' usual names."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.inputs import import_extra
from .domains import AbstractDomain, Sphere

#: Our word for each of cf_xarray's, in the order in which they are tried.
_ROLES = {
    "latitude": "latitude", "longitude": "longitude", "time": "T",
    "vertical": "Z", "Z": "Z", "X": "X", "Y": "Y",
}  # fmt: skip
ACROSS = "latitude", "longitude", "X", "Y"
#: As in WRF, NEMO, MOM6, ICON, CICE, ROMS and MPAS, which often give no attributes.
_ANGLE = re.compile(
    r"(?:x|nav_|geo_?|grid_|[cevtu])?(lat|lon)(?:g?itude|g|s)?"
    r"_?(?:rho|psi|cell|edge|vertex|[tuvwfhqcmb]|[bc][uv])?|g(phi|lam)[tuvf]"
)
_TIMES = "time", "times", "xtime"
_LEVELS = re.compile(r"lev|layer|depth|bottom_top|^s_|^n?z")


def role_of(name: Any, variable: Any, is_coordinate: bool = True) -> str | None:
    """One of latitude, longitude, X, Y, Z and T; or None for a variable of data."""
    attrs, name = variable.attrs, str(name).lower()
    stated, units = _stated_role(attrs), str(attrs.get("units", "degrees"))
    is_plane = stated in ("X", "Y") and (
        not units.startswith(("deg", "rad")) or "grid_" in str(attrs.get("standard_name"))
    )
    if stated in ("latitude", "longitude", "T") or is_plane:
        return stated
    if angle := _ANGLE.fullmatch(name):
        return "latitude" if {"lat", "phi"} & set(angle.groups()) else "longitude"
    is_dated = " since " in units or variable.dtype.kind == "M"
    if name in _TIMES or (is_dated and variable.ndim < 3):
        return "T"
    if not is_coordinate:
        return None
    guesses = import_extra("cf_xarray.criteria", "files").regex
    keys = "time", "Z", *ACROSS
    return stated or next((_ROLES[key] for key in keys if guesses[key].match(name)), None)


def _stated_role(attrs: Any) -> str | None:
    criteria = import_extra("cf_xarray.criteria", "files").coordinate_criteria
    for key, role in _ROLES.items():
        if any(str(attrs.get(name)) in values for name, values in criteria[key].items()):
            return role
    return None


def attribute(variable: Any, name: str) -> str:
    """Its text or "", wherever xarray has put it."""
    return str(variable.attrs.get(name) or variable.encoding.get(name) or "")


class Coordinates(NamedTuple):
    """Those of one variable, as DataArrays, and its other dimensions longer than 1."""

    horizontal: list[Any]
    vertical: Any
    is_on_sphere: bool
    others: list[str]

    @property
    def dims(self) -> set[str]:
        """The horizontal dimensions."""
        return {dim for x in self.horizontal for dim in x.dims}

    @property
    def is_listed(self) -> bool:
        """Whether each node has a place of its own, and not one along each axis."""
        return len(self.horizontal) > len({frozenset(x.dims) for x in self.horizontal})

    def arguments(
        self, dims: Sequence[str], domain: AbstractDomain | None
    ) -> dict[str, Any]:
        """Those of the `Grid` of a field with its dimensions in this order."""
        values = {x.name: self.values_of(x, dims) for x in self.horizontal}
        if self.is_on_sphere and self.is_listed:
            # NEMO writes 0 or -1 for the places of the blocks of land that it leaves out.
            lat, lon = values.values()
            if (blank := (lat == lon) & np.isin(lat, (0, -1))).sum() > 3:
                values = {name: np.where(blank, np.nan, x) for name, x in values.items()}
        both = self.horizontal + ([] if self.vertical is None else [self.vertical])
        both.sort(key=lambda x: min(map(dims.index, x.dims), default=0))
        return {str(x.name): values.get(x.name, np.asarray(x)) for x in both} | {
            "domain": Sphere() if domain is None and self.is_on_sphere else domain,
            "horizontal": [str(x.name) for x in self.horizontal],
            "scattered": self.is_listed,
        }

    def values_of(self, coordinate: Any, dims: Sequence[str]) -> np.ndarray:
        """Those of a horizontal one, with angles in degrees and NaN for a fill."""
        values = np.asarray(coordinate.transpose(*dims, missing_dims="ignore"))
        units = str(coordinate.attrs.get("units", ""))
        if not self.is_on_sphere:
            return np.degrees(values) if units.startswith("radian") else values
        values = np.where(abs(values) > 900, np.nan, values)
        # MPAS and ICON may leave out their unit.
        is_mesh = re.fullmatch(r"l..(Cell|Edge|Vertex)|[cev]l..", str(coordinate.name))
        is_small = not (abs(np.asarray(self.horizontal[0])) > 1.571).any()
        is_radians = units.startswith("rad") or (not units and is_mesh and is_small)
        degrees = np.degrees(values) if is_radians else values
        # A pole in radians may round to past 90 degrees.
        return np.where(abs(abs(degrees) - 90) < 1e-5, np.rint(degrees), degrees)


def with_coordinates(dataset: Any) -> Any:
    """The Dataset, with any places, times and bounds among its coordinates.

    Dimensions x and y that have no values are counted from 0.
    """
    names = [k for k, x in dataset.data_vars.variables.items() if role_of(k, x, False)]
    for x in dataset.variables.values():
        names += [attribute(x, "bounds"), attribute(x, "climatology")]
    bare = [x for x in dataset.dims if x not in dataset and str(x).lower() in ("x", "y")]
    counted = dataset.assign_coords({x: np.arange(dataset.sizes[x]) for x in bare})
    return counted.set_coords([name for name in names if name in dataset.data_vars])


def coordinates_of(field: Any) -> Coordinates | None:
    """Those of a DataArray, or None if it has no horizontal ones.

    Those that it declares come first, and then those that span the most dimensions, since
    the axes of a curved grid may hold nominal degrees.
    """
    declared = set(attribute(field, "coordinates").split()) - set(field.dims)
    long = [dim for dim in field.dims if field.sizes[dim] > 1]
    times = {dim for dim in long if role_of(dim, field[dim]) == "T"}
    bounds = {attribute(x, "bounds") for x in field.coords.variables.values()}
    found: dict[str | None, list[Any]] = {role: [] for role in (*ACROSS, "Z", "T", None)}
    for name, own in field.coords.variables.items():
        if own.dtype.kind in "fiu" and name not in bounds and times.isdisjoint(own.dims):
            x = field[name].reset_coords(drop=True)
            if own.dims != (name,):
                x = x.squeeze([dim for dim in x.dims if dim not in long], drop=True)
            found[role_of(name, own)].append(x)

    def merit(*own: Any) -> tuple[Any, ...]:
        stems = {re.sub("lat|long?|phi|lam", "", str(x.name).lower()) for x in own}
        return (
            all(x.name in declared for x in own),
            len({dim for x in own for dim in x.dims}),
            own[0].ndim,
            all(_stated_role(x.attrs) for x in own),
            len(stems) == 1,
            all(x.name in field.dims for x in own),
            -len(str(own[0].name)),
        )

    def best_pair(first: list[Any], second: list[Any]) -> list[Any]:
        pairs = [
            [a, b]
            for a, b in itertools.product(first, second)
            if a.ndim == b.ndim == 1 or (a.ndim and set(a.dims) == set(b.dims))
        ]
        return max(pairs, key=lambda pair: merit(*pair), default=[])

    horizontal = best_pair(found["latitude"], found["longitude"])
    if not (is_on_sphere := bool(horizontal)):
        along = found["X"] + found["longitude"], found["Y"] + found["latitude"]
        lone = sorted((x for own in along for x in own if x.ndim == 1), key=merit)
        horizontal = best_pair(*along) or lone[-1:]
    if not horizontal:
        return None
    taken = {dim for x in horizontal for dim in x.dims}
    levels = [x for x in found["Z"] if x.ndim < 2 and taken.isdisjoint(x.dims)]
    vertical = max(
        levels, key=lambda x: (x.size > 1, x.name in field.dims, *merit(x)), default=None
    )
    others = [dim for dim in long if dim not in (*taken, *getattr(vertical, "dims", ()))]
    spare = [dim for dim in others if dim not in times]
    spare = [dim for dim in spare if _LEVELS.search(str(dim).lower())] or spare
    if not getattr(vertical, "dims", ()) and len(spare) == 1:
        # Model levels often have no attributes, or no values.
        level = field[spare[0]].reset_coords(drop=True)
        if level.dtype.kind in "fiu":
            vertical, others = level, [dim for dim in others if dim != spare[0]]
    return Coordinates(horizontal, vertical, is_on_sphere, others)
