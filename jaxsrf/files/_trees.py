"""Pytrees as JSON and arrays. Loading builds only the classes that are listed here."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._cycle.state import EnsembleBelief, FilterState, Status
from .._filters.kalman import KalmanBelief
from .._inputs.arrays import concrete
from .._states.ensembles import Augmented
from .._states.place import Place
from .._studies.study import Study
from ._archive import DamageError

_CLASSES: dict[str, Any] = {
    c.__name__: c
    for c in (Augmented, EnsembleBelief, FilterState, KalmanBelief, Place, Status, Study)
}
_SEQUENCES = {"list": list, "tuple": tuple}


def is_key(value: Any) -> bool:
    """Whether this is an array of JAX's typed random keys."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )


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
        return _CLASSES[kind](**fields)
    except TypeError as error:
        raise DamageError(error) from None
