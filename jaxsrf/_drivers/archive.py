"""The checkpoint's container: a zip of one JSON manifest and plain `.npy` arrays."""

import contextlib
import dataclasses
import io
import json
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.atomic import PathLike, as_path, atomic_path, check_version
from .._base.ensembles import Augmented
from .._base.inputs import ENABLE_X64, concrete, widest_float
from .._base.random import is_key
from .._base.status import Place, Status
from .._filters.control import ControlBelief
from .._filters.kalman import KalmanBelief
from .._filters.state import EnsembleBelief, FilterState
from .study import Study

# Version 3 changed how a job records its inputs.
FORMAT_VERSION = 3
#: The newest version of each kind of file in this container.
_VERSIONS = {"checkpoint": FORMAT_VERSION, "filter": 1}
_MANIFEST = "manifest.json"
_MOST_MANIFEST_BYTES = 2**26


class DamageError(Exception):
    """A checkpoint's parts do not fit together."""


def write_archive(
    path: PathLike,
    manifest: dict[str, Any],
    arrays: Sequence[np.ndarray],
    kind: str = "checkpoint",
) -> None:
    """Write the file atomically. Equal contents give equal bytes."""
    manifest = {"format": f"jaxsrf {kind}", "version": _VERSIONS[kind]} | manifest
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
    path: PathLike, kind: str = "checkpoint"
) -> Iterator[tuple[dict[str, Any], Callable[[int], np.ndarray]]]:
    """The manifest, and a function that loads an array. Any damage is reported by name."""
    foreign = f"{path} is not a jaxsrf {kind}."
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
            if not isinstance(manifest, dict) or manifest.get("format") != f"jaxsrf {kind}":
                raise ValueError(foreign)
            check_version(path, manifest.get("version"), _VERSIONS[kind])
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


_CLASSES: dict[str, Any] = {
    c.__name__: c
    for c in (
        Augmented,
        ControlBelief,
        EnsembleBelief,
        FilterState,
        KalmanBelief,
        Place,
        Status,
        Study,
    )
}
_SEQUENCES = {"list": list, "tuple": tuple}


def _fields(cls: Any) -> list[str]:
    return (
        list(cls._fields) if cls is Augmented else [f.name for f in dataclasses.fields(cls)]
    )


def _paths(tree: Any) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def encode(tree: Any, arrays: list[np.ndarray]) -> Any:
    """A description of the tree for JSON. Its arrays are appended to `arrays`."""
    name = type(tree).__name__
    if is_key(tree):
        data = encode(jax.random.key_data(tree), arrays)
        return {"type": "key", "impl": str(jax.random.key_impl(tree)), "data": data}
    if isinstance(tree, jax.Array | np.ndarray | np.generic):
        if (array := concrete(tree)) is None:
            raise TypeError(
                "A checkpoint needs values, but these are traced or on another host. Save "
                "it outside jit, vmap and grad."
            )
        arrays.append(
            array.view(f"u{array.itemsize}") if array.dtype.kind == "V" else array
        )
        return {"type": "array", "index": len(arrays) - 1, "dtype": array.dtype.name}
    if tree is None or type(tree) in (bool, int, float, str):
        return tree
    if type(tree) in _SEQUENCES.values():
        return {"type": name, "items": [encode(item, arrays) for item in tree]}
    if type(tree) is dict and all(type(key) in (str, int) for key in tree):
        return {"type": name, "items": [[k, encode(v, arrays)] for k, v in tree.items()]}
    if type(tree) in _CLASSES.values():
        fields = {
            field: encode(getattr(tree, field), arrays) for field in _fields(type(tree))
        }
        return {"type": name, "fields": fields}
    leaves = jax.tree.leaves(tree)
    if len(leaves) == 1 and leaves[0] is tree:
        raise TypeError(f"A checkpoint holds arrays and numbers, but found a {name}.")
    items = [encode(leaf, arrays) for leaf in leaves]
    return {"type": "other", "class": name, "paths": _paths(tree), "items": items}


def count_arrays(node: Any) -> int:
    """How many arrays the descriptions in a manifest name."""
    if isinstance(node, dict) and node.get("type") == "array" and "index" in node:
        return 1
    parts = (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    )
    return sum(map(count_arrays, parts))


def on_device(state: FilterState, source: str) -> FilterState:
    """A loaded state as JAX arrays, unless that would round it."""

    def put(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf
        if jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype:
            raise ValueError(
                f"{source} holds {leaf.dtype}, which JAX would cut short. Run "
                f"{ENABLE_X64} first."
            )
        return jnp.asarray(leaf)

    placed: FilterState = jax.tree.map(put, state)
    return placed.replace(time=placed.time.astype(widest_float()))


def decode(node: Any, load: Callable[[int], np.ndarray], like: Any, source: str) -> Any:
    """Undo `encode`, with NumPy arrays. A user's own classes are taken from `like`."""

    def child(node: Any, like: Any = None) -> Any:
        return decode(node, load, like, source)

    if not isinstance(node, dict):
        return node
    kind = node["type"]
    if kind == "array":
        array = load(node["index"])
        return (
            array
            if array.dtype.name == node["dtype"]
            else array.view(jnp.dtype(node["dtype"]))
        )
    if kind == "key":
        return jax.random.wrap_key_data(child(node["data"]), impl=node["impl"])
    if kind in _SEQUENCES:
        likes = dict(enumerate(like)) if isinstance(like, list | tuple) else {}
        return _SEQUENCES[kind](
            child(item, likes.get(i)) for i, item in enumerate(node["items"])
        )
    if kind == "dict":
        likes = like if isinstance(like, dict) else {}
        return {key: child(item, likes.get(key)) for key, item in node["items"]}
    if kind == "other":
        if type(like).__name__ != node["class"] or _paths(like) != node["paths"]:
            raise ValueError(
                f"{source} holds a {node['class']} with the leaves {node['paths']}, and a "
                "checkpoint stores no code. Pass like=, a state or an ensemble that has "
                "one in the same place."
            )
        return jax.tree.unflatten(jax.tree.structure(like), map(child, node["items"]))
    fields = {
        name: child(item, getattr(like, name, None))
        for name, item in node["fields"].items()
    }
    try:
        if kind == "FilterState" and "belief" not in fields:
            # In version 1, the ensemble and the carries stood where the belief now does.
            carried = map(fields.pop, ("ensemble", "inflation", "strikes"))
            fields["belief"] = EnsembleBelief(*carried)
        return _CLASSES[kind](**fields)
    except TypeError as error:
        raise DamageError(error) from None
