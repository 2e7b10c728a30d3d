"""The inverse square root of I + BBᵀ, from matrix products alone, as XLA computes it.

The eigenvalues lie in [1, u] for a bound u that is cheap to find. A scaled
Newton–Schulz step multiplies by W = I − γG, where G is the matrix less I. It keeps the
lower bound at 1 and divides a large u by about six. Once u ≤ 3.5, one more step and one
fixed polynomial finish the work in seven products.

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
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from numpy.polynomial.polynomial import polymul, polysub

from ..core.small import sum_rows
from ..ensembles import blanked
from ..loops import either, if_needed, select, while_any
from ..platforms import by_platform
from .products import dot, identity_like, plus_identity

_NEAR_IDENTITY = 3.5  # one step takes [1, 3.5] to within 14.1% of its midpoint
_ONE_STEP_AWAY = 16.0  # and one takes [1, 16] into [1, 3.5]
_RADIUS = 0.141
CONVERGED = 1 + 1e-5


Refine: TypeAlias = Callable[[Array, Array, Array], Any]


class _Precision(NamedTuple):
    degree: int  # of the polynomial that reaches rounding error
    gram_limit: float  # past this bound, BBᵀ has lost too many digits of B
    limit: float  # past this bound, rounding in B itself swamps the identity


def precision(dtype: np.dtype) -> _Precision:
    return _Precision(12, 1e4, 1e26) if dtype == np.float64 else _Precision(8, 1e2, 1e9)


class _Reduced(NamedTuple):
    """With A = I + BBᵀ: Z A Zᵀ = I + G, whose eigenvalues lie in [1, upper]."""

    Z: Array
    ZB: Array
    G: Array
    G2: Array  # G @ G
    upper: Array
    solution: Any


def iterate(
    B: Float[Array, "rows columns"], refine: Refine
) -> tuple[Array, Array, Array, Any]:
    """Z, ZB, the bound u, and `refine(B, Z, ZB)` if B is ill-conditioned.

    `refine` shares the rare path of the iteration, so a GPU reads just one branch.
    """
    G = dot(B, B.T)
    G2 = dot(G, G)
    upper = _upper_bound(G2)
    far = upper > _NEAR_IDENTITY
    unsolved = jax.tree.map(jnp.zeros_like, jax.eval_shape(refine, B, G, B))

    def start() -> _Reduced:  # inside each branch, where I takes no kernel of its own
        return _Reduced(identity_like(G), B, G, G2, upper, unsolved)

    reduced = either(far, lambda: _reduce(refine, start()), start)
    finish = near_identity_root(reduced.G, reduced.G2, reduced.upper)
    return dot(finish, reduced.Z), dot(finish, reduced.ZB), upper, reduced.solution


def _upper_bound(G2: Array) -> Array:
    """1 + (Σλ⁴)^¼, which is much tighter than the Frobenius norm of G."""

    def by_rows(squares: Array) -> Array:  # which a CPU rounds alike in any batch
        return sum_rows(dot(squares, jnp.ones(len(G2), G2.dtype)))

    total = by_platform(G2**2, cpu=by_rows, accelerator=jnp.sum)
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
    return carry._replace(Z=dot(W, carry.Z))


def _approach(refine: Refine, start: _Reduced) -> _Reduced:
    """Take all the steps but the last."""

    def step(carry: _Reduced) -> _Reduced:
        W, carry = _gram_step(carry, _ONE_STEP_AWAY)
        return carry._replace(Z=dot(W, carry.Z))

    ill = start.upper > precision(start.G.dtype).gram_limit
    carry = if_needed(ill, functools.partial(_polar_steps, refine, ill), start)
    return while_any(lambda c: c.upper > _ONE_STEP_AWAY, step, carry)


def _polar_steps(refine: Refine, ill: Array, start: _Reduced) -> _Reduced:
    """Step the factor [I, B] itself, which avoids squaring its condition number."""
    identity, B = identity_like(start.G), start.ZB

    def unfinished(carry: _Reduced) -> Array:
        return ill & (carry.upper > CONVERGED)

    def step(carry: _Reduced) -> _Reduced:
        gamma, upper = _step_size(carry.upper)
        W = identity - jnp.where(unfinished(carry), gamma, 0) * carry.G
        Z, ZB = dot(W, carry.Z), dot(W, carry.ZB)
        G = dot(Z, Z.T) + dot(ZB, ZB.T) - identity
        G, upper = select(unfinished(carry), (G, upper), (carry.G, carry.upper))
        return carry._replace(Z=Z, ZB=ZB, G=G, upper=upper)

    # The tight bound overflows long before the trace does.
    upper = jnp.fmin(start.upper, 1 + jnp.trace(start.G))
    upper = jnp.where(upper > precision(B.dtype).limit, jnp.nan, upper)
    start = start._replace(upper=jnp.where(ill, upper, start.upper))
    end = while_any(unfinished, step, start)
    end = end._replace(G2=jnp.where(ill, dot(end.G, end.G), end.G2))
    solution = refine(jnp.where(ill, B, 0), end.Z, jnp.where(ill, end.ZB, 0))
    return end._replace(solution=blanked(~jnp.isnan(end.upper), solution))


def near_identity_root(G: Array, G2: Array, upper: Array) -> Array:
    """(I + G)^-½ for eigenvalues of I + G in [1, upper], with upper ≤ 3.5."""
    identity = identity_like(G)
    gamma, upper = _step_size(upper)
    W = identity - gamma * G
    midpoint = (1 + upper) / 2
    x = dot(_times_step(G, G2, gamma) / midpoint, W) - identity
    table = polynomial(-_RADIUS, _RADIUS, precision(x.dtype).degree)
    return dot(evaluate_polynomial(table, x), W * lax.rsqrt(midpoint))


@functools.cache
def polynomial(low: float, high: float, degree: int) -> np.ndarray:
    """(1 + x)^-½ on [low, high]: its series, cut short in Chebyshev's basis."""
    k, middle = np.arange(1, 60), 1 + (low + high) / 2
    terms = np.cumprod(
        [middle**-0.5, *((low - high) / (2 * middle) * (2 * k - 1) / (2 * k))]
    )
    short = Chebyshev(chebyshev.poly2cheb(terms)[: degree + 1], domain=(low, high))
    return split(short.convert(kind=Polynomial).coef)


# A matrix polynomial of degree 4b from b + 1 products (Sastre 2018).
#
# The polynomial is written as (s + d)(s − d) + c, where s has degree 2b, and d and c have
# degree b. Past the powers up to xᵇ, that takes one product for s and one for the whole.


def evaluate_polynomial(
    table: np.ndarray, x: Float[Array, "rows rows"]
) -> Float[Array, "rows rows"]:
    """The polynomial that `split` made this table of."""
    powers = [x]
    while len(powers) < table.shape[1] - 1:
        powers.append(dot(powers[-1], x))

    def combine(weights: np.ndarray) -> Array:
        constant, *others = map(float, weights)
        first, *rest = (w * power for w, power in zip(others, powers, strict=True))
        return sum(rest, plus_identity(first, constant) if constant else first)

    high, plus, minus, rest = map(combine, table)
    top = dot(high, powers[-1])
    return dot(top + plus, top + minus) + rest


def split(p: np.ndarray) -> np.ndarray:
    """Four rows of coefficients: the top of s over xᵇ, its rest plus and less d, and c.

    All run from the lowest power. The degree of p is 4b, and its last coefficient positive.
    """
    b = len(p) // 4
    s = _square_root(p)
    # Raising the constant of s leaves a remainder that starts like a square.
    s[0] += 1
    d = _square_root(polysub(polymul(s, s), p)[: 2 * b + 1])
    c = polysub(p, polymul(polysub(s, -d), polysub(s, d)))[: b + 1]
    low, high = np.split(s, [b + 1])
    return np.array([np.append(0, high), low + d, low - d, c])


def _square_root(p: np.ndarray) -> np.ndarray:
    """The polynomial whose square matches the upper half of p, and its middle term."""
    root = np.zeros(len(p) // 2 + 1)
    root[-1] = np.sqrt(p[-1])
    for k in range(2, len(root) + 1):
        root[-k] = (p[-k] - np.convolve(root, root)[-k]) / (2 * root[-1])
    return root
