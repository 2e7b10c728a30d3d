"""One job's checkpoint: its content, its series, and digests of its inputs."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from .._inputs.warning import warn
from ._archive import read_archive, write_archive
from ._atomic import PathLike, check_writable
from ._fingerprints import of_libraries
from ._trees import decode, encode

_SMALL_BYTES = 2**23
_GROWTH = 1.05
_WORDS = {"code": "the code (of the model, observe, or a part of the filter)"}
_ADVICE = "Delete it to start again, or choose another path."


class Journal:
    """Reads a checkpoint if its inputs are the job's, and writes the next."""

    def __init__(self, path: PathLike, job: str, localized: bool) -> None:
        self._path, self._job, self._localized = path, job, localized
        self._bytes = self._written = 0

    def read(
        self, like: Any, inputs: Callable[[dict[str, Any]], dict[str, str]]
    ) -> tuple[int, Any, Any]:
        """How much is done, with the content and the series, which are None at first.

        `inputs(manifest)` gives the digests that the file must have.
        """
        if not check_writable(self._path).exists():
            return 0, None, None
        with read_archive(self._path) as (manifest, load):
            if manifest.get("job") != self._job:
                raise ValueError(
                    f"{self._path} is not from a resumable {self._job}. {_ADVICE}"
                )
            unknown = set() if manifest.get("libraries") == of_libraries() else {"code"}
            if manifest["version"] == 1 and self._localized:
                unknown.add(
                    "the filter"
                )  # its digest took in lists that are no longer built
            self._compare(manifest["inputs"], inputs(manifest), unknown)
            content = decode(manifest["content"], load, like, str(self._path))
            series = decode(manifest["series"], load, None, str(self._path))
            return manifest["done"], content, series

    def _compare(
        self, stored: dict[str, str], own: dict[str, str], unknown: Collection[str]
    ) -> None:
        changed = [name for name in own | stored if stored.get(name) != own.get(name)]
        # Other numbers often mean other code too, so only the first change is named.
        for name in changed:
            if name.partition(" of ")[0] not in unknown:  # a benchmark names the cell too
                raise ValueError(
                    f"{self._path} was made with other inputs: {_WORDS.get(name, name)} "
                    f"has changed. {_ADVICE}"
                )
        if changed:
            kinds = dict.fromkeys(name.partition(" of ")[0] for name in changed)
            what = " or ".join(_WORDS.get(name, name) for name in kinds)
            warn(
                f"{self._path} was made with another version of jaxsrf or JAX, or on "
                f"another accelerator. The {self._job} goes on, but an edit to {what} "
                "could not be noticed."
            )

    def is_due(self, piece: Any) -> bool:
        """Count a new piece. A large file waits to grow, so that writing stays linear."""
        self._bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(piece))
        return self._bytes < _SMALL_BYTES or self._bytes >= _GROWTH * self._written

    def write(self, done: int, content: Any, series: Any = None, **entries: Any) -> None:
        """Replace the file. `entries` go into its manifest, and must hold `inputs`."""
        arrays: list[np.ndarray] = []
        manifest = {"job": self._job, "done": done, "libraries": of_libraries(), **entries}
        manifest |= {"content": encode(content, arrays), "series": encode(series, arrays)}
        write_archive(self._path, manifest, arrays)
        self._written = self._bytes
