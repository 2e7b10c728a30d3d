"""Any transform, followed by a random rotation."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.linalg.lapack import one_at_a_time
from ..._base.linalg.products import dot, lift
from ..._base.random import fold, require_key
from .base import AbstractTransform, Problem, Solution, check_is_transform, check_switches


@final
class Rotated(AbstractTransform):
    """`transform`, then a rotation drawn uniformly at each analysis (Sakov and Oke 2008).

    A mean-preserving rotation fixes **1**, so it changes neither the mean nor the
    covariance; it breaks up the outliers that a deterministic filter grows. Any other
    rotation is biased.
    """

    transform: AbstractTransform
    mean_preserving: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        check_is_transform(self.transform)
        check_switches(self, "mean_preserving")

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        key, members, dtype = require_key(key, "Rotated"), len(problem.S), problem.S.dtype
        rotation = _haar(fold(key, 0), members - self.mean_preserving, dtype)
        w, T = self.transform(problem, fold(key, 1))
        return w, dot(lift(rotation) if self.mean_preserving else rotation, T)

    @property
    def acts_everywhere(self) -> bool:
        return True  # every site must turn alike, or members would tear at the seams


def _haar(key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Float[Array, "size size"]:
    """A uniformly random orthogonal matrix (Mezzadri 2007)."""
    # Draws in float32 cost half as much, and Q is orthogonal to full precision anyway.
    normals = jax.random.normal(key, (size, size), jnp.float32).astype(dtype)
    Q, R = one_at_a_time(lambda matrix: tuple(jnp.linalg.qr(matrix)))(normals)
    return Q * jnp.where(jnp.diag(R) < 0, -1, 1).astype(dtype)
