"""Inflation that the filter estimates as it runs."""

from typing import final

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._inputs.arrays import concrete
from .._parameters.leaves import tunable
from .._parameters.ranges import InflationFactor, Positive
from .._states.ensembles import Layout
from .base import AbstractInflation, Evidence
from .multiplicative import scale_anomalies


@final
class AdaptiveInflation(AbstractInflation):
    """A prior inflation factor for each variable, learned from innovations (Miyoshi 2011).

    At each analysis the nearby innovations, weighted by the taper, give a noisy
    estimate of the factor's square. A scalar Kalman update blends that into the current
    value, whose standard deviation is held at `deviation`: larger adapts faster. The
    factor starts at `initial` and never falls below `minimum`. Without localization,
    all variables share one. The current factors are `state.inflation`.
    """

    deviation: Array = tunable(Positive(), default=0.15)
    initial: Array = tunable(InflationFactor(), default=1.0)
    minimum: Array = tunable(InflationFactor(), default=1.0)

    def __check_init__(self) -> None:
        for name in ("deviation", "initial", "minimum"):
            if shape := jnp.shape(getattr(self, name)):
                raise ValueError(
                    f"AdaptiveInflation.{name} has shape {shape}, but must be one number."
                )
        if concrete(self.deviation) == jnp.inf:
            raise ValueError("AdaptiveInflation.deviation is inf, but must be finite.")

    def start(
        self, ensemble: Array, layout: Layout, key: PRNGKeyArray | None
    ) -> Float[Array, " state"]:
        return jnp.full(layout.size, self.initial, layout.dtype)

    def before(
        self, forecast: Array, carry: Array, layout: Layout, key: PRNGKeyArray | None
    ) -> Array:
        return scale_anomalies(forecast, _spare_constants(carry, layout))

    def after(
        self,
        posterior: Array,
        carry: Array,
        evidence: Evidence,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> tuple[Array, Array]:
        count = evidence.local_sum(evidence.present.astype(carry.dtype))
        predicted = evidence.local_sum(jnp.sum(evidence.S**2, axis=0))
        surplus = evidence.local_sum(evidence.s**2) - count - predicted

        # The surplus has mean slope × (the error in the square), and this variance.
        slope = predicted / carry**2
        noise = 2 * (predicted + count) ** 2 / jnp.where(count > 0, count, 1)
        total = jnp.where(count > 0, (slope * self.deviation) ** 2 + noise, 1)
        square = carry**2 + self.deviation**2 * slope * surplus / total
        factor = jnp.sqrt(jnp.maximum(square, self.minimum**2))
        return posterior, _spare_constants(factor, layout)


def _spare_constants(factor: Array, layout: Layout) -> Array:
    return jnp.where(jnp.arange(layout.size) < layout.dynamic_size, factor, 1)
