"""The Lotka–Volterra model of a prey and its predator."""

from typing import Any, final

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from .._parameters.leaves import tunable
from .._parameters.ranges import Positive
from ._field import AbstractField, components

_RATE = Positive(scale=0.3)


@final
class LotkaVolterra(AbstractField):
    alpha: Array = tunable(_RATE)
    beta: Array = tunable(_RATE)
    gamma: Array = tunable(_RATE)
    delta: Array = tunable(_RATE)

    def tendency(self, y: Array) -> Array:
        prey, predator = components(y, "prey, predator")
        growth = self.alpha - self.beta * predator, self.delta * prey - self.gamma
        return jnp.stack(growth) * y


def lotka_volterra(
    alpha: Any = 1.0, beta: Any = 0.05, gamma: Any = 1.0, delta: Any = 0.05
) -> diffrax.ODETerm[Any]:
    """The Lotka–Volterra equations, for the state (prey, predator).

    prey′ = (α − β predator) prey        predator′ = (δ prey − γ) predator
    """
    return diffrax.ODETerm(LotkaVolterra(alpha, beta, gamma, delta))
