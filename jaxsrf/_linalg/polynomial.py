"""A matrix polynomial of degree 4b from b + 1 products (Sastre 2018).

The polynomial is written as (s + d)(s − d) + c, where s has degree 2b, and d and c have
degree b. Past the powers up to xᵇ, that takes one product for s and one for the whole.
"""

import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.polynomial import polymul, polysub

from .products import dot, plus_identity


def evaluate(table: np.ndarray, x: Float[Array, "rows rows"]) -> Float[Array, "rows rows"]:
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
