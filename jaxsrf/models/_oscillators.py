"""Small models that swing: a spring, a double pendulum, and a prey with its predator."""

import dataclasses
import math
from typing import Any, final

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.parameters import tunable
from .._base.ranges import AbstractRange, Positive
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


@final
@dataclasses.dataclass(frozen=True)
class _ZeroOrMore(AbstractRange):
    """As `Positive`, but a pendulum may have no friction at all."""

    def contains(self, value: Any) -> Any:
        return value >= 0

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(value)

    def constrain(self, free: Array) -> Array:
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
