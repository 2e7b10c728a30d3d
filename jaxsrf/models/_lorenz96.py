"""The Lorenz-96 model."""

from typing import Any, final

import diffrax
from jaxtyping import Array

from .._parameters.leaves import tunable
from .._parameters.ranges import Real
from ._field import AbstractField, neighbours


@final
class Lorenz96(AbstractField):
    forcing: Array = tunable(Real(scale=1.0))

    def tendency(self, y: Array) -> Array:
        x = neighbours(y, 2, 1)
        return (x[1] - x[-2]) * x[-1] - y + self.forcing


def lorenz96(forcing: Any = 8.0) -> diffrax.ODETerm[Any]:
    """Lorenz (1996), on a ring of any size from four.

        xᵢ′ = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + forcing

    `forcing` is one number, or one for each variable.
    """
    return diffrax.ODETerm(Lorenz96(forcing))
