"""Regularized least squares that keeps its digits beside very accurate observations."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .products import dot

Pair: TypeAlias = tuple[Float[Array, " rows"], Float[Array, " columns"]]

_STEPS = 5  # each gains a factor of about ε‖B‖, and the first may be off by ε‖B‖²
_LAST_STEPS = 2  # leave out the second equation's residual, which by then is rounding

#: An analysis fails if rounding alone could move it by so many standard deviations.
MOST_ROUNDING = 0.05


def refined_solution(
    B: Float[Array, "rows columns"], Z: Float[Array, "rows rows"], target: Pair
) -> Pair:
    """The x and y with (By − x, Bᵀx + y) = target, given ZᵀZ ≈ (I + BBᵀ)⁻¹.

    Refining the solution and its residual together (Björck 1967) makes both accurate,
    and so too the derivatives, which solve the same system.
    """
    fixed, Z = lax.stop_gradient((B, Z))

    def multiply(B: Array, x: Array, y: Array) -> Pair:
        return dot(B, y) - x, dot(x, B) + y

    def solve(_: object, target: Pair) -> Pair:
        def step(index: Array, pair: Pair) -> Pair:
            f, g = (a - b for a, b in zip(target, multiply(fixed, *pair), strict=True))
            g = jnp.where(index < _STEPS, g, 0)
            change = dot(dot(Z, dot(fixed, g) - f), Z)
            return pair[0] + change, pair[1] + (g - dot(change, fixed))

        zeros = jnp.zeros_like(target[0]), jnp.zeros_like(target[1])
        return lax.fori_loop(0, _STEPS + _LAST_STEPS, step, zeros)

    return lax.custom_linear_solve(
        lambda pair: multiply(B, *pair), target, solve, symmetric=True
    )


def unless_swamped(
    w: Float[Array, " members"],
    S: Float[Array, "members obs"],
    residual: Float[Array, " obs"],
    T: Float[Array, "members members"] | None = None,
) -> Float[Array, " members"]:
    """The weights, or NaN if rounding in S could account for much of them.

    That takes accurate observations which contradict the ensemble or each other. Their
    pull is εSr, in any direction that the transform T leaves free.
    """
    pull = jnp.finfo(S.dtype).eps * jnp.linalg.norm(lax.stop_gradient(S * residual))
    if T is not None:
        pull *= jnp.minimum(1, jnp.linalg.norm(lax.stop_gradient(T) - 1 / len(T)))
    return w + jnp.where(pull > MOST_ROUNDING, jnp.nan, 0).astype(w.dtype)
