"""Random numbers that depend on what they are for, and not on how work is batched."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

LAST_LABEL = 2**32 - 1  # past this, labels would wrap round and repeat
_THREEFRY = "threefry2x32"


class Stream(enum.IntEnum):
    """The independent uses of one key. Renumbering these changes every result."""

    TRANSFORM = 0
    PERTURBATIONS = 1
    INFLATION = 2
    MODEL = 3
    MODEL_NOISE = 4
    TRUTH = 5
    OBSERVATIONS = 6
    ENSEMBLE = 7
    FILTER = 8
    UPDATE = 9
    INPUT = 10
    START = 2**32 - 1  # beside the cycles, which are numbered from 0


def as_key(key: Any) -> PRNGKeyArray:
    """A typed key, from either of JAX's two kinds."""
    if hasattr(key, "dtype"):
        if _is_key(key) and key.shape == ():
            return key if jax.random.key_impl(key) == _THREEFRY else _as_threefry(key)
        if key.dtype == jnp.uint32 and key.shape in ((2,), (4,)):
            return _as_threefry(key)
    raise TypeError(
        f"key must be one JAX random key, such as jax.random.key(0), but is {key!r}."
    )


def _as_threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """Under `vmap`, JAX's other generators draw for the whole batch from its first key."""
    words = key if key.dtype == jnp.uint32 else jax.random.key_data(key)
    return fold(jax.random.wrap_key_data(words[:2], impl=_THREEFRY), *words[2:])


def fold(key: PRNGKeyArray | None, *labels: Any) -> Any:
    """Fold each label into the key. No key stays no key."""
    if key is not None:
        for label in labels:
            key = jax.random.fold_in(key, jnp.uint32(label))
    return key


def member_keys(key: PRNGKeyArray | None, members: int) -> Any:
    """One key for each member, so that a larger ensemble extends a smaller one."""
    if key is None:
        return None
    return jax.vmap(lambda member: fold(key, member))(jnp.arange(members))


def require_key(key: PRNGKeyArray | None, user: str) -> PRNGKeyArray:
    """The key, or an error that says who needs one."""
    if key is None:
        raise ValueError(
            f"{user} draws random numbers, but key is None. Pass key=jax.random.key(0)."
        )
    return key


def keys_as_data(tree: Any) -> Any:
    """The tree with each key as its words, which NumPy can hold."""
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, tree)


def keys_like(tree: Any, shapes: Any) -> Any:
    """Undo `keys_as_data`, given the shapes and dtypes of the tree before it."""

    def restore(leaf: Any, like: Any) -> Any:
        if not _is_key(like):
            return leaf
        kind = jax.random.key_impl(jnp.zeros((), like.dtype))
        return jax.random.wrap_key_data(leaf, impl=kind)

    return jax.tree.map(restore, tree, shapes)


def _is_key(array: Any) -> bool:
    return bool(jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key))
