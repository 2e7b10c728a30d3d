"""The derivative of Z = (I + BBᵀ)^-½, from Z itself and with no eigenvectors.

With A = I + BBᵀ and K = Z dA Zᵀ, write dZ = (Ω − K/2)Z. For any antisymmetric Ω, the
product ZᵀZ then changes exactly as A⁻¹ does. The one that keeps Z symmetric solves

    ZᵀΩ + ΩZ = (KZ − ZᵀK)/2

whose divisors are sums of eigenvalues, and never the gaps between them. Rounding in Ω only
turns the members, as rounding in Z does, so it cannot spoil a covariance's derivative.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._compute.loops import select, while_any
from .newton_schulz import precision
from .products import dot, plus_identity
from .refinement import refined_solution


def root_tangent(
    B: Array, Z: Array, ZB: Array, x: Array, y: Array, bound: Array, *changes: Array
) -> tuple[Array, ...]:
    """The changes in Z, ZB, x and y, for those in B and (f, g) = (By − x, Bᵀx + y)."""
    (dB, df, dg), limits = changes, precision(B.dtype)
    ZdB = dot(Z, dB)
    half_K = _part(dot(ZdB, ZB.T), 1)
    least = lax.rsqrt(jnp.minimum(lax.stop_gradient(bound), limits.limit))
    M = _solve_lyapunov(Z.T, _part(dot(half_K, Z), -1), least) - half_K
    target = df - dot(dB, y), dg - dot(x, dB)
    solved = refined_solution(B, Z, ZB, target, bound > limits.gram_limit)
    return dot(M, Z), dot(M, ZB) + ZdB, *solved


def root_cotangent(
    B: Array, Z: Array, ZB: Array, x: Array, y: Array, bound: Array, *gradients: Array
) -> tuple[Array, ...]:
    """The gradients in B, f and g, from those in Z, ZB, x and y."""
    tangent = functools.partial(root_tangent, B, Z, ZB, x, y, bound)
    found: tuple[Array, ...] = jax.linear_transpose(tangent, B, x, y)(gradients)
    return found


def _part(matrix: Array, sign: int) -> Array:
    """The symmetric part, or for a sign of −1 the antisymmetric."""
    return (matrix + sign * matrix.T) / 2


def _solve_lyapunov(F: Float[Array, "n n"], C: Float[Array, "n n"], least: Array) -> Array:
    """The Ω with FΩ + ΩFᵀ = 2C, for an antisymmetric C. F's spectrum is in [least, 1]."""
    fixed = lax.stop_gradient(F)
    solved: Array = lax.custom_linear_solve(
        lambda omega: (dot(F, omega) + dot(omega, F.T)) / 2,
        C,
        solve=functools.partial(_by_sign_iteration, fixed, least),
        transpose_solve=functools.partial(_by_sign_iteration, fixed.T, least),
    )
    return solved


def _by_sign_iteration(F: Array, least: Array, _matvec: Any, C: Array) -> Array:
    """Newton–Schulz steps take [[F, C], [0, −Fᵀ]] to [[I, Ω], [0, −I]] (Roberts 1980)."""

    def unfinished(carry: Any) -> Array:
        is_far: Array = carry[2] < 1 - 4 * jnp.finfo(F.dtype).eps
        return is_far

    def step(carry: Any) -> Any:
        F, C, least = carry
        # The best step folds the top of the spectrum onto the bottom, which cancels digits
        # if they are far apart.
        aim = jnp.maximum(least, 0.1)
        alpha = jnp.sqrt(3 / (1 + aim + aim**2))
        linear, cubic = 3 * alpha / 2, alpha**3 / 2
        FC = dot(F, C)  # and so CFᵀ is −(FC)ᵀ
        C = linear * C - cubic * _part(dot(F, 2 * FC + FC.T), -1)
        F = dot(F, plus_identity(-cubic * dot(F, F), linear))
        stepped = F, C, least * (linear - cubic * least**2)
        return select(unfinished(carry), stepped, carry)

    omega: Array = while_any(unfinished, step, (F, _part(C, -1), least))[1]
    return omega
