"""Where the members are: a Dataset, files or folders; and the parts that each opens as."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..._base.atomic import as_path
from ..._base.inputs import import_extra
from .._netcdf import is_netcdf, open_groups
from .places import with_grid
from .times import Moment, moments_of, pick

_MEMBER_DIMS = "member", "members", "realization", "ensemble", "ens", "number", "member_id"


class Part(NamedTuple):
    """One group of one file.

    Attributes:
        whole: the group as it is.
        dataset: the same at one time, with what its parents and the grid add.
        picked: the slice that picks that time.
        no_time: why no one time could be picked, if so.
    """

    file: Path | None
    group: str
    whole: Any
    dataset: Any
    picked: dict[str, slice]
    no_time: str | None

    def variable(self, key: str) -> Any:
        """A `Variable`, at the time that was picked."""
        variable = self.dataset.variables[key]
        if self.no_time and set(self.picked) & set(variable.dims):
            raise ValueError(self.no_time)
        return variable


class Address(NamedTuple):
    """Where a variable is. `tile` counts the member's earlier files that have it too."""

    group: str
    key: str
    tile: int = 0

    @property
    def name(self) -> str:
        """What users call it."""
        return self.group + self.key

    def part_in(self, parts: list[Part]) -> Part | None:
        """The part of a member that holds it."""
        own = [
            x for x in parts if x.group == self.group and self.key in x.dataset.variables
        ]
        return own[self.tile] if self.tile < len(own) else None


def files_in(origin: Path) -> list[Path]:
    """A member's file, or all that are in its folder and not hidden."""
    if not origin.is_dir():
        return [origin]
    found = [x for x in origin.rglob("*") if x.is_file()]
    return sorted(x for x in found if "/." not in "/" + x.relative_to(origin).as_posix())


class Source(NamedTuple):
    """A Dataset, file or folder that holds one member or, along `dim`, them all."""

    origin: Any
    dim: str | None
    slots: range

    @property
    def name(self) -> str:
        """For messages."""
        return str(self.origin) if isinstance(self.origin, Path) else "the Dataset"

    @contextlib.contextmanager
    def groups(self) -> Iterator[list[tuple[Path | None, dict[str, Any]]]]:
        """Each file with its groups, whose values are read on demand."""
        if not isinstance(self.origin, Path):
            yield [(None, {"": self.origin})]
            return
        if not self.origin.exists():
            raise ValueError(f"{self.origin} is missing.")
        paths = [
            x
            for x in files_in(self.origin)
            if x == self.origin or x.suffix == ".nc" or is_netcdf(x)
        ]
        if not paths:
            raise ValueError(f"{self.origin} holds no NetCDF file.")
        with contextlib.ExitStack() as stack:
            yield [(path, stack.enter_context(open_groups(path))) for path in paths]

    @contextlib.contextmanager
    def open(self, time: Moment | None, grid: Any) -> Iterator[list[Part]]:
        """Its parts at this time, with the places of this grid."""
        with self.groups() as files:
            yield [
                self._part(path, name, groups, time, grid)
                for path, groups in files
                for name in groups
                if groups[name].data_vars
            ]

    def _part(
        self, path: Path | None, group: str, groups: Any, time: Moment | None, grid: Any
    ) -> Part:
        dataset, picked, no_time = groups[group], {}, None
        for parent in sorted(groups, key=len, reverse=True):
            if group.startswith(parent) and parent != group:
                dataset = _inheriting(dataset, groups[parent])
        # FVCOM names a table of levels after one of its dimensions.
        tables = [k for k in dataset.dims if k in dataset and dataset.variables[k].ndim > 1]
        dataset = dataset.rename_vars({name: f"{name} values" for name in tables})
        dim, moments = moments_of(self.member(dataset, self.slots[0]))
        if dim is not None and len(moments) > 1:
            try:
                index = pick(moments, time, str(path or self.name), dim)
            except ValueError as error:
                index, no_time = 0, str(error)
            picked = {dim: slice(index, index + 1)}
        dataset = dataset.isel(picked)
        if grid is not None:
            dataset = with_grid(dataset, grid, self.dim)
        return Part(path, group, groups[group], dataset, picked, no_time)

    def member(self, data: Any, slot: int) -> Any:
        """One member's share of a Dataset or a Variable."""
        return data.isel({self.dim: slot}) if self.dim in data.dims else data


def _inheriting(group: Any, parent: Any) -> Any:
    """A group sees its parent's variables, unless it has their names or dimensions anew."""
    seen = {
        name: x
        for name, x in parent.variables.items()
        if name not in group.variables
        and all(group.sizes.get(dim, size) == size for dim, size in x.sizes.items())
    }
    return group.assign(seen).set_coords([name for name in seen if name in parent.coords])


class Member(NamedTuple):
    """One member of a source, and its slot in the scratch files."""

    slot: int
    name: str
    source: Source


def list_members(ensemble: Any, member_dim: str | None) -> list[Member]:
    """From a Dataset, one file of all the members, or a file or a folder for each."""
    xarray = import_extra("xarray", "files")
    if isinstance(ensemble, xarray.Dataset):
        decoded = xarray.decode_cf(ensemble, decode_times=False, decode_timedelta=False)
        return _along(decoded, member_dim)
    if not isinstance(ensemble, str | os.PathLike | Sequence | Iterator):
        raise TypeError(
            "ensemble must be an xarray Dataset or the paths of NetCDF files, but is a "
            f"{type(ensemble).__name__}."
        )
    listed = [ensemble] if isinstance(ensemble, str | os.PathLike) else ensemble
    paths = list(map(as_path, listed))
    if len(paths) == 1:
        return _along(paths[0], member_dim)
    if not paths or member_dim is not None:
        raise ValueError(
            f"ensemble has {len(paths)} files, but needs one for each member, or with "
            "member_dim one for all."
        )
    return [
        Member(i, str(path), Source(path, None, range(i, i + 1)))
        for i, path in enumerate(paths)
    ]


def _along(origin: Any, dim: str | None) -> list[Member]:
    source = Source(origin, None, range(1))
    with source.groups() as files:
        sizes = {k: n for _, own in files for x in own.values() for k, n in x.sizes.items()}
    found = [x for x in sizes if (x == dim if dim else x.lower() in _MEMBER_DIMS)]
    if len(found) != 1:
        raise ValueError(
            f"{source.name} must hold all the members, but has the dimensions "
            f"{', '.join(sizes)}. Name theirs as member_dim, or give a file or a folder "
            "for each."
        )
    source = Source(origin, found[0], range(sizes[found[0]]))
    return [Member(i, f"{found[0]} {i} of {source.name}", source) for i in source.slots]
