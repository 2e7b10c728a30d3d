"""Save a trained filter's numbers, and load them into a filter of the same form."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.atomic import PathLike, only_writer
from .._base.parameters import check_leaves, describe_leaves, pick_leaves, replace_leaves
from .._drivers.archive import decode, encode, read_archive, write_archive
from .._drivers.tuning.result import Tuned
from .._filters.filter import AbstractFilter, check_is_filter
from .._parts.localization import with_reach


def save_filter(path: PathLike, filt: AbstractFilter) -> None:
    """Write every number of the filter that `tune` could set, atomically."""
    if isinstance(filt, Tuned):
        raise TypeError("filt must be a filter, but is a Tuned. Pass tuned.filter.")
    check_is_filter(filt)
    leaves, arrays = describe_leaves(filt), list[np.ndarray]()
    numbers = {
        leaves[i].name: jnp.asarray(leaves[i].value) for i in pick_leaves(filt, _whole)
    }
    manifest = {"parts": _parts(filt), "numbers": encode(numbers, arrays)}
    with only_writer(path):
        write_archive(path, manifest, arrays, "filter")


def load_filter(
    path: PathLike, like: AbstractFilter, where: Callable[[Any], Any] | None = None
) -> AbstractFilter:
    """`like`, with the numbers that `save_filter` wrote.

    Args:
        path: the file, which holds no code and no places.
        like: a filter with the same parts, untrained. Its places may be others.
        where: picks the parts to load, as in `tune`. By default it loads them all, with
            any constants of the model.
    """
    check_is_filter(like)
    with read_archive(path, "filter") as (manifest, load):
        parts, numbers = (
            manifest["parts"],
            decode(manifest["numbers"], load, None, str(path)),
        )
    leaves, positions = describe_leaves(like), pick_leaves(like, where or _whole)
    names, own = [leaves[i].name for i in positions], _parts(like)
    stored = parts | {name: f"of shape {x.shape}" for name, x in numbers.items()}
    own |= {leaves[i].name: f"of shape {np.shape(leaves[i].value)}" for i in positions}
    for name in own | stored:
        is_loaded = where is None or any(
            f"{x}.".startswith((f"{name}.", f"{name}[")) for x in names
        )
        if is_loaded and stored.get(name) != own.get(name):
            raise ValueError(
                f"In {path}, {name or 'the filter'} is {stored.get(name)}, but in like "
                f"it is {own.get(name)}. Build like as the saved filter was built, or pick "
                "parts with where."
            )
    loaded = replace_leaves(like, positions, [jnp.asarray(numbers[x]) for x in names])
    check_leaves(loaded)
    reaching: AbstractFilter = with_reach(loaded)
    return reaching


def _whole(filt: AbstractFilter) -> AbstractFilter:
    return filt


def _is_switch(value: Any) -> bool:
    """True or False, or names such as those of a correction's fields."""
    is_names = isinstance(value, tuple) and {*map(type, value)} == {str}
    return is_names or isinstance(value, bool)


def _parts(module: eqx.Module, path: str = "") -> dict[str, str]:
    """The class and switches of the module and of each one inside it, by their paths."""
    fields = {x.name: getattr(module, x.name) for x in dataclasses.fields(module)}
    fields = {name: x for name, x in fields.items() if not name.startswith("_")}
    switches = ", ".join(f"{name}={x}" for name, x in fields.items() if _is_switch(x))
    found = {path: f"{type(module).__name__}({switches})"}
    for name, value in fields.items():
        for keys, x in jax.tree.leaves_with_path(
            value, lambda x: isinstance(x, eqx.Module)
        ):
            if isinstance(x, eqx.Module):
                found |= _parts(x, f"{path}.{name}{jax.tree_util.keystr(keys)}".lstrip("."))
    return found
