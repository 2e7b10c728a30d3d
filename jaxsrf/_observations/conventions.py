"""Find a variable's coordinates by the CF conventions, as cf_xarray reads them."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.inputs import import_extra
from .domains import AbstractDomain, Sphere

_PLAIN_NAMES = "lat", "lon", "latitude", "longitude"


class Coordinates(NamedTuple):
    """Those of one variable, as DataArrays, and its other dimensions longer than 1."""

    horizontal: list[Any]
    vertical: Any
    is_on_sphere: bool
    others: list[str]

    def arguments(
        self, dims: Sequence[str], domain: AbstractDomain | None
    ) -> dict[str, Any]:
        """Those of the `Grid` of a field with its dimensions in this order."""
        both = self.horizontal + ([] if self.vertical is None else [self.vertical])
        both.sort(key=lambda x: min(map(dims.index, x.dims), default=0))
        return {str(x.name): _values(x, dims) for x in both} | {
            "domain": Sphere() if domain is None and self.is_on_sphere else domain,
            "horizontal": [str(x.name) for x in self.horizontal],
            "scattered": len(self.horizontal) > len({x.dims for x in self.horizontal}),
        }


def _values(coordinate: Any, dims: Sequence[str]) -> np.ndarray:
    values = np.asarray(coordinate.transpose(*dims, missing_dims="ignore"))
    is_radians = str(coordinate.attrs.get("units")).startswith("radian")
    return np.degrees(values) if is_radians else values


def with_coordinates(dataset: Any) -> Any:
    """The Dataset, with any latitudes, longitudes and bounds among its coordinates.

    Dimensions x and y that have no values are counted from 0.
    """
    import_extra("cf_xarray", "files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        roles = dataset.set_coords(list(dataset.data_vars)).cf.coordinates
    names = [*roles.get("latitude", ()), *roles.get("longitude", ())]
    names += [x.attrs.get("bounds") for x in dataset.variables.values()]
    names += [x for x in dataset.data_vars if str(x).lower() in _PLAIN_NAMES]
    bare = [x for x in dataset.dims if x not in dataset and str(x).lower() in ("x", "y")]
    counted = dataset.assign_coords({x: np.arange(dataset.sizes[x]) for x in bare})
    return counted.set_coords([name for name in names if name in dataset.data_vars])


def coordinates_of(field: Any) -> Coordinates | None:
    """Those of a DataArray, or None if it has no horizontal ones."""
    import_extra("cf_xarray", "files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of bounds and measures, which are not needed
        views = field.cf, field.cf.guess_coord_axis().cf  # attributes, and then names
        roles = [view.coordinates | view.axes for view in views]
    declared = str(
        field.encoding.get("coordinates") or field.attrs.get("coordinates")
    ).split()
    times = {
        name for found in roles for key in ("time", "T") for name in found.get(key, ())
    }
    long = [dim for dim in field.dims if field.sizes[dim] > 1]

    def find(*keys: str, most: int, taken: Sequence[Any] = ()) -> Any:
        names = [name for found in roles for key in keys for name in found.get(key, ())]
        names.sort(key=lambda name: name not in (*declared, *field.dims))
        for name in names:
            x = field[name].reset_coords(drop=True)
            x = x.squeeze([dim for dim in x.dims if dim not in long], drop=True)
            x = field[name] if field[name].dims == (name,) else x
            if x.ndim <= most and x.dtype.kind in "fiu" and not set(x.dims) & set(taken):
                return x
        return None

    def pair(*keys: str) -> list[Any]:
        found = (find(key, most=2) for key in keys)
        return [x for x in found if x is not None and x.ndim]

    horizontal = pair("latitude", "longitude")
    if not (is_on_sphere := len(horizontal) == 2):
        horizontal = list({x.name: x for x in pair("X", "Y") or horizontal}.values())
    if not horizontal:
        return None
    taken = [dim for x in horizontal for dim in x.dims]
    vertical = find("vertical", "Z", most=1, taken=taken)
    others = [dim for dim in long if dim not in (*taken, *getattr(vertical, "dims", ()))]
    spare = [dim for dim in others if dim not in times]
    if not getattr(vertical, "dims", ()) and len(spare) == 1:
        # Model levels often have no attributes, or no values.
        level = field[spare[0]]
        if level.dtype.kind in "fiu":
            vertical, others = level, [dim for dim in others if dim != spare[0]]
    return Coordinates(horizontal, vertical, is_on_sphere, others)
