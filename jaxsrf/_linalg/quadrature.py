"""x^-½ as a short sum of shifted inverses (Hale, Higham and Trefethen 2008)."""

import functools
import math

import numpy as np

from .newton_schulz import precision

_RULES = 24


@functools.cache
def quadrature_table(dtype: np.dtype) -> np.ndarray:
    """Rules for rising bounds, up to where a problem counts as ill-conditioned.

    A row holds its bound, its number of terms, and the shift and weight of each. The first
    term has neither: with it the core finds the inverse.
    """
    bounds = np.geomspace(1.25, precision(dtype).gram_limit, _RULES)
    rules = [_rule(bound, float(np.finfo(dtype).eps)) for bound in bounds]
    table = np.zeros((_RULES, 4 + rules[-1].size), dtype)
    for row, bound, rule in zip(table, bounds, rules, strict=True):
        row[:2], row[4 : 4 + rule.size] = (bound, 1 + len(rule)), rule.ravel()
    return table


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
