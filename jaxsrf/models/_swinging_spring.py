"""The swinging spring: a slow swing coupled to a fast bounce."""

import math
from typing import Any, final

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from .._parameters.leaves import tunable
from .._parameters.ranges import Positive
from ._field import AbstractField, components

_CONSTANT = Positive(scale=0.1)


@final
class SwingingSpring(AbstractField):
    mass: Array = tunable(_CONSTANT)
    gravity: Array = tunable(_CONSTANT)
    stiffness: Array = tunable(_CONSTANT)
    length: Array = tunable(_CONSTANT)

    def tendency(self, y: Array) -> Array:
        theta, p_theta, r, p_r = components(y, "theta, p_theta, r, p_r")
        weight = self.mass * self.gravity
        stretch = r - (self.length - weight / self.stiffness)
        spin = p_theta / (self.mass * r**2)
        pull = p_theta * spin / r - self.stiffness * stretch + weight * jnp.cos(theta)
        return jnp.stack([spin, -weight * r * jnp.sin(theta), p_r / self.mass, pull])


def swinging_spring(
    mass: Any = 1.0,
    gravity: Any = math.pi**2,
    stiffness: Any = 100 * math.pi**2,
    length: Any = 1.0,
) -> diffrax.ODETerm[Any]:
    """The elastic pendulum of Livings (2005, chapter 4), for the state (θ, pθ, r, pr).

        θ′ = pθ/(m r²)    pθ′ = −m g r sin θ
        r′ = pr/m         pr′ = pθ²/(m r³) − k(r − ℓ₀) + m g cos θ

    `length` is that of the spring hanging at rest, so ℓ₀ = length − m g/k.
    """
    return diffrax.ODETerm(SwingingSpring(mass, gravity, stiffness, length))
