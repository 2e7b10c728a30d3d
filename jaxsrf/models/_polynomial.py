"""A ring of variables with an unknown local polynomial for its tendency."""

from typing import Any, final

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._parameters.leaves import tunable
from .._parameters.ranges import Real
from ._field import AbstractField, neighbours

_OFFSETS = range(-2, 3)
_PAIRS = [(a, a + gap) for gap in range(3) for a in _OFFSETS if a + gap in _OFFSETS]


@final
class PolynomialRing(AbstractField):
    # Each scale moves the tendency about as much, for variables of size five.
    constant: Float[Array, ""] = tunable(Real(scale=1.0))
    linear: Float[Array, "5"] = tunable(Real(scale=0.2))
    quadratic: Float[Array, "12"] = tunable(Real(scale=0.05))

    def __check_init__(self) -> None:
        shapes = tuple(map(jnp.shape, (self.constant, self.linear, self.quadratic)))
        if shapes != ((), (5,), (12,)):
            raise ValueError(
                f"constant, linear and quadratic have shapes {shapes}, but must be a "
                "number, 5 numbers and 12 numbers."
            )

    def tendency(self, y: Array) -> Array:
        x = neighbours(y, 2, 2)
        terms = [self.linear[i] * x[a] for i, a in enumerate(_OFFSETS)]
        terms += [self.quadratic[i] * x[a] * x[b] for i, (a, b) in enumerate(_PAIRS)]
        return sum(terms, self.constant)


def polynomial_ring(
    constant: Any = 0.0, linear: Any = None, quadratic: Any = None
) -> diffrax.ODETerm[Any]:
    """The 18 terms in which Chen, Sanz-Alonso and Willett (2022) learn Lorenz-96.

    xᵢ′ is `constant`, plus `linear` times xᵢ₋₂, ..., xᵢ₊₂, plus `quadratic` times their
    five squares, the four products of neighbours, and the three products of variables two
    apart, each from left to right. All are zero by default. Lorenz-96 has `constant` 8,
    `linear[2]` −1, `quadratic[5]` −1 and `quadratic[10]` 1.
    """
    linear = np.zeros(len(_OFFSETS)) if linear is None else linear
    quadratic = np.zeros(len(_PAIRS)) if quadratic is None else quadratic
    return diffrax.ODETerm(PolynomialRing(constant, linear, quadratic))
