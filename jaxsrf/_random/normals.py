"""Standard normal draws, with the digits of float32: a sample needs no more."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .keys import member_keys

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# A minimax fit of √2 erfinv(x)/x in w = −log(1 − x²), for w up to 16.7. It is good to 4e-7.
_NUMERATOR = 1.0767746e-05, 0.0012294641, 0.014381195, 0.10605444, 0.50923531, 1.2533146
_DENOMINATOR = 0.00012849678, 0.0034499108, 0.033716501, 0.14452058, 1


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
