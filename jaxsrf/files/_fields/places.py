"""Places that a file gives only by implication, or leaves to another file."""

from typing import Any

import numpy as np

from ..._observations.conventions import (
    ACROSS,
    Coordinates,
    attribute,
    coordinates_of,
    role_of,
    with_coordinates,
)

_ON_SPHERE = {"units": "degrees_north"}, {"units": "degrees_east"}


def with_grid(dataset: Any, grid: Any, member_dim: str | None) -> Any:
    """The dataset with the grid's coordinates in place of its own, and its other variables.

    A dimension of the grid's coordinates may have another name in the dataset. It is then
    known by its length, and among several of that length by its values or its order.
    """
    grid = with_coordinates(grid)
    times = [x for x in grid.dims if role_of(x, grid[x]) == "T"]
    grid = grid.isel(dict.fromkeys(times, 0), drop=True)
    bounds = {attribute(x, "bounds") for x in grid.variables.values()}
    coords = {
        name: x
        for name, x in grid.coords.variables.items()
        if name not in bounds and role_of(name, x) != "T"
    }
    names = {x: x for x in grid.dims if dataset.sizes.get(x) == grid.sizes[x]}
    spanned = dict.fromkeys(dim for x in coords.values() for dim in x.dims)
    for by_values in True, False:
        for dim in (x for x in spanned if x not in names):
            for other, size in dataset.sizes.items():
                is_free = size == grid.sizes[dim] and other not in (
                    member_dim,
                    *names.values(),
                )
                if is_free and (not by_values or _same_axis(grid, dim, dataset, other)):
                    names[dim] = other
                    break
    found = {}
    for name, x in grid.variables.items():
        x = x.to_base_variable()
        x = x.squeeze([dim for dim in x.dims if dim not in names and x.sizes[dim] == 1])
        is_new = name not in dataset.variables and name not in dataset.dims
        if set(x.dims) <= set(names) and (is_new or (name in coords and x.ndim)):
            found[name] = own = x.copy(deep=False)
            own.dims = tuple(names[dim] for dim in x.dims)
    joined = dataset.drop_vars(found, errors="ignore").assign(found)
    return joined.set_coords([name for name in found if name in coords])


def _same_axis(a: Any, dim: str, b: Any, other: str) -> bool:
    return dim in a and other in b and np.array_equal(a[dim].values, b[other].values)


def with_places(dataset: Any) -> Any:
    """The dataset, with coordinates for variables on a mesh, rotated grid or stagger."""
    dataset = _with_mesh(with_coordinates(dataset))
    for name in dataset.data_vars:
        mapping = dataset.variables.get(attribute(dataset[name], "grid_mapping"))
        if mapping is not None and "grid_north_pole_latitude" in mapping.attrs:
            axes = coordinates_of(dataset[name])
            if axes and len(axes.horizontal) == 2 and not axes.is_on_sphere:
                dataset = dataset.assign_coords(_unrotated(axes, mapping.attrs))
    found = {name: coordinates_of(x) for name, x in dataset.data_vars.items()}
    best = max(map(_rank, found.values()), default=())
    centres = {
        tuple(dim for dim in dataset[name].dims if dim in own.dims): own
        for name, own in found.items()
        if own and _rank(own) == best and len(own.dims) >= len(own.horizontal)
    }
    for dims in {dataset[name].dims for name, own in found.items() if _rank(own) < best}:
        each = (_staggered(dataset, dims, *pair) for pair in centres.items())
        dataset = dataset.assign_coords(next(filter(None, each), {}))
    return dataset


def _rank(found: Coordinates | None) -> tuple[int, ...]:
    return (found.is_on_sphere, len(found.horizontal), found.is_listed) if found else ()


def _with_mesh(dataset: Any) -> Any:
    """By the UGRID conventions. An edge or a face with no place lies amid its nodes."""
    for name in list(dataset.data_vars):
        field = dataset.variables[name]
        if (mesh := dataset.variables.get(attribute(field, "mesh"))) is None:
            continue
        location = attribute(field, "location")
        own, nodes = (
            [x for x in attribute(mesh, f"{where}_coordinates").split() if x in dataset]
            for where in (location, "node")
        )
        links = dataset.variables.get(attribute(mesh, f"{location}_node_connectivity"))
        if not own and links is not None:
            own = [f"{x} at {location}s" for x in nodes]
            for centre, x in zip(own, nodes, strict=True):
                if centre not in dataset:
                    dataset[centre] = _amid(dataset[x], links, field.dims)
        dataset = dataset.set_coords(own)
        dataset[name] = dataset[name].assign_attrs(coordinates=" ".join(own))
    return dataset


def _amid(nodes: Any, links: Any, dims: tuple[str, ...]) -> tuple[Any, ...]:
    (dim,) = set(links.dims) & set(dims)
    index = links.transpose(dim, ...).values - links.attrs.get("start_index", 0)
    corners = nodes.values[np.where(index >= 0, index, 0).astype(int)].astype(float)
    if (role := role_of(nodes.name, nodes)) == "longitude":
        corners = corners[:, :1] + (corners - corners[:, :1] + 180) % 360 - 180
    known = {"axis" if role in ("X", "Y") else "standard_name": role}
    return dim, corners.mean(axis=1, where=index >= 0), nodes.attrs | known


def _unrotated(found: Coordinates, mapping: Any) -> dict[str, Any]:
    """The true latitudes and longitudes of a grid with a rotated pole."""
    x, y = (own.variable.to_base_variable() for own in found.horizontal)
    x = np.radians(x - float(mapping.get("north_pole_grid_longitude", 0)))
    y, tilt = np.radians(y), np.radians(float(mapping["grid_north_pole_latitude"]))
    along, east, up = np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)
    lat = np.arcsin((along * np.cos(tilt) + up * np.sin(tilt)).clip(-1, 1))
    lon = np.arctan2(east, along * np.sin(tilt) - up * np.cos(tilt))
    turn = float(mapping["grid_north_pole_longitude"])
    true = np.degrees(lat), (np.degrees(lon) + turn) % 360 - 180
    axes = " and ".join(str(own.name) for own in found.horizontal)
    return {
        f"{word} of {axes}": (own.dims, own.values, attrs)
        for word, own, attrs in zip(ACROSS, true, _ON_SPHERE, strict=False)
    }


def _staggered(
    dataset: Any, dims: tuple[str, ...], centred: tuple[str, ...], centres: Coordinates
) -> dict[str, Any]:
    """Places between those of the centres, if these dimensions are theirs but staggered."""
    lacking = [dim for dim in centred if dim not in dims]
    beside = [x.dims for x in dataset.variables.values() if set(x.dims) >= set(centred)]
    spare = [
        dim
        for dim in dims
        if dataset.sizes[dim] > 1
        and not any(dim in other for other in beside)
        and role_of(dim, dataset[dim]) not in ("T", "Z")
    ]
    if not lacking or len(spare) != len(lacking):
        return {}
    new, index, is_known = dict(zip(lacking, spare, strict=True)), {}, False
    for old, dim in new.items():
        more = dataset.sizes[dim] - dataset.sizes[old]
        if abs(more) > 1 or dataset.sizes[old] < 2:
            return {}
        index[old] = np.arange(dataset.sizes[dim]) - more / 2
        if not more and old in dataset and dim in dataset:
            a, b = dataset[old].values, dataset[dim].values
            index[old] += np.median((b - a) / np.gradient(a))
            is_known = abs(index[old][0]) <= 1
        is_known |= bool(more)
    found = {}
    for i, x in enumerate(centres.horizontal if is_known else ()):
        if not (moved := [dim for dim in x.dims if dim in new]):
            continue
        values, is_longitude = centres.values_of(x, x.dims), centres.is_on_sphere and i == 1
        for dim in moved:
            values = between(values, index[dim], x.get_axis_num(dim), 360 * is_longitude)
        if centres.is_on_sphere and i == 0:
            values = values.clip(-90, 90)
        attrs = _ON_SPHERE[i] if centres.is_on_sphere else {"axis": "XY"[i]}
        name = f"{x.name} at {' and '.join(new[dim] for dim in moved)}"
        found[name] = [new.get(dim, dim) for dim in x.dims], values, attrs
    return found


def between(
    values: np.ndarray, index: np.ndarray, axis: int = 0, period: float = 0
) -> np.ndarray:
    """The values at fractional indices along an axis, going straight on past its ends."""
    below = np.clip(np.floor(index), 0, values.shape[axis] - 2).astype(int)
    first, second = (np.moveaxis(values.take(below + i, axis), axis, -1) for i in (0, 1))
    step = second - first
    step = (step + period / 2) % period - period / 2 if period else step
    return np.moveaxis(first + (index - below) * step, -1, axis)
