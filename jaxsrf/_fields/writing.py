"""Put the analysis back into the members, and publish the outputs together."""

import contextlib
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._inputs.extras import import_extra
from .._inputs.warning import warn
from ..files._atomic import check_writable, flush, only_writer
from ..files._packing import is_packed, packed
from .field import Field
from .members import Member, read_slab

TABLE = "observations.csv"
_WORK = ".jaxsrf-partial-"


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
