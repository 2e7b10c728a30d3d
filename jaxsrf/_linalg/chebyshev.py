"""A^-½x and A⁻¹x from one recurrence, when the matrices themselves are not needed."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from .._compute.loops import any_in_batch
from .._states.ensembles import sum_rows

_BOUNDS = np.geomspace(1 / 8, 24, 24)  # on the eigenvalues of G, each with its own series
_STEPS_A_TRIP = 2


def root_and_inverse(
    G: Float[Array, "m m"], x: Float[Array, "rows m"]
) -> tuple[Array, Array, Bool[Array, ""]]:
    """(A^-½ − I)x and A⁻¹x for A = I + G, and whether G was small enough. No derivative."""
    table, lengths = _series(np.dtype(G.dtype))
    norm = jnp.sqrt(sum_rows(sum_rows(G**2)))
    level = jnp.sum(norm > _BOUNDS[:-1].astype(G.dtype))
    small = norm <= _BOUNDS[-1]
    length = jnp.where(small, jnp.asarray(lengths)[level], 0)
    # Past the end of its own series a site adds zeros, so its batch cannot change it.
    scale = jnp.where(small, 4 / jnp.asarray(_BOUNDS, G.dtype)[level], 0)

    def doubled(t: Array) -> Array:  # twice the matrix whose spectrum is within [−1, 1]
        # Written out, since XLA's product of a small matrix and a vector is slow.
        return scale * sum(G[j] * t[:, j, None] for j in range(len(G))) - 2 * t

    def trip(carry: Any) -> Any:
        k, before, now, root, inverse = carry
        for i in range(_STEPS_A_TRIP):
            for_root, for_inverse = jnp.asarray(table)[k + i, level]
            root, inverse = root + for_root * now, inverse + for_inverse * now
            before, now = now, lax.optimization_barrier(doubled(now) - before)
        return k + _STEPS_A_TRIP, before, now, root, inverse

    start = jnp.asarray(0), doubled(x) / 2, x, jnp.zeros_like(x), jnp.zeros_like(x)
    *_, root, inverse = lax.while_loop(lambda c: any_in_batch(c[0] < length), trip, start)
    return root, inverse, small


@functools.cache
def _series(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, by degree, bound and function; and the length for each bound."""
    root = np.sqrt(1 + _BOUNDS)
    lengths = np.ceil(np.log(np.finfo(dtype).eps) / np.log((root - 1) / (root + 1))).astype(
        int
    )
    table = np.zeros((lengths.max() + _STEPS_A_TRIP, len(_BOUNDS), 2), dtype)
    for level, (bound, length) in enumerate(zip(_BOUNDS, lengths, strict=True)):
        points = chebyshev.chebpts1(length)
        a = 1 + bound * (points + 1) / 2
        values = np.column_stack([a**-0.5 - 1, 1 / a])
        table[:length, level] = chebyshev.chebfit(points, values, length - 1)
    return table, lengths
