"""Matrix products at full precision, matrices that are never formed, and a basis."""

import functools
import math
from typing import TypeAlias, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.small import rank_one_steps


def dot(*factors: Array) -> Array:
    """Multiply from left to right. A GPU would otherwise round float32 to TF32."""
    return functools.reduce(
        lambda left, right: jnp.matmul(left, right, precision="highest"), factors
    )


def identity_like(matrix: Array) -> Array:
    """The identity with as many rows as `matrix`, and its dtype."""
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def plus_identity(matrix: Array, multiple: Array | float = 1) -> Array:
    """matrix + multiple × I. A GPU would spend a kernel on making each multiple of I."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + multiple, matrix)


@final
class LowRank(eqx.Module):
    """The matrix (1 + excess) I + left @ right, which is never formed."""

    left: Float[Array, "members rank"]
    right: Float[Array, "rank members"]
    excess: Float[Array, ""] | None = None

    def change(self, columns: Array, shift: Array) -> Array:
        """What it adds to the columns, with `shift @ columns` added to every row."""
        (members, rank), count = self.left.shape, columns.shape[1]
        if 2 * rank * count < members * (rank + count):
            change = dot(self.left, dot(self.right, columns))
        else:
            change = dot(self.left, self.right, columns)
        change += dot(shift, columns)
        return change if self.excess is None else change + self.excess * columns

    def dense(self) -> Float[Array, "members members"]:
        """Form the matrix."""
        diagonal = 1 if self.excess is None else 1 + self.excess
        return diagonal * identity_like(self.left) + dot(self.left, self.right)


@final
class RankOneSteps(eqx.Module):
    """The matrices I + outer(left[j], right[j]), applied in turn and never formed."""

    left: Float[Array, "steps members"]
    right: Float[Array, "steps members"]

    def change(self, columns: Array, shift: Array) -> Array:
        """What they add to the columns, with `shift @ columns` added to every row."""
        offsets = jnp.zeros(len(self.left), columns.dtype)
        stepped = rank_one_steps(self.left, self.right, offsets, columns.T).T
        return stepped - columns + dot(shift, columns)

    def dense(self) -> Float[Array, "members members"]:
        """Form the product."""
        identity = identity_like(self.left.T)
        return identity + self.change(identity, jnp.zeros_like(identity[0]))


Matrix: TypeAlias = Float[Array, "members members"] | LowRank | RankOneSteps


def dense(matrix: Matrix) -> Float[Array, "members members"]:
    """Form the matrix."""
    return matrix.dense() if isinstance(matrix, LowRank | RankOneSteps) else matrix


def times(matrix: Array | LowRank, columns: Array, transposed: bool = False) -> Array:
    """The matrix, or its transpose, times a vector or columns."""
    if not isinstance(matrix, LowRank):
        return dot(matrix.T if transposed else matrix, columns)
    left, right = (
        (matrix.right.T, matrix.left.T) if transposed else (matrix.left, matrix.right)
    )
    diagonal = 1 if matrix.excess is None else 1 + matrix.excess
    return diagonal * columns + dot(left, dot(right, columns))


def scaled(matrix: Array | LowRank, factor: Array) -> Array | LowRank:
    """The matrix times a number, in the same form."""
    if not isinstance(matrix, LowRank):
        return factor * matrix
    diagonal = 1 if matrix.excess is None else 1 + matrix.excess
    return LowRank(factor * matrix.left, matrix.right, factor * diagonal - 1)


def _reflect(matrix: Array) -> Array:
    """Apply the Householder reflection that swaps e₁ with −**1**/√m."""
    root = math.sqrt(len(matrix))
    along = (matrix.sum(axis=0) / root + matrix[0]) / (root + 1)
    return (matrix - along).at[0].add(-root * along)


def to_centred_basis(matrix: Float[Array, "m k"]) -> Float[Array, "m-1 k"]:
    """The columns' coordinates in the basis. Their parts along **1** are dropped."""
    return _reflect(matrix)[1:]


def from_centred_basis(coordinates: Float[Array, "m-1 k"]) -> Float[Array, "m k"]:
    """The columns, each summing to zero, that have these coordinates."""
    return _reflect(jnp.pad(coordinates, ((1, 0), (0, 0))))


def lift(matrix: Float[Array, "m-1 m-1"]) -> Float[Array, "m m"]:
    """The map that fixes **1** and acts as `matrix` in the basis."""
    return from_centred_basis(from_centred_basis(matrix.T).T) + 1 / (len(matrix) + 1)
