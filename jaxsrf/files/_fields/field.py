"""The variables of a member that lie on a grid, on disk, and in chunks of sites."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from ..._base.inputs import warn
from ..._observations.conventions import Coordinates, coordinates_of, with_coordinates
from ..._observations.domains import AbstractDomain, Sphere
from ..._observations.grid import Grid
from ..._parts.search import Places
from .._netcdf import is_packed, stored_dtype

Box: TypeAlias = tuple[slice, ...]


class Scratch(NamedTuple):
    """Arrays of one shape in numbered slots, such as a field of each member.

    Several threads may write apart. It is not mapped, since mapped pages count as memory.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def _runs(self, slot: int, box: Box) -> tuple[list[int], int]:
        """Where each unbroken stretch of the box starts, in bytes, and its entries."""
        cut = [i for i, x in enumerate(box) if x.stop - x.start < self.shape[i]]
        last = max(cut, default=0)
        starts = np.array([slot])
        for axis, size in enumerate(self.shape):
            own = np.arange(box[axis].start, box[axis].stop)
            starts = np.add.outer(starts * size, own if axis < last else own[:1]).ravel()
        length = math.prod(x.stop - x.start for x in box[last:])
        return (starts * self.dtype.itemsize).tolist(), length

    def read(self, slots: Sequence[int], box: Box) -> np.ndarray:
        """The box in each of these slots."""
        values = np.empty((len(slots), *(x.stop - x.start for x in box)), self.dtype)
        with self.path.open("rb") as file:
            for slot, own in zip(slots, values, strict=True):
                starts, length = self._runs(slot, box)
                for start, run in zip(starts, own.reshape(-1, length), strict=True):
                    file.seek(start)
                    if file.readinto(run.data) != run.nbytes:
                        raise OSError(f"{self.path} is cut short.")
        return values

    def write(self, slots: Sequence[int], box: Box, values: np.ndarray) -> None:
        """Replace the box in each of these slots."""
        with self.path.open("r+b") as file:
            for slot, own in zip(slots, values, strict=True):
                starts, length = self._runs(slot, box)
                runs = np.ascontiguousarray(own, self.dtype).reshape(-1, length)
                for start, run in zip(starts, runs, strict=True):
                    file.seek(start)
                    file.write(run.data)

    def take(self, slot: int, entries: np.ndarray, most: int) -> np.ndarray:
        """These rising entries of the flattened array, read so many at a time."""
        flat = self._replace(shape=(math.prod(self.shape),))
        parts = np.split(entries, np.flatnonzero(np.diff(entries // most)) + 1)
        return np.concatenate(
            [flat.read([slot], (slice(x[0], x[-1] + 1),))[0, x - x[0]] for x in parts]
        )


def boxes(shape: Sequence[int], unit: Sequence[int], most: int) -> Iterator[Box]:
    """Tile an array with boxes of whole units, of at most `most` entries if a unit fits."""
    sides = list(map(min, unit, shape))
    for axis in reversed(range(len(shape))):
        sides[axis] = min(shape[axis], sides[axis] * max(1, most // math.prod(sides)))
    return itertools.product(
        *(
            [slice(start, min(start + side, size)) for start in range(0, size, side)]
            for size, side in zip(shape, sides, strict=True)
        )
    )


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


class Layer(NamedTuple):
    """The levels of some fields that lie on one horizontal grid, and at one height.

    With no vertical localization, that is all their levels, and the height is None.
    """

    grid: Grid
    height: float | None
    parts: dict[str, tuple[Scratch, slice]]

    @property
    def rows(self) -> dict[str, int]:
        """How many variables each field has at a site."""
        return {k: x.shape[0] * (z.stop - z.start) for k, (x, z) in self.parts.items()}

    @property
    def sites(self) -> int:
        """The number of its columns."""
        return next(iter(self.parts.values()))[0].shape[-1]

    def places(self, columns: slice) -> Places:
        """Those of some sites."""
        coords = self.grid.places(np.arange(columns.start, columns.stop))[:, :-1]
        heights = None if self.height is None else np.full(len(coords), self.height)
        return Places(self.grid.domain.embed(coords, "The grid"), heights)

    def _boxes(self, columns: slice) -> Iterator[tuple[Scratch, Box]]:
        return ((x, (slice(0, x.shape[0]), z, columns)) for x, z in self.parts.values())

    def read(self, slots: list[int], columns: slice) -> np.ndarray:
        """`(slots, rows, sites)` in float64."""
        shape = len(slots), -1, columns.stop - columns.start
        parts = [x.read(slots, box).reshape(shape) for x, box in self._boxes(columns)]
        return np.concatenate(parts, axis=1, dtype=np.float64)

    def write(self, slots: list[int], columns: slice, values: np.ndarray) -> None:
        """Undo `read`."""
        parts = np.split(values, np.cumsum(list(self.rows.values()))[:-1], axis=1)
        for (scratch, box), part in zip(self._boxes(columns), parts, strict=True):
            scratch.write(slots, box, part)

    def chunks(self, slots: int, most: int) -> list[slice]:
        """Runs of sites that have about `most` values over so many slots."""
        step = max(1, most // (slots * sum(self.rows.values())))
        return [slice(i, min(i + step, self.sites)) for i in range(0, self.sites, step)]


def heights_in_one_unit(fields: list[Field]) -> dict[str, np.ndarray]:
    """Each field's heights. One level in another unit, such as 2 m among hPa, is NaN."""
    of_levels = {x.name: x.height_unit for x in fields if len(x.heights) > 1}
    if len(set(of_levels.values())) != 1:
        raise ValueError(
            "vertical_half_width needs levels, all in one unit, but the variables have "
            f"{of_levels or 'none'}."
        )
    return {
        x.name: x.heights if x.height_unit in of_levels.values() else np.array([np.nan])
        for x in fields
    }


def layers_of(fields: list[Field], heights: dict[str, np.ndarray] | None) -> list[Layer]:
    """The layers, each with its fields in the order of their names, as in a pytree."""
    layers: dict[tuple[object, ...], Layer] = {}
    for field in sorted(fields, key=lambda field: field.name):
        spanned = {dim for x in field.coordinates.horizontal for dim in x.dims}
        across = field.grid.horizontal, field.dims[-len(spanned) :]
        levels: list[tuple[float | None, slice]] = [(None, slice(0, len(field.heights)))]
        if heights is not None:
            levels = [
                (z, slice(i, i + 1)) for i, z in enumerate(heights[field.name].tolist())
            ]
        for height, own in levels:
            layer = layers.setdefault((across, repr(height)), Layer(field.grid, height, {}))
            layer.parts[field.name] = field.in_columns, own
    return list(layers.values())
