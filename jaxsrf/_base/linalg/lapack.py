"""Factorizations that are safe to batch, with derivative rules made of products.

On a CPU, jaxlib spreads a batched LAPACK call over its thread pool, and two such calls
in flight at once can deadlock. Every factorization in the library therefore goes
through `one_at_a_time`.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..compiling import standard_promotion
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


# Principal axes under stated conventions, for the filters that depend on them.
#
# LAPACK leaves the sign of each eigenvector, and the basis of a null space, to chance.
# These functions fix both, so that results agree between builds and devices wherever the
# nonzero eigenvalues are distinct. They have no derivatives.


def principal_axes(
    B: Float[Array, "rows columns"], used: Bool[Array, " columns"]
) -> Float[Array, "rows rows"]:
    """The eigenvectors of BBᵀ, as columns, by falling eigenvalue.

    A Householder QR of B gives the basis of the null space, and the left singular
    vectors of its triangle give the rest. Columns that are not `used` must be zero, and
    the result is as if they were deleted.
    """
    B = _unit_scale(B)[:, jnp.argsort(~used, stable=True)]
    Q, triangle = one_at_a_time(functools.partial(jnp.linalg.qr, mode="complete"))(B)
    size = min(B.shape)
    index = jnp.arange(size)
    # Distinct negative eigenvalues keep the unused axes apart, in order and last.
    padding = jnp.where(index < used.sum(), 0, -1 - index).astype(B.dtype)
    U = _eigenvectors(dot(triangle[:size], triangle[:size].T) + jnp.diag(padding))
    return Q.at[:, :size].set(dot(Q[:, :size], U))


def leading_axes(B: Float[Array, "rows columns"]) -> Float[Array, "rows rank"]:
    """The left singular vectors of the thin SVD of B."""
    rows, columns = B.shape
    if columns < rows:
        return principal_axes(B, jnp.any(B != 0, axis=0))[:, :columns]
    B = _unit_scale(B)
    return _eigenvectors(dot(B, B.T))


def _unit_scale(B: Array) -> Array:
    largest = jnp.max(abs(B))
    return B / jnp.where(largest > 0, largest, 1)


def _eigenvectors(G: Float[Array, "size size"]) -> Float[Array, "size size"]:
    # Unlike the divide-and-conquer SVD, this does not fail on deficient rank.
    vectors = one_at_a_time(lambda G: jnp.linalg.eigh(G)[1])(G)[:, ::-1]
    # Each points to the side of (√2, √3, …), with which tidy data make no tie.
    side = dot(jnp.sqrt(jnp.arange(2, len(G) + 2, dtype=G.dtype)), vectors)
    return jnp.where(side < 0, -vectors, vectors)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_derivative(matrix: Array, message: str) -> Array:
    """The matrix. Differentiating through it raises, where it would else give zero."""
    return matrix


@refuse_derivative.defjvp
def _refuse(message: str, _primals: Any, _tangents: Any) -> NoReturn:
    raise TypeError(message)
