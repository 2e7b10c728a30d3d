"""The inverse square root of I + BBᵀ, from matrix products alone.

The eigenvalues lie in [1, u] for a bound u that is cheap to find. A scaled
Newton–Schulz step multiplies by W = I − γG, where G is the matrix less I. It keeps the
lower bound at 1 and divides a large u by about six. Once u ≤ 3.5, as it is from the
start in a filter that tracks, one more step and one fixed polynomial finish the work
in seven products.

Every stage is a polynomial in G whose coefficients count as constants. So automatic
derivatives, of any order and in either mode, are those of the matrix function, and
never divide by a gap between eigenvalues. Their relative error can reach u roundings.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from .._compute.loops import bounded_while, if_needed
from .._compute.platforms import by_platform
from .._states.ensembles import sum_rows
from .polynomial import evaluate
from .products import dot, identity_like

_NEAR_IDENTITY = 3.5  # one step takes [1, 3.5] to within 14.1% of its midpoint
_ONE_STEP_AWAY = 16.0  # and one takes [1, 16] into [1, 3.5]
_RADIUS = 0.141
_POLAR_STEPS = 32
_GRAM_STEPS = 8


class _Precision(NamedTuple):
    degree: int  # of the polynomial that reaches rounding error
    gram_limit: float  # past this bound, BBᵀ has lost too many digits of B
    limit: float  # past this bound, rounding in B itself swamps the identity


def _precision(dtype: np.dtype) -> _Precision:
    return _Precision(12, 1e4, 1e26) if dtype == np.float64 else _Precision(8, 1e2, 1e9)


class _Reduced(NamedTuple):
    """With A = I + BBᵀ: Z A Zᵀ = I + G, whose eigenvalues lie in [1, upper]."""

    Z: Array
    image: Array  # Z @ B, or Z @ B @ vector
    G: Array
    G2: Array  # G @ G
    upper: Array


def inverse_root(
    B: Float[Array, "rows columns"], vector: Float[Array, " columns"] | None = None
) -> tuple[Float[Array, "rows rows"], Array]:
    """Z = (I + BBᵀ)^-½, and Z @ B or, given a vector, Z @ B @ vector.

    The second is returned since forming it from Z loses digits when B is large. Both
    are NaN if B is too large for its dtype to resolve the identity beside it.
    """
    G = dot(B, B.T)
    G2 = dot(G, G)
    upper = _upper_bound(G2)
    far = upper > _NEAR_IDENTITY
    image = B if vector is None else dot(B, vector)
    start = _Reduced(identity_like(G), image, G, G2, upper)
    reduced = if_needed(far, functools.partial(_reduce, B, vector), start)
    finish = _near_identity_root(reduced.G, reduced.G2, reduced.upper)
    Z = _chain(far, finish, reduced.Z)
    return Z, dot(finish, reduced.image)


def inverse_near_identity(G: Float[Array, "rows rows"]) -> Float[Array, "rows rows"]:
    """(I + G)⁻¹, for a symmetric G with eigenvalues in [0, 1]."""
    root = _near_identity_root(G, dot(G, G), jnp.asarray(2, G.dtype))
    return dot(root, root)


def _chain(stepped: Array, W: Array, Z: Array) -> Array:
    """W @ Z, where Z is I unless `stepped`. Only on a CPU is a branch the cheaper."""
    return by_platform(
        W, Z, cpu=lambda W, Z: if_needed(stepped, lambda W: dot(W, Z), W), accelerator=dot
    )


def _upper_bound(G2: Array) -> Array:
    """1 + (Σλ⁴)^¼, which is much tighter than the Frobenius norm of G."""

    def by_rows(squares: Array) -> Array:  # quicker than a fused sum, on a CPU
        return sum_rows(dot(squares, jnp.ones(len(G2), G2.dtype)))

    total = by_platform(lax.stop_gradient(G2) ** 2, cpu=by_rows, accelerator=jnp.sum)
    return 1 + jnp.sqrt(jnp.sqrt(total))


def _step_size(upper: Array) -> tuple[Array, Array]:
    """The γ of a step on eigenvalues in [1, upper], and the bound after it."""
    # The best step folds the top of the spectrum onto the bottom, which cancels
    # digits if they are far apart. So aim at most a factor of 100 down.
    lower = jnp.maximum(1, upper / 100)
    beta = 1 / (lower + jnp.sqrt(lower * upper) + upper)
    return beta / (1 - beta), 4 / (27 * beta * (1 - beta) ** 2)


def _step_towards(target: float, upper: Array) -> tuple[Array, Array]:
    """γ and the next bound. γ is 0 once the target is met, so that W is exactly I and the
    rest of a batch cannot change a result."""
    gamma, lowered = _step_size(upper)
    active = upper > target
    return jnp.where(active, gamma, 0), jnp.where(active, lowered, upper)


def _times_step(G: Array, G2: Array, gamma: Array) -> Array:
    """(I + G)W, with no product."""
    return identity_like(G) + (1 - gamma) * G - gamma * G2


def _gram_step(carry: _Reduced, target: float) -> tuple[Array, _Reduced]:
    """W, and the carry after its step. Only Z is left for the caller to multiply."""
    gamma, upper = _step_towards(target, carry.upper)
    identity = identity_like(carry.G)
    W = identity - gamma * carry.G
    G = dot(_times_step(carry.G, carry.G2, gamma), W) - identity
    G = jnp.where(carry.upper > target, G, carry.G)
    return W, _Reduced(carry.Z, dot(W, carry.image), G, dot(G, G), upper)


def _reduce(B: Array, vector: Array | None, start: _Reduced) -> _Reduced:
    """Take Newton–Schulz steps until the matrix is near the identity."""
    # One step is by far the commonest need, so it stands outside the loops.
    needs_more = start.upper > _ONE_STEP_AWAY
    carry = if_needed(needs_more, functools.partial(_approach, B, vector), start)
    W, carry = _gram_step(carry, _NEAR_IDENTITY)
    return carry._replace(Z=_chain(needs_more, W, carry.Z))


def _approach(B: Array, vector: Array | None, start: _Reduced) -> _Reduced:
    """Take all the steps but the last."""
    _, gram_limit, limit = _precision(B.dtype)
    identity = identity_like(B)

    def polar_step(carry: _Reduced) -> _Reduced:
        # Stepping the factor [I, B] itself avoids squaring its condition number.
        gamma, upper = _step_towards(gram_limit, carry.upper)
        W = identity - gamma * carry.G
        Z, V = dot(W, carry.Z), dot(W, carry.image)
        G = dot(Z, Z.T) + dot(V, V.T) - identity
        G = jnp.where(carry.upper > gram_limit, G, carry.G)
        return carry._replace(Z=Z, image=V, G=G, upper=upper)

    def polar_steps(carry: _Reduced) -> _Reduced:
        end = bounded_while(
            lambda c: c.upper > gram_limit,
            polar_step,
            carry._replace(image=B),
            _POLAR_STEPS,
        )
        image = end.image if vector is None else dot(end.image, vector)
        return end._replace(image=image, G2=dot(end.G, end.G))

    def gram_step(carry: _Reduced) -> _Reduced:
        W, carry = _gram_step(carry, _ONE_STEP_AWAY)
        return carry._replace(Z=dot(W, carry.Z))

    # The tight bound overflows long before the trace does.
    upper = jnp.fmin(start.upper, 1 + jnp.trace(lax.stop_gradient(start.G)))
    upper = jnp.where(start.upper > _ONE_STEP_AWAY, upper, start.upper)
    carry = start._replace(upper=jnp.where(upper > limit, jnp.nan, upper))
    carry = if_needed(carry.upper > gram_limit, polar_steps, carry)
    return bounded_while(lambda c: c.upper > _ONE_STEP_AWAY, gram_step, carry, _GRAM_STEPS)


def _near_identity_root(G: Array, G2: Array, upper: Array) -> Array:
    """(I + G)^-½ for eigenvalues of I + G in [1, upper], with upper ≤ 3.5."""
    identity = identity_like(G)
    gamma, upper = _step_size(upper)
    W = identity - gamma * G
    midpoint = (1 + upper) / 2
    x = dot(_times_step(G, G2, gamma) / midpoint, W) - identity
    return dot(_polynomial(x), W * lax.rsqrt(midpoint))


def _polynomial(x: Array) -> Array:
    """(I + x)^-½ to rounding, for eigenvalues of x within the radius."""
    return evaluate(_coefficients(_precision(x.dtype).degree), x)


@functools.cache
def _coefficients(degree: int) -> tuple[float, ...]:
    """The series of (1 + x)^-½, cut short in the Chebyshev basis of the radius."""
    k = np.arange(1, 40)
    series = np.cumprod([1.0, *(-_RADIUS * (2 * k - 1) / (2 * k))])
    short = chebyshev.cheb2poly(chebyshev.poly2cheb(series)[: degree + 1])
    return tuple(float(c) / _RADIUS**power for power, c in enumerate(short))
