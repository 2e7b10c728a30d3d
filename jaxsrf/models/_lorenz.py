"""Lorenz's models of 1963 and 1996, and a ring whose tendency is to be learned."""

from typing import Any, final

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.inputs import as_count
from .._base.parameters import tunable
from .._base.ranges import Positive, Real
from ._field import AbstractField, components, neighbours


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


@final
class TwoScaleLorenz96(AbstractField):
    forcing: Array = tunable(Real(scale=1.0))
    h: Array = tunable(Real(scale=0.1))
    b: Array = tunable(Positive())
    c: Array = tunable(Positive())
    fast: int = eqx.field(static=True, kw_only=True)

    def tendency(self, y: Array) -> Array:
        slow, remainder = divmod(jnp.size(y), 1 + self.fast)
        if jnp.ndim(y) != 1 or remainder or slow < 4:
            raise ValueError(
                f"The state has shape {jnp.shape(y)}, but this model needs at least 4 slow "
                f"variables, followed by {self.fast} fast ones for each."
            )
        x, z = y[:slow], y[slow:]
        X, Z = neighbours(x, 2, 1), neighbours(z, 1, 2)
        coupling = self.h * self.c / self.b
        drain = coupling * z.reshape(slow, self.fast).sum(axis=1)
        dx = (X[1] - X[-2]) * X[-1] - x + self.forcing - drain
        dz = self.c * (self.b * (Z[-1] - Z[2]) * Z[1] - z)
        return jnp.concatenate([dx, dz + coupling * jnp.repeat(x, self.fast)])


def two_scale_lorenz96(
    forcing: Any = 10.0, h: Any = 1.0, b: Any = 10.0, c: Any = 10.0, *, fast: int = 10
) -> diffrax.ODETerm[Any]:
    """Lorenz (1996): a slow ring x, then a ring z with `fast` variables for each of x's.

        xᵢ′ = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + forcing − (hc/b) Σ zⱼ        over the j of sector i
        zⱼ′ = cb (zⱼ₋₁ − zⱼ₊₂) zⱼ₊₁ − c zⱼ + (hc/b) xᵢ

    The state is x and z end to end. z is about `c` times faster and `b` times smaller,
    and `h` couples them. The defaults need RK4 steps of 0.005.
    """
    return diffrax.ODETerm(TwoScaleLorenz96(forcing, h, b, c, fast=as_count(fast, "fast")))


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
