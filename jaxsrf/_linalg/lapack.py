"""Factorizations that are safe to batch, with derivative rules made of products.

On a CPU, jaxlib spreads a batched LAPACK call over its thread pool, and two such calls
in flight at once can deadlock. Every factorization in the library therefore goes
through `one_at_a_time`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._compute.promotion import standard_promotion
from .products import dot, identity_like


def one_at_a_time(factorize: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Make `vmap` loop over a factorization on a CPU, and batch it elsewhere.

    The result is not differentiable: wrap it in a `custom_jvp`.
    """
    # The lambda hides default arguments, which `sequential_vmap` would trace.
    looped = jax.custom_batching.sequential_vmap(lambda matrix: factorize(matrix))

    def run(matrix: Array) -> Any:
        matrix = lax.stop_gradient(matrix)
        return lax.platform_dependent(matrix, cpu=looped, default=factorize)

    return run


def _cholesky_and_inverse(A: Array) -> tuple[Array, Array]:
    L = jnp.linalg.cholesky(A)
    return L, jax.scipy.linalg.solve_triangular(L, identity_like(L), lower=True)


@jax.custom_jvp
def cholesky(A: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The lower triangular L with LLᵀ = A, and L⁻¹. NaN unless A is positive definite."""
    L, inverse = one_at_a_time(_cholesky_and_inverse)(A)
    return L, inverse


@cholesky.defjvp
@standard_promotion
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (A,), (dA,) = primals, tangents
    L, inverse = cholesky(A)
    relative = dot(inverse, (dA + dA.T) / 2, inverse.T)
    lower = jnp.tril(relative) - relative * identity_like(A) / 2
    return (L, inverse), (dot(L, lower), -dot(lower, inverse))


@jax.custom_jvp
def pseudo_inverse(A: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """The Moore–Penrose inverse. Its derivative assumes that the rank stays as it is."""
    inverse: Array = one_at_a_time(jnp.linalg.pinv)(A)
    return inverse


@pseudo_inverse.defjvp
@standard_promotion
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    # Golub and Pereyra (1973), with products grouped to form only the smaller square.
    (A,), (dA,) = primals, tangents
    wide = A.shape[0] <= A.shape[1]
    P = inverse = pseudo_inverse(A)
    if not wide:
        A, dA, P = A.T, dA.T, P.T
    outside_rows = dA.T - dot(P, dot(A, dA.T))
    outside_columns = dot(P.T, dA.T, identity_like(A) - dot(A, P))
    dP = dot(P, outside_columns - dot(dA, P)) + dot(outside_rows, dot(P.T, P))
    return inverse, dP if wide else dP.T


def square_factor(A: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """A matrix B with BᵀB = AᵀA, for a tall A of any rank, found without squaring it.

    The derivatives of BᵀB are exact to first order and, at full rank, to second.
    """

    def factorize(A: Array) -> tuple[Array, Array]:
        Q, R = jnp.linalg.qr(A)
        return Q, jax.scipy.linalg.solve_triangular(R, identity_like(R))

    Q, inverse = one_at_a_time(factorize)(A)
    B = dot(Q.T, A)
    # Zero, but for how A moves out of the range of Q, which B alone would not see.
    outside = A - dot(Q, B)
    outside -= lax.stop_gradient(outside)
    inverse = jnp.where(jnp.isfinite(inverse), inverse, 0)
    return B + dot(inverse.T, dot(outside.T, outside)) / 2
