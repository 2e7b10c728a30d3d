"""The variables of a member: where each lies, and which can be analysed."""

import fnmatch
import hashlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._observations.conventions import Coordinates, attribute, coordinates_of
from ..._observations.domains import AbstractDomain
from ..._observations.grid import Grid
from .._columns import as_names, find
from .._packing import is_packed, stored_dtype
from .places import with_places
from .scratch import Box, Scratch, boxes
from .sources import Address, Member, Part

_VECTOR = re.compile(
    r"^[uv](a|as|o|el|vel|wnd|10m?)? "
    r"|eastward|northward|zonal|meridional|\b[uv].(comp|wind)"
)
_WATER = re.compile(r"temp|sal[ti]|^(ss[ts]|[ts](os|oce|n|o)|thetao|s) ")
NO_PLACES, NO_FLOATS, MASK = "has no known places", "is not of floats", "is a mask"


class Field(NamedTuple):
    """One variable. In its scratch file, the levels and the horizontal axes come last.

    Attributes:
        grid: its horizontal places. Fields at the same places have the same object.
        entries: for each dimension before the levels, the coordinates along it by name.
        level_bounds: those of its levels' cells, if the file has them.
        tiling: its dimensions in the file, each with its length and that of a chunk.
    """

    address: Address
    attrs: dict[str, Any]
    dims: tuple[str, ...]
    grid: Grid
    scratch: Scratch
    coordinates: Coordinates
    entries: dict[str, dict[str, np.ndarray]]
    level_bounds: np.ndarray | None
    tiling: dict[str, tuple[int, int]]

    @property
    def name(self) -> str:
        """What users call it. Its tiles share that."""
        return self.address.name

    @property
    def described(self) -> str:
        """Its name and all that its attributes call it, in lower case."""
        names = "standard_name", "long_name", "description"
        return " ".join(
            [self.address.key, *(str(self.attrs.get(x, "")) for x in names)]
        ).lower()

    @property
    def is_vector(self) -> bool:
        """Whether it is a component that changes sign across a pole."""
        return bool(_VECTOR.search(self.described))

    @property
    def is_water(self) -> bool:
        """Whether it is a temperature or a salinity."""
        return bool(_WATER.search(self.described))

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension, in the scratch file's order."""
        return dict(zip(self.dims, self.scratch.shape, strict=True))

    @property
    def level_dim(self) -> str | None:
        """That of its levels."""
        return next(iter(getattr(self.coordinates.vertical, "dims", ())), None)

    @property
    def levels(self) -> int:
        """How many it has."""
        return self.sizes.get(self.level_dim or "", 1)

    @property
    def in_columns(self) -> Scratch:
        """Its scratch file as `(any other axes, levels, columns)`."""
        columns = math.prod(self.grid.shape)
        others = math.prod(self.scratch.shape) // (self.levels * columns)
        return self.scratch._replace(shape=(others, self.levels, columns))

    def slabs(self, most: int) -> Iterator[tuple[dict[str, slice], Box]]:
        """Parts that a file reads well: by dimension, and as a box of the scratch file."""
        shape, unit = zip(*self.tiling.values(), strict=True)
        for box in boxes(shape, unit, most):
            named = dict(zip(self.tiling, box, strict=True))
            yield named, tuple(named[dim] for dim in self.dims)


def holds_floats(variable: Any) -> bool:
    """Whether it is stored as floats or as packed numbers."""
    return variable.dtype.kind == "f" and (
        stored_dtype(variable).kind == "f" or is_packed(variable)
    )


class Catalogue:
    """The variables of one open member.

    Attributes:
        addresses: those of its own variables of data.
        datasets: each part, with every place that is known.
    """

    def __init__(
        self, member: Member, parts: list[Part], domain: AbstractDomain | None, work: Path
    ) -> None:
        self.member, self.parts, self._domain, self._work = member, parts, domain, work
        own = [member.source.member(part.dataset, member.slot) for part in parts]
        self.datasets = list(map(with_places, own))
        self.addresses = [
            self.address_of(number, str(key))
            for number, dataset in enumerate(self.datasets)
            for key in dataset.data_vars
            if key in parts[number].whole
        ]
        self._coordinates = {x: coordinates_of(self.variable(x)) for x in self.addresses}
        kinds = [self._kind(x) for x in self.addresses if holds_floats(self.variable(x))]
        if not (kind := max(kinds, default=())):
            raise ValueError(
                f"{member.name} has no variable of floats with horizontal coordinates. "
                'Name a file that has them as grid="mesh.nc", or give them CF '
                'attributes, such as units "degrees_north".'
            )
        self._fullest, self._fields, self._grids = (
            kind,
            dict[Address, Field](),
            dict[Any, Grid](),
        )

    def address_of(self, number: int, key: str) -> Address:
        """That of a variable of the part with this number."""
        group = self.parts[number].group
        earlier = [x for x in self.parts[:number] if x.group == group]
        return Address(group, key, sum(key in x.dataset.variables for x in earlier))

    def number_of(self, address: Address) -> int:
        """That of the part that holds a variable."""
        part = address.part_in(self.parts)
        return next(i for i, x in enumerate(self.parts) if x is part)

    def variable(self, address: Address) -> Any:
        """A DataArray, whose values are read on demand."""
        return self.datasets[self.number_of(address)][address.key]

    def _kind(self, address: Address) -> tuple[int, ...]:
        if address not in self._coordinates:
            self._coordinates[address] = coordinates_of(self.variable(address))
        found = self._coordinates[address]
        return (found.is_on_sphere, len(found.horizontal)) if found else ()

    def why_not_field(self, address: Address) -> str | None:
        """What keeps a variable from being analysed, if anything."""
        if self._kind(address) != self._fullest:
            return NO_PLACES
        if not holds_floats(self.variable(address)):
            return NO_FLOATS
        return MASK if "mask" in address.key.lower() else None

    def full_name(self, name: str) -> str:
        """A variable in a group may go by its own name, if no other has that."""
        found = {x.name for x in self.addresses if x.key == name}
        return found.pop() if len(found) == 1 else name

    def named(self, wanted: Any, argument: str) -> list[Address]:
        """Those with these names, or that match patterns such as "diagnostics/*"."""
        known, names = list(dict.fromkeys(x.name for x in self.addresses)), []
        for name in as_names(
            wanted.split(",") if isinstance(wanted, str) else wanted, argument
        ):
            matches = [x for x in known if fnmatch.fnmatchcase(x, str(name))]
            names += matches or [
                known[i]
                for i in find(known, [self.full_name(name)], argument, self.member.name)
            ]
        return [
            x for name in dict.fromkeys(names) for x in self.addresses if x.name == name
        ]

    def field(self, address: Address) -> Field:
        """A variable as a field, with a scratch file."""
        if address not in self._fields:
            self._fields[address] = self._new_field(address)
        return self._fields[address]

    def _new_field(self, address: Address) -> Field:
        variable, number = self.variable(address), self.number_of(address)
        if (reason := self.why_not_field(address)) == NO_FLOATS or not holds_floats(
            variable
        ):
            raise ValueError(
                f"{address.name!r} is stored as {stored_dtype(variable)}, but only floats "
                "and packed numbers can be analysed."
            )
        if reason == NO_PLACES or (found := self._coordinates[address]) is None:
            raise ValueError(
                f"{address.name!r} has the dimensions {variable.dims}, and no known "
                'places. Name a file that has them as grid="mesh.nc".'
            )
        last = [
            *getattr(found.vertical, "dims", ()),
            *(x for x in variable.dims if x in found.dims),
        ]
        dims = (*(dim for dim in variable.dims if dim not in last), *last)
        entries = {
            dim: {dim: variable[dim].values}
            | {k: x.values for k, x in variable.coords.items() if x.dims == (dim,)}
            for dim in found.others
        }
        bounds = None
        if found.vertical is not None:
            found = found._replace(vertical=found.vertical.compute())
            bounds = self.datasets[number].variables.get(
                attribute(found.vertical, "bounds")
            )
        stored = self.parts[number].variable(address.key)
        chunks = stored.encoding.get("preferred_chunks", {})
        (path := self._work / f"{len(self._fields)}.scratch").touch()
        dtype = np.dtype(np.float32 if variable.dtype == np.float32 else np.float64)
        return Field(
            address, variable.attrs, dims, self._grid(number, found, dims),
            Scratch(path, tuple(variable.sizes[dim] for dim in dims), dtype), found,
            entries, None if bounds is None else bounds.values,
            {dim: (n, int(chunks.get(dim, 1))) for dim, n in stored.sizes.items()},
        )  # fmt: skip

    def _grid(self, number: int, found: Coordinates, dims: tuple[str, ...]) -> Grid:
        by_name = (
            number,
            *(x.name for x in found.horizontal),
            *(x for x in dims if x in found.dims),
        )
        if by_name not in self._grids:
            grid = Grid(**found._replace(vertical=None).arguments(dims, self._domain))
            by_value = tuple(
                (grid.horizontal.index(k), x.shape, hashlib.sha256(x.tobytes()).digest())
                for k, x in grid.coords.items()
            )
            self._grids[by_name] = self._grids.setdefault(by_value, grid)
        return self._grids[by_name]
