"""The inverse square root of I + BBᵀ, from matrix products alone.

The eigenvalues lie in [1, u] for a bound u that is cheap to find. A scaled
Newton–Schulz step multiplies by W = I − γG, where G is the matrix less I. It keeps the
lower bound at 1 and divides a large u by about six. Once u ≤ 3.5, one more step and one
fixed polynomial finish the work in seven products.

Every stage is a polynomial in G whose coefficients count as constants. So automatic
derivatives, of any order and in either mode, are those of the matrix function, and
never divide by a gap between eigenvalues.

For a large u, rounding turns Z from the left by about ε√u. So multiply by it from the left,
and take ZᵀZ for the inverse: ZZ would be wrong by εu.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from .._compute.loops import bounded_while, either, if_needed, select
from .._compute.platforms import by_platform
from .._states.ensembles import blanked, sum_rows
from .polynomial import evaluate
from .products import dot, identity_like

_NEAR_IDENTITY = 3.5  # one step takes [1, 3.5] to within 14.1% of its midpoint
_ONE_STEP_AWAY = 16.0  # and one takes [1, 16] into [1, 3.5]
_RADIUS = 0.141
_CONVERGED = 1 + 1e-5
_POLAR_STEPS = 48
_GRAM_STEPS = 8

Refine: TypeAlias = Callable[[Array, Array, Array], Any]


class _Precision(NamedTuple):
    degree: int  # of the polynomial that reaches rounding error
    gram_limit: float  # past this bound, BBᵀ has lost too many digits of B
    limit: float  # past this bound, rounding in B itself swamps the identity


def _precision(dtype: np.dtype) -> _Precision:
    return _Precision(12, 1e4, 1e26) if dtype == np.float64 else _Precision(8, 1e2, 1e9)


class Root(NamedTuple):
    """Z = (I + BBᵀ)^-½ and ZB. Both are NaN if B swamps the identity in its dtype."""

    Z: Float[Array, "rows rows"]
    ZB: Float[Array, "rows columns"]  # forming it from Z loses digits when B is large
    ill_conditioned: Bool[Array, ""]
    solution: Any  # what `refine` gave, if B is ill-conditioned


class _Reduced(NamedTuple):
    """With A = I + BBᵀ: Z A Zᵀ = I + G, whose eigenvalues lie in [1, upper]."""

    Z: Array
    ZB: Array
    G: Array
    G2: Array  # G @ G
    upper: Array
    solution: Any


def inverse_root(B: Float[Array, "rows columns"], refine: Refine = lambda *_: None) -> Root:
    """The root. `refine(B, Z, ZB)` shares its rare path, so a GPU reads just one branch."""
    G = dot(B, B.T)
    G2 = dot(G, G)
    upper = _upper_bound(G2)
    far = upper > _NEAR_IDENTITY
    unsolved = jax.tree.map(jnp.zeros_like, jax.eval_shape(refine, B, G, B))

    def start() -> _Reduced:  # inside each branch, where I takes no kernel of its own
        return _Reduced(identity_like(G), B, G, G2, upper, unsolved)

    reduced = either(far, lambda: _reduce(refine, start()), start)
    finish = _near_identity_root(reduced.G, reduced.G2, reduced.upper)
    Z, ill = _chain(far, finish, reduced.Z), upper > _precision(B.dtype).gram_limit
    return Root(Z, dot(finish, reduced.ZB), ill, reduced.solution)


@jax.jit
def inverse_near_identity(G: Float[Array, "rows rows"]) -> Float[Array, "rows rows"]:
    """(I + G)⁻¹, for a nearly symmetric G with eigenvalues in [0, 1]."""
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
    return W, carry._replace(ZB=dot(W, carry.ZB), G=G, G2=dot(G, G), upper=upper)


def _reduce(refine: Refine, start: _Reduced) -> _Reduced:
    """Take Newton–Schulz steps until the matrix is near the identity."""
    # One step is by far the commonest need, so it stands outside the loops.
    needs_more = start.upper > _ONE_STEP_AWAY
    carry = if_needed(needs_more, functools.partial(_approach, refine), start)
    W, carry = _gram_step(carry, _NEAR_IDENTITY)
    return carry._replace(Z=_chain(needs_more, W, carry.Z))


def _approach(refine: Refine, start: _Reduced) -> _Reduced:
    """Take all the steps but the last."""

    def step(carry: _Reduced) -> _Reduced:
        W, carry = _gram_step(carry, _ONE_STEP_AWAY)
        return carry._replace(Z=dot(W, carry.Z))

    ill = start.upper > _precision(start.G.dtype).gram_limit
    carry = if_needed(ill, functools.partial(_polar_steps, refine, ill), start)
    return bounded_while(lambda c: c.upper > _ONE_STEP_AWAY, step, carry, _GRAM_STEPS)


def _polar_steps(refine: Refine, ill: Array, start: _Reduced) -> _Reduced:
    """Step the factor [I, B] itself, which avoids squaring its condition number."""
    identity, B = identity_like(start.G), start.ZB

    def unfinished(carry: _Reduced) -> Array:
        return ill & (carry.upper > _CONVERGED)

    def step(carry: _Reduced) -> _Reduced:
        gamma, upper = _step_size(carry.upper)
        W = identity - jnp.where(unfinished(carry), gamma, 0) * carry.G
        Z, ZB = dot(W, carry.Z), dot(W, carry.ZB)
        G = dot(Z, Z.T) + dot(ZB, ZB.T) - identity
        G, upper = select(unfinished(carry), (G, upper), (carry.G, carry.upper))
        return carry._replace(Z=Z, ZB=ZB, G=G, upper=upper)

    # The tight bound overflows long before the trace does.
    upper = jnp.fmin(start.upper, 1 + jnp.trace(lax.stop_gradient(start.G)))
    upper = jnp.where(upper > _precision(B.dtype).limit, jnp.nan, upper)
    start = start._replace(upper=jnp.where(ill, upper, start.upper))
    end = bounded_while(unfinished, step, start, _POLAR_STEPS)
    end = end._replace(G2=jnp.where(ill, dot(end.G, end.G), end.G2))
    solution = refine(jnp.where(ill, B, 0), end.Z, jnp.where(ill, end.ZB, 0))
    return end._replace(solution=blanked(~jnp.isnan(end.upper), solution))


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
