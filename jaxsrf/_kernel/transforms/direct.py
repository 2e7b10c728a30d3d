"""The direct method, which solves with the innovation covariance."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._base.linalg.inverse_root import inverse_root
from ..._base.linalg.lapack import cholesky
from ..._base.linalg.products import dot, identity_like
from ..._base.linalg.refinement import unless_swamped
from .base import AbstractTransform, Problem, Solution, check_switches

_LARGEST_D = 1024


@final
class Direct(AbstractTransform):
    """Form the square root condition, and take a root of it (Tippett et al. 2003).

        w = SD⁻¹s        TᵀT = I − SD⁻¹Sᵀ        D = SᵀS + I

    It forms the p × p matrix D, and the subtraction cancels when observations are far more
    accurate than the ensemble. It fails, and says so, once the ensemble's variances over
    R sum to more than 10¹⁰, or 5·10⁴ in float32. Past 1,024 observations, where D would
    fill the memory, it inverts I + SSᵀ, which gives the same TᵀT.

    Attributes:
        cholesky: take the triangular root, which is biased, and not the symmetric one.
    """

    cholesky: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_switches(self, "cholesky")

    def solve(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        S = problem.S
        if S.shape[1] <= max(_LARGEST_D, len(S)):
            _, inverse = cholesky(dot(S.T, S) + identity_like(S.T))
            V = dot(S, inverse.T)
            square, w = identity_like(S) - dot(V, V.T), dot(V, dot(inverse, problem.s))
        else:
            _, inverse = cholesky(dot(S, S.T) + identity_like(S))
            square = dot(inverse.T, inverse)
            w = dot(square, dot(S, problem.s))
        bound = 1 + lax.stop_gradient(jnp.sum(S**2))
        T = cholesky(square)[0].T if self.cholesky else _symmetric_root(square, 1 / bound)
        limit = 1e10 if S.dtype == jnp.float64 else 5e4
        w += dot(T.T, dot(T, dot(S, problem.s - dot(w, S)) - w))  # D has lost digits of S
        w = unless_swamped(w, S, problem.s - dot(w, S), problem.magnitude, T)
        return w, jnp.where(bound <= limit, T, jnp.nan)


def _symmetric_root(
    M: Float[Array, "members members"], least: Float[Array, ""]
) -> Float[Array, "members members"]:
    """M^½, for a symmetric M with no eigenvalue below `least`."""
    scale = 2 / least
    B, _ = cholesky(scale * M - identity_like(M))
    # With Z = (I + BBᵀ)^-½, the root of I + BBᵀ is Z + ZBBᵀ.
    Z, ZB = inverse_root(B)
    return (Z + dot(ZB, B.T)) * lax.rsqrt(scale)
