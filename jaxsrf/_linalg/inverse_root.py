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

from .._compute.loops import if_needed, select
from .._compute.promotion import standard_promotion
from .._core.kernel import Function, Kernel, call_core, linear_kernel
from . import newton_schulz, refinement
from .approximations import polynomial_table
from .lapack import one_at_a_time
from .products import dot
from .root_derivative import root_cotangent, root_tangent

# Past these, XLA's blocked and threaded products are the quicker.
_MOST_ROWS, _MOST_ENTRIES = 256, 2**20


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
