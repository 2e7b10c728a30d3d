"""A double pendulum with friction at its joints."""

import dataclasses
from typing import Any, final

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from .._parameters.leaves import tunable
from .._parameters.ranges import AbstractRange, Positive
from ._field import AbstractField, components


@final
@dataclasses.dataclass(frozen=True)
class _ZeroOrMore(AbstractRange):
    """As `Positive`, but a pendulum may have no friction at all."""

    def _contains(self, value: Any) -> Any:
        return value >= 0

    def _unconstrain(self, value: Array) -> Array:
        return jnp.log(value)

    def _constrain(self, free: Array) -> Array:
        return jnp.exp(free)

    def __str__(self) -> str:
        return "zero or more"


_MEASURED = Positive(scale=0.02)
_FRICTION = _ZeroOrMore()


@final
class DoublePendulum(AbstractField):
    m1: Array = tunable(_MEASURED)
    m2: Array = tunable(_MEASURED)
    a1: Array = tunable(_MEASURED)
    a2: Array = tunable(_MEASURED)
    L1: Array = tunable(_MEASURED)
    I1: Array = tunable(_MEASURED)
    I2: Array = tunable(_MEASURED)
    k1: Array = tunable(_FRICTION)
    k2: Array = tunable(_FRICTION)
    g: Array = tunable(_MEASURED)

    def tendency(self, y: Array) -> Array:
        theta1, theta2, omega1, omega2 = components(y, "theta1, theta2, omega1, omega2")
        A = self.I1 + self.m1 * self.a1**2 + self.m2 * self.L1**2
        B = self.I2 + self.m2 * self.a2**2
        C = self.m2 * self.L1 * self.a2
        coupling, whirl = C * jnp.cos(theta1 - theta2), C * jnp.sin(theta1 - theta2)
        drag = self.k2 * (omega2 - omega1)
        weight1 = self.g * (self.m1 * self.a1 + self.m2 * self.L1) * jnp.sin(theta1)
        weight2 = self.g * self.m2 * self.a2 * jnp.sin(theta2)
        torque1 = weight1 - whirl * omega2**2 - self.k1 * omega1 + drag
        torque2 = weight2 + whirl * omega1**2 - drag
        determinant = A * B - coupling**2
        alpha1 = (B * torque1 - coupling * torque2) / determinant
        alpha2 = (A * torque2 - coupling * torque1) / determinant
        return jnp.stack([omega1, omega2, alpha1, alpha2])


def double_pendulum(
    *,
    m1: Any = 0.093844,
    m2: Any = 0.137596,
    a1: Any = 0.108565,
    a2: Any = 0.116779,
    L1: Any = 0.172719,
    I1: Any = 4.3753e-4,
    I2: Any = 1.26883e-3,
    k1: Any = 2.3714e-4,
    k2: Any = 1e-5,
    g: Any = 9.80858,
) -> diffrax.ODETerm[Any]:
    """Two rigid arms, for the state (θ₁, θ₂, θ₁′, θ₂′), with both angles 0 upright.

    Each arm has a mass m, a distance a from its pivot to its centre of mass, a moment of
    inertia I about that centre, and friction k at its pivot. L1 is the upper arm's
    length. The defaults, in SI units, are those that Kaheman et al. (2022) fitted to
    their apparatus.
    """
    return diffrax.ODETerm(DoublePendulum(m1, m2, a1, a2, L1, I1, I2, k1, k2, g))
