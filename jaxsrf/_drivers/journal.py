"""The one way to resume: a locked checkpoint, which only the job that made it takes up."""

import contextlib
import functools
import importlib.metadata
import sys
import time
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.atomic import PathLike, check_writable, only_writer
from .._base.compiling import is_traced
from .._base.digests import digest
from .._base.inputs import warn
from .._base.platforms import accelerator_bytes
from .archive import (
    FORMAT_VERSION,
    count_arrays,
    decode,
    encode,
    read_archive,
    write_archive,
)
from .batches import SECONDS_AT_RISK
from .migrations import stored_inputs

_SMALL_BYTES = 2**23  # a larger file is written only as time passes
_CODE = (
    "the code (of the model, observe, a statistic, a part of the filter or tune's options)"
)
_TRACED = (
    "Writing checkpoints needs values, but the inputs are traced. Under jit, vmap or grad, "
    "use run_filter or monte_carlo."
)
_ADVICE = "Delete it to start again, or choose another path."


class Inputs(NamedTuple):
    """All that decides a job's results.

    Attributes:
        given: its arguments, checked and cast, by the words that an error uses for them.
        program: its traced computation, which shows what users' functions do.
        older: gives the digests that a file of version 1 or 2 would have of the arguments.
    """

    given: dict[str, Any]
    program: Any
    older: Callable[[dict[str, Any]], dict[str, str]]

    def fingerprint(self) -> dict[str, Any]:
        """What a checkpoint keeps of them."""
        digests = {name: digest(value) for name, value in self.given.items()}
        if None in digests.values() or is_traced(()):
            raise TypeError(_TRACED)
        return {
            "version": FORMAT_VERSION,
            "digests": digests,
            "program": [_libraries(), digest(self.program)],
            "source": [sys.implementation.cache_tag, digest(self.given, code=True)],
        }

    def changes(self, stored: dict[str, Any]) -> tuple[list[str], bool]:
        """Those that differ from a stored fingerprint, and whether code could be compared.

        A trace is comparable under the same libraries, and bytecode under the same Python.
        """
        own, kinds = self.fingerprint(), []
        if stored["version"] < FORMAT_VERSION:
            digests = self.older(stored)
        else:
            digests = own["digests"]
            kinds = [x for x in ("program", "source") if stored[x][0] == own[x][0]][:1]
        changed = [name for name, x in digests.items() if stored["digests"].get(name) != x]
        return changed + [_CODE for x in kinds if stored[x] != own[x]], bool(kinds)

    def check(self, stored: dict[str, Any], path: PathLike, label: str = "") -> None:
        """Raise unless a stored fingerprint is theirs."""
        changed, is_code_known = self.changes(stored)
        if changed:  # other numbers often mean other code too, so only the first is named
            cell = f", in the cell {label}," * bool(label)
            raise ValueError(
                f"{path} was made with other inputs: {changed[0]}{cell} has changed. "
                + _ADVICE
            )
        if not is_code_known:
            warn(
                f"{path} was made with another version of jaxsrf or JAX. Its numbers are "
                f"this job's, which goes on, but an edit to {_CODE} could not be noticed."
            )


@functools.cache
def _libraries() -> str | None:
    """A digest of what shapes a traced computation, other than the user's own code."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = list(map(importlib.metadata.version, ("jax", "equinox", "diffrax", "optax")))
    python = sys.implementation.cache_tag
    return digest([python, versions, accelerator_bytes(), *map(Path.read_bytes, sources)])


class Snapshot(NamedTuple):
    """A job's work so far: its content, the labels that have begun, and any series."""

    content: Any
    labels: Sequence[str] = ("",)
    series: Any = None
    #: Further entries of the manifest.
    entries: Mapping[str, Any] = types.MappingProxyType({})


class Journal:
    """One job's checkpoint. With no path, it holds nothing and writes nothing."""

    def __init__(
        self, path: PathLike | None, job: str, manifest: dict[str, Any], load: Any = None
    ) -> None:
        self.path, self.manifest, self._job, self._load = path, manifest, job, load
        self._stored = stored_inputs(manifest)
        self._inputs = dict(self._stored)

    def check(self, label: str, inputs: Inputs, later: Inputs | None = None) -> None:
        """Refuse the file if it holds this label under other inputs.

        `later` replaces them from now on, as when a record has grown.
        """
        if self.path is not None and label in self._stored:
            inputs.check(self._stored[label], self.path, label)
        self._inputs[label] = (later or inputs).fingerprint()

    def was_older(self, label: str) -> bool:
        """Whether an older version of the format stored this label."""
        return label in self._stored and self._stored[label]["version"] < FORMAT_VERSION

    def content(self, like: Any = None, name: str = "content") -> Any:
        """What the file holds, or None."""
        return decode(self.manifest.get(name), self._load, like, str(self.path))

    def write(self, snapshot: Snapshot) -> int:
        """Replace the file, and return the size of its arrays."""
        arrays: list[np.ndarray] = []
        manifest = {"job": self._job, **snapshot.entries}
        manifest["inputs"] = {label: self._inputs[label] for label in snapshot.labels}
        manifest |= {x: encode(getattr(snapshot, x), arrays) for x in ("content", "series")}
        if self.path is not None:
            write_archive(self.path, manifest, arrays)
        return sum(array.nbytes for array in arrays)

    def follow(
        self,
        work: Iterator[tuple[Any, bool | None]],
        snapshot: Callable[[], Snapshot],
        report: Callable[[Any], Any],
    ) -> None:
        """Do the work, and save it whenever too much would be lost.

        Each step gives its progress, and whether it is one after which a small file is
        saved. None says that nothing is new.
        """
        size, saved_at, is_saved = 0, time.monotonic(), True
        for progress, is_milestone in work:
            is_saved &= is_milestone is None or self.path is None
            is_late = time.monotonic() - saved_at > SECONDS_AT_RISK
            if not is_saved and (is_late or (is_milestone and size < _SMALL_BYTES)):
                size, saved_at, is_saved = self.write(snapshot()), time.monotonic(), True
            report(progress)
        if not is_saved:
            self.write(snapshot())


@contextlib.contextmanager
def opened(path: PathLike | None, job: str) -> Iterator[Journal]:
    """The journal at this path, which no other job can open until the block ends."""
    with contextlib.nullcontext() if path is None else only_writer(path):
        if path is None or not check_writable(path).exists():
            yield Journal(path, job, {})
            return
        # The arrays are read at once, since some systems cannot replace an open file.
        with read_archive(path) as (manifest, load):
            if manifest.get("job") != job:
                raise ValueError(f"{path} is not from a resumable {job}. {_ADVICE}")
            arrays = list(map(load, range(count_arrays(manifest))))
            journal = Journal(path, job, manifest, arrays.__getitem__)
        yield journal
