"""Regularized least squares that keeps its digits beside very accurate observations."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..loops import any_in_batch, select
from .products import dot

Pair: TypeAlias = tuple[Float[Array, " rows"], Float[Array, " columns"]]

STEPS = {4: 5, 8: 10}  # by a float's bytes: two gain ε‖B‖, from an error of ε‖B‖²
LAST_STEPS = 3  # leave out the second equation's residual, which by then is rounding

#: An analysis fails if rounding alone could move it by so many standard deviations.
MOST_ROUNDING = 0.02
#: The members' own rounding counts only past this miss or weight, or this float spacing.
FAR, COARSE = 10, 0.25


def refined_solution(
    B: Float[Array, "rows columns"],
    Z: Array,
    ZB: Array,
    target: Pair,
    ill: Array | None = None,
) -> Pair:
    """The x and y with (By − x, Bᵀx + y) = target, given ZᵀZ ≈ (I + BBᵀ)⁻¹.

    Refining the solution and its residual together (Björck 1967) makes both accurate,
    and so too the derivatives, which solve the same system. If `ill` is given and false,
    the first step is enough.
    """
    (fixed, Z, ZB), steps = lax.stop_gradient((B, Z, ZB)), STEPS[B.dtype.itemsize]

    def multiply(B: Array, x: Array, y: Array) -> Pair:
        return dot(B, y) - x, dot(x, B) + y

    def solve(_: object, target: Pair) -> Pair:
        def step(index: Array, pair: Pair) -> Pair:
            f, g = (a - b for a, b in zip(target, multiply(fixed, *pair), strict=True))
            g = jnp.where(index < steps, g, 0)
            half = dot(Z, dot(fixed, g) - f)
            better = pair[0] + dot(half, Z), pair[1] + (g - dot(half, ZB))
            return better if ill is None else select(ill | (index == 0), better, pair)

        zeros = jnp.zeros_like(target[0]), jnp.zeros_like(target[1])
        most = steps + LAST_STEPS
        count = most if ill is None else jnp.where(any_in_batch(ill), most, 1)
        return lax.fori_loop(0, count, step, zeros)

    return lax.custom_linear_solve(
        lambda pair: multiply(B, *pair), target, solve, symmetric=True
    )


def unless_swamped(
    w: Float[Array, " members"],
    S: Float[Array, "members obs"],
    residual: Float[Array, " obs"],
    magnitude: Float[Array, " obs"],
    T: Float[Array, "members members"] | None = None,
) -> Float[Array, " members"]:
    """The weights, or NaN if rounding in S could account for much of them.

    That takes accurate observations which contradict the ensemble or each other. Their
    pull is εSw, and εSr in any direction that the transform T leaves free. `magnitude`
    is that of the whitened predictions, whose rounding S inherits. Weights that reach far
    outside the ensemble magnify that rounding, even if no one observation is far.
    """
    S, residual, magnitude, T, weights = lax.stop_gradient((S, residual, magnitude, T, w))
    free = 1 if T is None else jnp.minimum(1, jnp.linalg.norm(T - 1 / len(T)))
    size, eps = jnp.linalg.norm(S, axis=0), jnp.finfo(S.dtype).eps
    counts = (abs(residual) > FAR) | (eps * magnitude > COARSE)
    magnitude = jnp.where(size > 0, magnitude, 0)
    size += jnp.where(counts, magnitude, 0)
    pull = free * jnp.linalg.norm(size * residual) + jnp.linalg.norm(S.T * weights)
    reach = jnp.sqrt(jnp.mean(weights**2))
    pull += jnp.where(reach > FAR, reach * magnitude.max(initial=0), 0)
    return w + jnp.where(eps * pull > MOST_ROUNDING, jnp.nan, 0).astype(w.dtype)
