"""What a user's model or experiment holds, even in the variables that it closes over."""

import functools
import hashlib
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._inputs.arrays import concrete


def reachable(tree: Any, kind: Any = ()) -> Iterator[Any]:
    """The leaves and the nodes of this class, then those in each function's variables.

    A function gives its code, and leads on only to those of its own module.
    """
    seen: set[int] = set()

    def is_leaf(node: Any) -> bool:
        return isinstance(node, (kind, functools.partial, dict))

    def walk(tree: Any, module: str | None) -> Iterator[Any]:
        for leaf in jax.tree.leaves(tree, is_leaf=is_leaf):
            if isinstance(leaf, functools.partial):
                yield from walk((leaf.func, leaf.args, leaf.keywords), module)
            elif not (isinstance(leaf, dict) or inspect.isfunction(leaf)):
                yield leaf
            elif id(leaf) in seen:
                continue
            elif seen.add(id(leaf)) or isinstance(leaf, dict):  # type: ignore[func-returns-value]
                yield from walk(list(leaf.values()), module)
            elif module in (None, leaf.__module__):
                yield leaf.__code__
                yield from walk(_variables(leaf), leaf.__module__)

    return walk(tree, None)


def _variables(function: Any) -> list[Any]:
    try:
        found = inspect.getclosurevars(function)
    except ValueError:  # one is not yet assigned
        return []
    values = {**found.nonlocals, **found.globals}
    return [function.__defaults__, *(values[name] for name in sorted(values))]


def digest_of(tree: Any) -> str | None:
    """A digest of the numbers and code that can be reached, or None if any is traced."""
    digest = hashlib.sha256()
    for leaf in reachable(tree):
        if isinstance(leaf, CodeType):
            numbers = [x for x in leaf.co_consts if not isinstance(x, CodeType | frozenset)]
            digest.update(leaf.co_code + repr((leaf.co_names, numbers)).encode())
        elif eqx.is_array_like(leaf):
            if eqx.is_array(leaf) and jax.dtypes.issubdtype(
                leaf.dtype, jax.dtypes.prng_key
            ):
                leaf = jax.random.key_data(leaf)
            if (known := concrete(leaf)) is None:
                return None
            digest.update(known.astype(np.result_type(known.dtype, float)).tobytes())
    return digest.hexdigest()[:16]
