"""The output folder, in which only what an analysis wrote is ever replaced."""

import contextlib
import json
import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._base.atomic import atomic_path, check_version, check_writable, flush, only_writer
from ..._base.inputs import warn
from .sources import files_in

TABLE = "observations.csv"
_WORK = ".jaxsrf-partial-"
_RECORD, _RECORD_VERSION = ".jaxsrf-outputs.json", 1


def destinations(origins: list[Path], output: Path, others: list[Path]) -> dict[Path, Path]:
    """Where each member goes, once it is known that nothing else is in the way.

    Members of one name keep the folders that tell them apart.
    """
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"output is {output}, which is a file, and not a folder.")
    whole = [Path(os.path.abspath(path)) for path in origins]  # noqa: PTH100, as links stay
    is_named = len({path.name for path in whole}) == len(whole)
    root = Path(os.path.commonpath([path.parent for path in whole]))
    targets = [output / (x.name if is_named else x.relative_to(root)) for x in whole]
    inputs = [path.resolve() for path in (*origins, *others)]
    for target, count in Counter([*targets, output / TABLE]).items():
        if count > 1:
            raise ValueError(
                f"{count} outputs would be named {target}. Give each member once."
            )
        if any(target.resolve().is_relative_to(path) for path in inputs):
            raise ValueError(
                f"output would overwrite {target}, which is an input. Name another folder."
            )
    return dict(zip(origins, targets, strict=True))


def files_of(targets: dict[Path, Path]) -> list[Path]:
    """The files that these members are written as. A missing one has those of before."""
    pairs = [(origin if origin.exists() else to, to) for origin, to in targets.items()]
    return [to / x.relative_to(own) for own, to in pairs for x in files_in(own)]


def _stamp(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns]


def _recorded(output: Path) -> dict[str, list[int]]:
    """The files that analyses wrote here, and that are still as they were written."""
    if not (path := output / _RECORD).exists():
        return {}
    try:
        record: Any = json.loads(path.read_bytes())
        version, files = record["format_version"], record["files"]
    except (ValueError, LookupError, TypeError):
        raise ValueError(f"{path} is damaged. Name another folder as output.") from None
    check_version(path, version, _RECORD_VERSION)
    return {
        name: stamp
        for name, *stamp in files
        if (output / name).is_file() and _stamp(output / name) == stamp
    }


def check_replaceable(output: Path, files: list[Path]) -> dict[str, list[int]]:
    """Raise if any of these exists, and is not as an analysis left it."""
    ours = _recorded(output)
    for path in files:
        if os.path.lexists(path) and path.relative_to(output).as_posix() not in ours:
            raise FileExistsError(
                f"output would overwrite {path}, which is not on record as an analysis's, "
                "or has changed since. Move it, or name another folder."
            )
    return ours


@contextlib.contextmanager
def work_folder(output: Path | None) -> Iterator[Path]:
    """A hidden folder in the output's, which a later job clears if this one is killed."""
    with contextlib.ExitStack() as stack:
        if output is not None:
            output.mkdir(parents=True, exist_ok=True)
            stack.enter_context(only_writer(output / TABLE))
            for stale in output.glob(f"{_WORK}*"):
                shutil.rmtree(stale, ignore_errors=True)
        work = Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix=_WORK, dir=output))
        )
        try:
            yield work
        except OSError as error:
            if not error.errno or (
                error.filename and _WORK not in f"{error.filename}{error.filename2}"
            ):
                raise
            problem = (
                f"Cannot work in this folder ({error.strerror}). No member is at fault"
            )
            raise OSError(
                error.errno, problem + ", and nothing has changed", str(work.parent)
            ) from error


def publish(output: Path, staged: dict[Path, Path | None], work: Path) -> None:
    """Move files to their targets in order. Old ones go first, so the two never mix.

    A target with no file is only removed.
    """
    ours = check_replaceable(output, list(staged))
    new = {target: path for target, path in staged.items() if path is not None}
    files = [[name, *stamp] for name, stamp in ours.items()]
    for target, path in new.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        check_writable(target)
        flush(path)
        files.append([target.relative_to(output).as_posix(), *_stamp(path)])
    with atomic_path(output / _RECORD) as temporary:
        temporary.write_text(
            json.dumps({"format_version": _RECORD_VERSION, "files": files})
        )
    moves = [(x, work / f"{i}.old") for i, x in enumerate(reversed(staged)) if x.exists()]
    with contextlib.ExitStack() as undo:
        for start, end in moves + [(path, target) for target, path in new.items()]:
            start.replace(end)
            undo.callback(end.replace, start)
        undo.pop_all()
    if earlier := [name for name in ours if output / name not in staged]:
        more = f" and {len(earlier) - 3} more" * (len(earlier) > 3)
        warn(
            f"{output} also holds {', '.join(earlier[:3])}{more}, from an earlier analysis."
        )
