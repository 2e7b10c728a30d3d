"""The Lorenz-63 model."""

from typing import Any, final

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from .._parameters.leaves import tunable
from .._parameters.ranges import Real
from ._field import AbstractField, components


@final
class Lorenz63(AbstractField):
    sigma: Array = tunable(Real())
    rho: Array = tunable(Real())
    beta: Array = tunable(Real())

    def tendency(self, y: Array) -> Array:
        a, b, c = components(y, "x, y, z")
        return jnp.stack(
            [self.sigma * (b - a), a * (self.rho - c) - b, a * b - self.beta * c]
        )


def lorenz63(sigma: Any = 10.0, rho: Any = 28.0, beta: Any = 8 / 3) -> diffrax.ODETerm[Any]:
    """Lorenz (1963), for the state (x, y, z).

    x′ = σ(y − x)        y′ = x(ρ − z) − y        z′ = xy − βz
    """
    return diffrax.ODETerm(Lorenz63(sigma, rho, beta))
