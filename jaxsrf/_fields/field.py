"""The variables of a member that lie on a grid."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from .._grids.conventions import Coordinates, coordinates_of, with_coordinates
from .._grids.domains import AbstractDomain, Sphere
from .._grids.grid import Grid
from .._inputs.warning import warn
from ..files._packing import is_packed, stored_dtype
from .scratch import Box, Scratch, boxes


class Field(NamedTuple):
    """One variable. In its scratch file, the levels and the horizontal axes come last."""

    name: str
    dims: tuple[str, ...]
    grid: Grid
    scratch: Scratch
    coordinates: Coordinates
    is_vector: bool
    tiling: tuple[tuple[str, ...], tuple[int, ...]]

    @classmethod
    def of(
        cls, variable: Any, found: Coordinates, domain: AbstractDomain | None, path: Path
    ) -> Self:
        """From one member's DataArray."""
        across = [x for x in variable.dims if any(x in c.dims for c in found.horizontal)]
        last = [*getattr(found.vertical, "dims", ()), *across]
        dims = (*(dim for dim in variable.dims if dim not in last), *last)
        shape = tuple(variable.sizes[dim] for dim in dims)
        dtype = np.dtype(np.float32 if variable.dtype == np.float32 else np.float64)
        meaning = str(variable.attrs.get("standard_name"))
        chunks = variable.encoding.get("preferred_chunks", {})
        return cls(
            str(variable.name),
            dims,
            Grid(**found.arguments(dims, domain)),
            Scratch(path, shape, dtype),
            found,
            "eastward" in meaning or "northward" in meaning,
            (variable.dims, tuple(int(chunks.get(dim, 1)) for dim in variable.dims)),
        )

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension, in the scratch file's order."""
        return dict(zip(self.dims, self.scratch.shape, strict=True))

    @property
    def height_unit(self) -> str | None:
        """That of its levels, if they have one."""
        return getattr(self.coordinates.vertical, "attrs", {}).get("units")

    @property
    def heights(self) -> np.ndarray:
        """Its levels, or one NaN."""
        return np.ravel(self.grid.coords.get(self.grid.vertical or "", np.nan))

    @property
    def in_columns(self) -> Scratch:
        """Its scratch file as `(any other axes, levels, columns)`."""
        levels, size = len(self.heights), math.prod(self.grid.shape)
        shape = math.prod(self.scratch.shape) // size, levels, size // levels
        return self.scratch._replace(shape=shape)

    def slabs(self, most: int) -> Iterator[tuple[dict[str, slice], Box]]:
        """Parts that a file reads well: by dimension, and as a box of the scratch file."""
        dims, unit = self.tiling
        for box in boxes([self.sizes[dim] for dim in dims], unit, most):
            named = dict(zip(dims, box, strict=True))
            yield named, tuple(named[dim] for dim in self.dims)


def _holds_floats(variable: Any) -> bool:
    return variable.dtype.kind == "f" and (
        stored_dtype(variable).kind == "f" or is_packed(variable)
    )


def gridded(dataset: Any) -> list[str]:
    """The variables of floats that have the fullest kind of horizontal coordinates."""
    dataset, ranks = with_coordinates(dataset), {}
    for name, variable in dataset.data_vars.items():
        if _holds_floats(variable) and (found := coordinates_of(variable)):
            ranks[str(name)] = found.is_on_sphere, len(found.horizontal)
    return [name for name, rank in ranks.items() if rank == max(ranks.values())]


def find_fields(
    dataset: Any, names: Sequence[str], domain: AbstractDomain | None, folder: Path
) -> list[Field]:
    """These variables of one member, with their scratch files in the folder."""
    dataset, fields = with_coordinates(dataset), []
    for index, name in enumerate(names):
        variable = dataset[name]
        if not _holds_floats(variable):
            raise ValueError(
                f"{name!r} is stored as {stored_dtype(variable)}, but only floats and "
                "packed numbers can be analysed."
            )
        if (found := coordinates_of(variable)) is None:
            raise ValueError(
                f"{name!r} has the dimensions {variable.dims}, and no horizontal "
                'coordinates. Give them CF attributes, such as units = "degrees_north".'
            )
        (path := folder / f"{index}.scratch").touch()
        fields.append(Field.of(variable, found, domain, path))
    if len({(x.grid.domain, len(x.grid.horizontal)) for x in fields}) > 1:
        axes = {x.name: x.grid.horizontal for x in fields}
        raise ValueError(
            f"The variables have the coordinates {axes}, but need one kind, so that there "
            "are distances between them. Leave some out of variables."
        )
    if fields[0].coordinates.is_on_sphere and not isinstance(fields[0].grid.domain, Sphere):
        warn(
            "The members are on latitude and longitude, which wrap by themselves. With a "
            "period or domain, distances are in degrees and not in kilometres."
        )
    return fields
