"""Random numbers that depend on what they are for, and not on how work is batched."""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

LAST_LABEL = 2**32 - 1  # past this, labels would wrap round and repeat
_THREEFRY = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# A minimax fit of √2 erfinv(x)/x in w = −log(1 − x²), for w up to 16.7. It is good to 4e-7.
_NUMERATOR = 1.0767746e-05, 0.0012294641, 0.014381195, 0.10605444, 0.50923531, 1.2533146
_DENOMINATOR = 0.00012849678, 0.0034499108, 0.033716501, 0.14452058, 1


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
    INPUT = 10
    CORRECTION = 11
    # These two stand beside the cycles, which are numbered from 0.
    FORECASTS = 2**32 - 2
    START = 2**32 - 1


def as_key(key: Any) -> PRNGKeyArray:
    """A typed key, from either of JAX's two kinds."""
    if hasattr(key, "dtype"):
        if is_key(key) and key.shape == ():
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
    return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, tree)


def keys_like(tree: Any, shapes: Any) -> Any:
    """Undo `keys_as_data`, given the shapes and dtypes of the tree before it."""

    def restore(leaf: Any, like: Any) -> Any:
        if not is_key(like):
            return leaf
        kind = jax.random.key_impl(jnp.zeros((), like.dtype))
        return jax.random.wrap_key_data(leaf, impl=kind)

    return jax.tree.map(restore, tree, shapes)


def is_key(value: Any) -> bool:
    """Whether this is an array of JAX's typed random keys, or the shape of one."""
    is_jax = isinstance(value, jax.Array | jax.ShapeDtypeStruct)
    return is_jax and bool(jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key))


def normals(key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Float[Array, " size"]:
    """Normals from the bits of `jax.random.normal` in float32, at a third of its cost."""
    if jax.random.key_impl(key) != "threefry2x32":
        return jax.random.normal(key, (size,), jnp.float32).astype(dtype)
    return normal_quantile(threefry_bits(key, size), np.dtype(dtype))


def member_normals(
    key: PRNGKeyArray, members: int, size: int, dtype: DTypeLike
) -> Float[Array, "members size"]:
    """A row of draws for each member."""
    return jax.vmap(lambda key: normals(key, size, dtype))(member_keys(key, members))


@functools.partial(jax.jit, static_argnums=1)
def threefry_bits(key: PRNGKeyArray, size: int) -> UInt32[Array, " size"]:
    """`jax.random.bits` (Salmon et al. 2011) in one kernel. On a CPU, JAX's is a loop."""
    first, second = jax.random.key_data(key)
    schedule = first, second, first ^ second ^ _PARITY
    left, right = first, second + jnp.arange(size, dtype=jnp.uint32)
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            left += right
            right = left ^ (right << shift | right >> (32 - shift))
        left += schedule[group % 3]
        right += schedule[(group + 1) % 3] + group
    return left ^ right


@functools.partial(jax.jit, static_argnums=1)
def normal_quantile(
    bits: UInt32[Array, " size"], dtype: DTypeLike
) -> Float[Array, " size"]:
    """The normal quantile at the middle of the cell that the leading 23 bits pick."""
    x = (bits >> 8 | 1).astype(jnp.float32) * 2.0**-23 - 1
    w = -jnp.log((1 - x) * (1 + x))
    # In float32, how XLA fuses the rest would change a float64 result in its seventh digit.
    x, w = x.astype(dtype), w.astype(dtype)
    # Ending in a division keeps XLA from computing the draws again for each use.
    return x * _polynomial(_NUMERATOR, w) / _polynomial(_DENOMINATOR, w)


def _polynomial(coefficients: tuple[float, ...], w: Array) -> Array:
    total = jnp.full_like(w, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * w + coefficient
    return total
