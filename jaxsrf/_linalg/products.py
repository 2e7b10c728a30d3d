"""Matrix products at full precision, and matrices kept as identity plus low rank."""

import functools
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


def dot(*factors: Array) -> Array:
    """Multiply from left to right. A GPU would otherwise round float32 to TF32."""
    return functools.reduce(
        lambda left, right: jnp.matmul(left, right, precision="highest"), factors
    )


def identity_like(matrix: Array) -> Array:
    """The identity with as many rows as `matrix`, and its dtype."""
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def plus_identity(matrix: Array, multiple: float = 1) -> Array:
    """matrix + multiple × I. A GPU would spend a kernel on making each multiple of I."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + multiple, matrix)


class LowRank(eqx.Module):
    """The matrix I + left @ right, which is never formed."""

    left: Float[Array, "members rank"]
    right: Float[Array, "rank members"]


Matrix: TypeAlias = Float[Array, "members members"] | LowRank


def dense(matrix: Matrix) -> Float[Array, "members members"]:
    """Form the matrix."""
    if isinstance(matrix, LowRank):
        return identity_like(matrix.left) + dot(matrix.left, matrix.right)
    return matrix
