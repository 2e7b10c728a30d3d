"""The tables from which the core takes x^-½ on [1, bound], to rounding.

Each row starts with its bound and its length, and the bounds rise. The core takes the first
row that serves, which is the cheapest.
"""

import functools
import math

import numpy as np

from .newton_schulz import polynomial, precision

_RULES = 24
_POWERS = {4: (2,), 8: (2, 3, 4, 5)}  # by a float's bytes; with more, terms would cancel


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
