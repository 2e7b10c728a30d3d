"""The Lorenz-96 model with a second, faster ring."""

from typing import Any, final

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._inputs.arrays import as_count
from .._parameters.leaves import tunable
from .._parameters.ranges import Positive, Real
from ._field import AbstractField, neighbours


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
