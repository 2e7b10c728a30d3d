"""The checkpoint's container: a zip of one JSON manifest and plain `.npy` arrays."""

import contextlib
import io
import json
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ._atomic import PathLike, as_path, atomic_path
from ._limits import check_version

# In version 1, a state's ensemble and carries stood where its belief now does.
FORMAT_VERSION = 2

_FORMAT = "jaxsrf checkpoint"
_MANIFEST = "manifest.json"
_MOST_MANIFEST_BYTES = 2**26


class DamageError(Exception):
    """A checkpoint's parts do not fit together."""


def write_archive(
    path: PathLike, manifest: dict[str, Any], arrays: Sequence[np.ndarray]
) -> None:
    """Write the file atomically. Equal contents give equal bytes."""
    manifest = {"format": _FORMAT, "version": FORMAT_VERSION} | manifest
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for index, array in enumerate(arrays):
            with archive.open(
                zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True
            ) as file:
                np.lib.format.write_array(
                    file, np.asarray(array, order="C"), (1, 0), allow_pickle=False
                )


@contextlib.contextmanager
def read_archive(
    path: PathLike,
) -> Iterator[tuple[dict[str, Any], Callable[[int], np.ndarray]]]:
    """The manifest, and a function that loads an array. Any damage is reported by name."""
    foreign = f"{path} is not a jaxsrf checkpoint."
    with as_path(path).open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(foreign)
        try:
            with _as_damage():
                archive = zipfile.ZipFile(file)
            if _MANIFEST not in archive.namelist():
                raise ValueError(foreign)
            entry = archive.getinfo(_MANIFEST)
            if (
                entry.compress_type != zipfile.ZIP_STORED
                or entry.file_size > _MOST_MANIFEST_BYTES
            ):
                raise ValueError(foreign)
            with _as_damage():
                manifest = json.loads(archive.read(entry))
            if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
                raise ValueError(foreign)
            check_version(path, manifest.get("version"), FORMAT_VERSION)
            yield manifest, lambda index: _read_array(archive, f"{index}.npy")
        except (DamageError, KeyError, RecursionError) as error:
            raise ValueError(
                f"{path} is cut short or damaged ({error}). Restore a copy, or delete it "
                "and start again."
            ) from None


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    """zipfile and numpy each have many ways to say that bytes make no sense."""
    try:
        yield
    except (
        zipfile.BadZipFile,
        EOFError,
        MemoryError,
        OSError,
        RuntimeError,
        ValueError,
    ) as error:
        raise DamageError(error) from None


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # With nothing compressed, the memory that is filled is bounded by the file's size.
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise DamageError(f"{name} is compressed")
    with _as_damage():
        array: np.ndarray = np.load(io.BytesIO(archive.read(name)))  # which checks its CRC
    return array
