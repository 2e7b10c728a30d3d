"""Quality control: trust an observation less when its innovation is improbable."""

import abc
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.arrays import as_count
from .._base.leaves import Checked, tunable
from .._base.ranges import Positive
from .whitening import Departures

_MEMORY = 4  # the most strikes that a column can hold, in units of the patience


class AbstractQualityControl(Checked):
    """Gives each observation a weight in [0, 1] that divides its error variance."""

    @abc.abstractmethod
    def _weigh(
        self, departures: Departures, strikes: Int[Array, " obs"]
    ) -> tuple[Float[Array, " obs"], Int[Array, " obs"]]:
        """The weights, and each column's new count of strikes."""


def _k_factor_weight(departures: Departures, k: Array | float) -> Array:
    # With r′ = √((b + r)² + b d²/k²) − b, written so that nothing cancels.
    b, r = departures.ensemble_variance, departures.error_variance
    excess = b / (b + r) * (departures.residual / k) ** 2
    return r / (r + excess / (1 + jnp.sqrt(1 + excess / (b + r))))


@final
class KFactor(AbstractQualityControl):
    """Raise each error variance until its increment is at most `k` prior deviations.

    This is the adaptive quality control of Sakov and Sandery (2017). It never drops an
    observation, so a filter that has drifted is always pulled back.
    """

    k: Array = tunable(Positive(), default=1.0)

    def _weigh(self, departures: Departures, strikes: Array) -> tuple[Array, Array]:
        return _k_factor_weight(departures, self.k), strikes


@final
class Reject(AbstractQualityControl):
    """Drop observations more than `threshold` innovation deviations from the forecast.

    A column gains a strike when it fails and loses one when it passes. From `patience`
    strikes on, the filter is the likelier culprit, and that column's failures are
    weighted as by `KFactor()` instead of dropped.
    """

    threshold: Array = tunable(Positive(), default=4.0)
    patience: int = eqx.field(
        default=3, static=True, converter=lambda count: as_count(count, "patience")
    )

    def _weigh(self, departures: Departures, strikes: Array) -> tuple[Array, Array]:
        variance = departures.ensemble_variance + departures.error_variance
        fails = departures.residual**2 > self.threshold**2 * variance
        doubted = jnp.where(strikes >= self.patience, _k_factor_weight(departures, 1.0), 0)
        # A lost filter passes now and then by chance, so one pass must not clear the count.
        change = jnp.where(fails, 1, -1) * departures.present
        strikes = jnp.clip(strikes + change, 0, _MEMORY * self.patience).astype(
            strikes.dtype
        )
        return jnp.where(fails, doubted, 1), strikes
