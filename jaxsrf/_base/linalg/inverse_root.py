"""The inverse square root of I + BBᵀ, and what follows from it, on the core or in XLA.

Each has a derivative rule, so no iteration is differentiated. Multiply by Z from the left,
and take ZᵀZ for the inverse; `newton_schulz` says why.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..compiling import standard_promotion
from ..core.kernel import Function, Kernel, call_core, linear_kernel
from ..loops import if_needed, select, while_any
from . import newton_schulz, refinement
from .lapack import one_at_a_time
from .newton_schulz import polynomial, precision
from .products import dot, plus_identity
from .refinement import refined_solution

_RULES = 24
_POWERS = {4: (2,), 8: (2, 3, 4, 5)}  # by a float's bytes; with more, terms would cancel
# Past these, XLA's blocked and threaded products are the quicker.
_MOST_ROWS, _MOST_ENTRIES = 256, 2**20


# The tables from which the core takes x^-½ on [1, bound], to rounding.
#
# Each row starts with its bound and its length, and the bounds rise. The core takes the
# first row that serves, which is the cheapest.


@functools.cache
def polynomial_table(dtype: np.dtype) -> np.ndarray:
    """Polynomials in x − 1 of degree 4b. A row holds b, and the rows that `split` gives."""
    rows = []
    for powers in _POWERS[dtype.itemsize]:
        rate = float(np.finfo(dtype).eps) ** (1 / (4 * powers + 1))
        bound = ((1 + rate) / (1 - rate)) ** 2
        rows.append([bound, powers, *polynomial(0, bound - 1, 4 * powers).ravel()])
    return _padded(rows, dtype)


@functools.cache
def quadrature_table(dtype: np.dtype) -> np.ndarray:
    """Sums of shifted inverses (Hale, Higham and Trefethen 2008), for a well-conditioned x.

    A row holds its number of terms, and the shift and weight of each. The first term has
    neither: with it the core finds the inverse.
    """
    bounds = np.geomspace(1.25, precision(dtype).gram_limit, _RULES)
    rules = {bound: _rule(bound, float(np.finfo(dtype).eps)) for bound in bounds}
    return _padded([[u, 1 + len(x), 0, 0, *x.ravel()] for u, x in rules.items()], dtype)


def _padded(rows: list[list[float]], dtype: np.dtype) -> np.ndarray:
    return np.array([row + [0] * (len(rows[-1]) - len(row)) for row in rows], dtype)


def _rule(bound: float, tolerance: float) -> np.ndarray:
    """The pairs (t, w) with Σ w / (x + t) = x^-½ on [1, bound], to this relative error."""
    from scipy.special import ellipj, ellipk, ellipkm1

    quarter = ellipkm1(1 / bound)
    count = math.ceil(math.log(4 / tolerance) * quarter / (2 * np.pi * ellipk(1 / bound)))
    sn, cn, dn, _ = ellipj((np.arange(count) + 0.5) * quarter / count, 1 - 1 / bound)
    shifts, weights = (sn / cn) ** 2, 2 * quarter / (np.pi * count) * dn / cn**2
    # The functions lose digits near the quarter period. There, mirror the first half.
    mirrored = np.column_stack([bound / shifts, weights * np.sqrt(bound) / shifts])[::-1]
    is_early = np.arange(count)[:, None] < count / 2
    return np.where(is_early, np.column_stack([shifts, weights]), mirrored)


# The derivative of Z = (I + BBᵀ)^-½, from Z itself and with no eigenvectors.
#
# With A = I + BBᵀ and K = Z dA Zᵀ, write dZ = (Ω − K/2)Z. For any antisymmetric Ω, the
# product ZᵀZ then changes exactly as A⁻¹ does. The one that keeps Z symmetric solves
#
#     ZᵀΩ + ΩZ = (KZ − ZᵀK)/2
#
# whose divisors are sums of eigenvalues, and never the gaps between them. Rounding in Ω
# only turns the members, as rounding in Z does, so it cannot spoil a covariance's
# derivative.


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


def inverse_root(B: Float[Array, "rows columns"]) -> tuple[Array, Array]:
    """Z = (I + BBᵀ)^-½, and ZB, which would lose digits if it were formed from Z.

    Both are NaN if B swamps the identity in its dtype.
    """
    nothing = jnp.zeros(len(B), B.dtype)
    return least_squares(B.T, nothing, nothing, narrow=True)[:2]


def least_squares(
    S: Float[Array, "members obs"], s: Array, magnitude: Array, narrow: bool
) -> tuple[Array, Array, Array, Array, Array]:
    """Z, ZB, the weights w, the residual r, and whether B is ill-conditioned.

    The weights minimize ‖w‖² + ‖r‖², where r = s − Sᵀw. If `narrow`, B is Sᵀ. Otherwise it
    is S, and ZB has no columns: it would cost a product that few filters need.
    `magnitude` is as in `unless_swamped`.
    """
    S, s, magnitude = (x.astype(jnp.result_type(S, s, 1.0)) for x in (S, s, magnitude))
    zeros = jnp.zeros(len(S), S.dtype)
    B, target = (S.T, (s, zeros)) if narrow else (S, (zeros, s))
    Z, ZB, x, y, bound = _root(narrow, narrow, B, *target, magnitude)
    return Z, ZB, *((y, -x) if narrow else (x, y)), _is_ill(bound)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(narrow: bool, keeps_ZB: bool, *arrays: Array) -> list[Array]:
    """Z, ZB, the x and y with (By − x, Bᵀx + y) = (f, g), and the bound on I + BBᵀ.

    The arrays are B, f, g and `magnitude`.
    """
    return _root_kernel(narrow, keeps_ZB)(*arrays)


@_root.defjvp
@standard_promotion
def _root_jvp(narrow: bool, keeps_ZB: bool, primals: Any, tangents: Any) -> Any:
    found = _root(narrow, True, *primals)
    changes = *_ROOT_TANGENT(primals[0], *found, *tangents[:3]), jnp.zeros_like(found[-1])
    return _kept(keeps_ZB, *found), _kept(keeps_ZB, *changes)


def _kept(keeps_ZB: bool, Z: Array, ZB: Array, *rest: Array) -> list[Array]:
    return [Z, ZB if keeps_ZB else ZB[:, :0], *rest]


def _is_ill(bound: Array) -> Array:
    return bound > newton_schulz.precision(bound.dtype).gram_limit


@functools.cache
def _root_kernel(narrow: bool, keeps_ZB: bool) -> Kernel:
    def unless_swamped(magnitude: Array, B: Array, Z: Array, x: Array, y: Array) -> Any:
        if narrow:
            return x, refinement.unless_swamped(y, B.T, x, magnitude)
        return refinement.unless_swamped(x, B, y, magnitude, Z), y

    def in_xla(B: Array, f: Array, g: Array, magnitude: Array) -> Sequence[Array]:
        def refine(B: Array, Z: Array, ZB: Array) -> Any:
            # Zeros from outside this branch would cost a GPU a kernel on the usual path.
            target = (f, jnp.zeros_like(g)) if narrow else (jnp.zeros_like(f), g)
            found = refinement.refined_solution(B, Z, ZB, target)
            return unless_swamped(magnitude, B, Z, *found)

        Z, ZB, bound, refined = newton_schulz.iterate(B, refine)
        if narrow:  # g is zero
            half = dot(Z, f)
            plain = -dot(half, Z), dot(half, ZB)
        else:  # f is zero
            x = dot(Z, dot(Z, dot(B, g)))
            plain = x, g - dot(x, B)
        return _kept(keeps_ZB, Z, ZB, *select(_is_ill(bound), refined, plain), bound)

    def on_core(B: Array, f: Array, g: Array, magnitude: Array) -> Sequence[Array]:
        tables = _limits(B.dtype), polynomial_table(B.dtype)
        Z, ZB, x, y, bound = call_core("root", like(B, f, g), *tables, B, f, g)

        def checked(pair: Any) -> Any:
            return select(_is_ill(bound), unless_swamped(magnitude, B, Z, *pair), pair)

        return Z, ZB, *if_needed(_is_ill(bound), checked, (x, y)), bound

    def like(B: Array, f: Array, g: Array, *_: Array) -> Sequence[Array]:
        return _kept(keeps_ZB, jnp.outer(f, f), B, dot(B, g), dot(f, B), f.sum())

    return Kernel("root", in_xla, on_core, like, _is_small)


def _limits(dtype: np.dtype) -> np.ndarray:
    """The constants of XLA's iteration, as the core's `Limits` reads them."""
    _, *bounds = newton_schulz.precision(dtype)
    steps = refinement.STEPS[dtype.itemsize], refinement.LAST_STEPS
    return np.array([newton_schulz.CONVERGED, *bounds, *steps], dtype)


def _is_small(shape: tuple[int, ...], *_: Any) -> bool:
    return shape[0] <= _MOST_ROWS and 0 < math.prod(shape) <= _MOST_ENTRIES


def _derivative(name: str, in_xla: Function, like: Function) -> Kernel:
    def on_core(*arrays: Array) -> Sequence[Array]:
        return call_core(name, like(*arrays), _limits(arrays[0].dtype), *arrays)

    return Kernel(name, in_xla, on_core, like, _is_small)


_ROOT_TANGENT = linear_kernel(
    _derivative("root_tangent", root_tangent, lambda B, Z, ZB, x, y, *_: (Z, ZB, x, y)),
    _derivative("root_cotangent", root_cotangent, lambda B, Z, ZB, x, y, *_: (B, x, y)),
    fixed=6,
)


@jax.custom_jvp
def inverse_near_identity(G: Float[Array, "rows rows"]) -> Float[Array, "rows rows"]:
    """(I + G)⁻¹, for a nearly symmetric G with eigenvalues in [0, 1]."""
    return _INVERSE(G)[0]


@inverse_near_identity.defjvp
@standard_promotion
def _inverse_jvp(primals: Any, tangents: Any) -> Any:
    inverse = inverse_near_identity(*primals)
    return inverse, -dot(inverse, *tangents, inverse)


def _inverse_in_xla(G: Array) -> Sequence[Array]:
    root = newton_schulz.near_identity_root(G, dot(G, G), jnp.asarray(2, G.dtype))
    return [dot(root, root)]


def _inverse_on_core(G: Array) -> Sequence[Array]:
    return call_core("inverse_near_identity", [G], G)


_INVERSE = Kernel("inverse", _inverse_in_xla, _inverse_on_core, lambda G: [G], _is_small)


@jax.custom_jvp
def log_det_from_root(B: Float[Array, "n k"], Z: Float[Array, "n n"]) -> Float[Array, ""]:
    """log det (I + BBᵀ), from its inverse root Z, which is the better conditioned."""
    return -2 * _LOG_DET(Z)[0]


@log_det_from_root.defjvp
@standard_promotion
def _log_det_jvp(primals: Any, tangents: Any) -> Any:
    (B, Z), (dB, _) = primals, tangents
    return log_det_from_root(*primals), 2 * jnp.sum(dot(Z.T, dot(Z, B)) * dB)


def _log_det_in_xla(Z: Array) -> Sequence[Array]:
    diagonal = one_at_a_time(lambda Z: jnp.diag(lax.linalg.lu(Z)[0]))(Z)
    return [jnp.sum(jnp.log(abs(diagonal)))]


def _log_det_on_core(Z: Array) -> Sequence[Array]:
    return call_core("log_det", [Z.sum()], Z)


_LOG_DET = Kernel(
    "log_det", _log_det_in_xla, _log_det_on_core, lambda Z: [Z.sum()], _is_small
)
