"""A matrix polynomial of degree 4b from b + 1 products (Sastre 2018).

The polynomial is written as (s + d)(s − d) + c, where s has degree 2b, and d and c have
degree b. Past the powers up to xᵇ, that takes one product for s and one for the whole.
"""

import functools

import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.polynomial import polymul, polysub

from .products import dot, plus_identity


def evaluate(
    coefficients: tuple[float, ...], x: Float[Array, "rows rows"]
) -> Float[Array, "rows rows"]:
    """Σ coefficients[k] xᵏ. The degree is a multiple of 4, and the last one is positive."""
    s, d, c = _split(coefficients)
    powers = [x]
    while len(powers) < len(d) - 1:
        powers.append(dot(powers[-1], x))

    def combine(weights: np.ndarray) -> Array:
        constant, *others = map(float, weights)
        first, *rest = (w * power for w, power in zip(others, powers, strict=True))
        return sum(rest, plus_identity(first, constant) if constant else first)

    low, high = np.split(s, [len(d)])
    top = dot(combine(np.append(0, high)), powers[-1])
    return dot(top + combine(low + d), top + combine(low - d)) + combine(c)


@functools.cache
def _split(coefficients: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients of s, d and c, lowest first."""
    p, b = np.array(coefficients), len(coefficients) // 4
    s = _square_root(p)
    # Raising the constant of s leaves a remainder that starts like a square.
    s[0] += 1
    d = _square_root(polysub(polymul(s, s), p)[: 2 * b + 1])
    return s, d, polysub(p, polymul(polysub(s, -d), polysub(s, d)))[: b + 1]


def _square_root(p: np.ndarray) -> np.ndarray:
    """The polynomial whose square matches the upper half of p, and its middle term."""
    root = np.zeros(len(p) // 2 + 1)
    root[-1] = np.sqrt(p[-1])
    for k in range(2, len(root) + 1):
        root[-k] = (p[-k] - np.convolve(root, root)[-k]) / (2 * root[-1])
    return root
