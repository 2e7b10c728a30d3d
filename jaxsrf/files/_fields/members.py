"""The members of an ensemble: reading them, and writing their analysis back."""

import contextlib
import hashlib
import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.atomic import as_path, check_writable, flush, only_writer
from ..._base.inputs import import_extra, warn
from ..._observations.conventions import with_coordinates
from .._netcdf import is_packed, open_netcdf, packed, valid_values
from .field import Field

_MEMBER_DIMS = "member", "members", "realization", "ensemble", "ens", "number", "member_id"
TABLE = "observations.csv"
_WORK = ".jaxsrf-partial-"


class Member(NamedTuple):
    """A path or a Dataset, and the member's place in it if it holds several."""

    slot: int
    name: str
    source: Any
    place: dict[str, int]

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        """The member as a Dataset, whose values are read on demand."""
        if not isinstance(self.source, Path):
            yield self.source.isel(self.place)
            return
        if not self.source.is_file():
            raise ValueError(f"{self.source} is missing.")
        with open_netcdf(self.source) as dataset:
            yield dataset.isel(self.place)


def list_members(ensemble: Any, member_dim: str | None) -> list[Member]:
    """From a Dataset, one file of all the members, or a file for each."""
    xarray = import_extra("xarray", "files")
    if isinstance(ensemble, xarray.Dataset):
        decoded = xarray.decode_cf(ensemble, decode_times=False, decode_timedelta=False)
        return _along(decoded, decoded, "the Dataset", member_dim)
    if not isinstance(ensemble, str | os.PathLike | Sequence | Iterator):
        raise TypeError(
            "ensemble must be an xarray Dataset or the paths of NetCDF files, but is a "
            f"{type(ensemble).__name__}."
        )
    listed = [ensemble] if isinstance(ensemble, str | os.PathLike) else ensemble
    paths = list(map(as_path, listed))
    if len(paths) == 1:
        with Member(0, "", paths[0], {}).open() as dataset:
            return _along(dataset, paths[0], str(paths[0]), member_dim)
    if not paths or member_dim is not None:
        raise ValueError(
            f"ensemble has {len(paths)} files, but needs one for each member, or with "
            "member_dim one for all."
        )
    return [Member(slot, str(path), path, {}) for slot, path in enumerate(paths)]


def _along(dataset: Any, source: Any, name: str, dim: str | None) -> list[Member]:
    found = [x for x in dataset.dims if (x == dim if dim else x.lower() in _MEMBER_DIMS)]
    if len(found) != 1:
        raise ValueError(
            f"{name} must hold all the members, but has the dimensions "
            f"{', '.join(dataset.dims)}. Name theirs as member_dim, or give a file for "
            f"each."
        )
    return [
        Member(i, f"{found[0]} {i} of {name}", source, {found[0]: i})
        for i in range(dataset.sizes[found[0]])
    ]


class Roll:
    """The members that are still sound, and why each of the others was left out."""

    def __init__(self, members: list[Member], skip_damaged: bool) -> None:
        self.members, self.left_out = members, dict[str, str]()
        self._skip_damaged = skip_damaged

    def inspect(self, look: Callable[[Member], Any]) -> list[Any]:
        """What `look` finds in each member. One in which it raises is damaged."""
        found, reasons = [], {}
        for member in self.members:
            try:
                found.append(look(member))
            except ValueError as error:
                reasons[member.name] = str(error)
        self.leave_out(reasons)
        return found

    def leave_out(self, reasons: dict[str, str]) -> None:
        """Drop these members if that was asked for, and otherwise raise."""
        self.members = [x for x in self.members if x.name not in reasons]
        self.left_out |= reasons
        listed = " ".join(list(reasons.values())[:5])
        listed += f" So are {len(reasons) - 5} more." * (len(reasons) > 5)
        if len(self.members) < 2:
            raise ValueError(
                f"A spread needs 2 sound members, but there are {len(self.members)}. "
                f"{listed}"
            )
        if reasons and not self._skip_damaged:
            raise ValueError(f"{listed} To go on without, pass skip_damaged=True.")
        for reason in reasons.values():
            warn(f"{reason} It is left out.")

    def typical(self) -> Member:
        """The first member that has the commonest variables and shapes."""

        def outline(member: Member) -> Any:
            with member.open() as dataset:
                return frozenset((k, x.dims, x.shape) for k, x in dataset.variables.items())

        outlines = self.inspect(outline)
        return self.members[outlines.index(Counter(outlines).most_common(1)[0][0])]

    def load(self, fields: list[Field], most: int, tick: Callable[[], None]) -> None:
        """Copy each member to the scratch files. Its mask and grid must be the others'."""

        times: dict[str, str] = {}

        def copied(member: Member) -> dict[str, bytes]:
            with member.open() as dataset:
                dataset = with_coordinates(dataset)
                digests = [_copy(dataset, field, member, most) for field in fields]
                times[member.name] = _time(dataset)
            tick()
            return {what: digest for each in digests for what, digest in each.items()}

        found, reasons = self.inspect(copied), {}
        for what in found[0]:
            usual = Counter(digests[what] for digests in found).most_common(1)[0][0]
            for member, digests in zip(self.members, found, strict=True):
                if digests[what] != usual:
                    reasons[member.name] = (
                        f"{member.name} differs from the others in {what}."
                    )
        self.leave_out(reasons)
        # Members from many dates are a climatology, but a few from another date are stale.
        ((time, count),) = Counter(times[x.name] for x in self.members).most_common(1)
        if count > len(self.members) / 2:
            for name in (x.name for x in self.members if times[x.name] != time):
                warn(f"{name} has the time {times[name]}, but most members have {time}.")


def _time(dataset: Any) -> str:
    found = [x for x in dataset.variables.values() if x.size == 1]
    return ", ".join(
        f"{x.values.item()} {x.attrs.get('units', '')}".strip()
        for x in found
        if x.dims == ("time",) or " since " in str(x.attrs.get("units"))
    )


def read_slab(dataset: Any, field: Field, slab: dict[str, slice]) -> np.ndarray:
    """Part of a field as its scratch file holds it, with NaN where it is masked."""
    part = dataset.variables[field.name].isel(slab)
    values = valid_values(part).astype(field.scratch.dtype, copy=False)
    return values.transpose(part.get_axis_num(field.dims))


def _copy(dataset: Any, field: Field, member: Member, most: int) -> dict[str, bytes]:
    """Digests of what all members share."""
    expected = [(dim, field.sizes[dim]) for dim in field.tiling[0]]
    if not {field.name, *field.grid.coords} <= {*dataset.variables, *dataset.dims}:
        raise ValueError(f"{member.name} lacks {field.name!r} or its coordinates.")
    if (own := list(dataset[field.name].sizes.items())) != expected:
        raise ValueError(
            f"{member.name} has {field.name!r} in the shape {dict(own)}, but the others "
            f"have {dict(expected)}."
        )
    mask = hashlib.sha256()
    for slab, box in field.slabs(most):
        values = read_slab(dataset, field, slab)
        if np.isinf(values).any():
            raise ValueError(f"{member.name} has infinite values of {field.name!r}.")
        mask.update(np.packbits(np.isnan(values)).tobytes())
        field.scratch.write([member.slot], box, values[None])
    return {
        f"where {field.name!r} is masked or NaN": mask.digest(),
        f"the units of {field.name!r}": str(
            dataset[field.name].attrs.get("units")
        ).encode(),
    } | {
        f"the values of {name!r}": hashlib.sha256(
            np.asarray(dataset[name], np.float32).tobytes()
        ).digest()
        for name in field.grid.coords
    }


def destinations(
    members: list[Member], output: Path, others: list[Path]
) -> dict[Path, Path]:
    """Where each member file goes, once it is known that no input is in the way."""
    sources = [member.source for member in members if not any(member.place.values())]
    targets = [output / path.name for path in sources]
    inputs = [path.resolve() for path in (*sources, *others)]
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"output is {output}, which is a file, and not a folder.")
    for target, count in Counter([*targets, output / TABLE]).items():
        if count > 1:
            raise ValueError(
                f"{count} outputs would be named {target}, since each member keeps its "
                f"name. Give each member's file, or a link to it, a name of its own."
            )
        if target.resolve() in inputs:
            raise ValueError(
                f"output would overwrite {target}, which is an input. Name another folder."
            )
    return dict(zip(sources, targets, strict=True))


@contextlib.contextmanager
def work_folder(output: Path | None) -> Iterator[Path]:
    """A hidden folder in the output's, which a later job clears if this one is killed."""
    with contextlib.ExitStack() as stack:
        if output is not None:
            output.mkdir(parents=True, exist_ok=True)
            stack.enter_context(only_writer(output / TABLE))
            for stale in output.glob(f"{_WORK}*"):
                shutil.rmtree(stale, ignore_errors=True)
        yield Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix=_WORK, dir=output))
        )


def publish(staged: dict[Path, Path | None], work: Path) -> None:
    """Move files to their targets in order. Old ones go first, so the two never mix."""
    for target, path in staged.items():
        check_writable(target)
        if path is not None:
            flush(path)
    for number, target in enumerate(reversed(staged)):
        if target.exists():
            target.replace(work / f"{number}.old")
    for target, path in staged.items():
        if path is not None:
            path.replace(target)


def _changes(
    member: Member, fields: list[Field], most: int
) -> Iterator[tuple[Any, dict[str, Any], np.ndarray, np.ndarray, np.ndarray]]:
    """For each slab: its variable and index, where it changed, and the new and old."""
    with member.open() as dataset:
        for field in fields:
            variable, order = dataset[field.name], [*map(field.dims.index, field.tiling[0])]
            for slab, box in field.slabs(most):
                old = read_slab(dataset, field, slab).transpose(order)
                new = field.scratch.read([member.slot], box)[0].transpose(order)
                if (changed := (new != old) & ~np.isnan(old)).any():
                    yield variable, slab | member.place, changed, new[changed], old[changed]


def write_member(
    member: Member, fields: list[Field], copy: Path, most: int
) -> Counter[str]:
    """Change a copy of its file. Returns how many values each variable could not hold."""
    cut: Counter[str] = Counter()
    if not copy.exists():
        shutil.copyfile(member.source, copy)
    try:
        with import_extra("netCDF4", "files").Dataset(copy, "r+") as file:
            file.set_auto_maskandscale(False)
            for variable, index, changed, new, old in _changes(member, fields, most):
                stored = file[variable.name]
                where = tuple(index[dim] for dim in stored.dimensions)
                raw = stored[where]
                raw[changed], count = packed(variable, new, old)
                stored[where] = raw
                cut[variable.name] += count
    except RuntimeError as error:  # as netCDF4 reports a full disk
        raise OSError(f"Cannot write the analysis of {member.name} ({error}).") from None
    return +cut


def updated_dataset(members: list[Member], fields: list[Field], most: int) -> Any:
    """A copy of the members' Dataset that holds the analysis, and only these members."""
    dataset, (dim,) = members[0].source.copy(), members[0].place
    for field in fields:
        dataset[field.name] = dataset[field.name].copy(data=np.array(dataset[field.name]))
    unfit = set()
    for member in members:
        for variable, index, changed, new, old in _changes(member, fields, most):
            if is_packed(variable) and packed(variable, new, old)[1]:
                unfit.add(variable.name)
            whole = dataset[variable.name]
            whole.values[tuple(index[name] for name in whole.dims)][changed] = new
    for name in sorted(unfit):
        warn(
            f"The analysis of {name!r} no longer fits its packing. Clear its encoding "
            "before you save it."
        )
    kept = [member.slot for member in members]
    return dataset if len(kept) == dataset.sizes[dim] else dataset.isel({dim: kept})
