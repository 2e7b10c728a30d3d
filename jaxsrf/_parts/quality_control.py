"""Quality control: trust an observation less when its innovation is improbable."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._base.inputs import as_count
from .._base.parameters import tunable
from .._base.ranges import Positive
from .._kernel.interfaces import AbstractQualityControl

_MEMORY = 4  # the most strikes that a column can hold, in units of the patience


def _k_factor_weight(d: Array, b: Array, r: Array, k: Array | float) -> Array:
    # With r′ = √((b + r)² + b d²/k²) − b, written so that nothing cancels.
    excess = b / (b + r) * (d / k) ** 2
    return r / (r + excess / (1 + jnp.sqrt(1 + excess / (b + r))))


@final
class KFactor(AbstractQualityControl):
    """Raise each error variance until its increment is at most `k` times the prior spread.

    This is the adaptive quality control of Sakov and Sandery (2017). It never drops an
    observation, so a filter that has drifted is always pulled back.
    """

    k: Array = tunable(Positive(), default=1.0)

    def weigh(
        self,
        innovation: Array,
        background_variance: Array,
        error_variance: Array,
        present: Array,
        carry: None,
    ) -> tuple[Array, None]:
        return _k_factor_weight(
            innovation, background_variance, error_variance, self.k
        ), None


@final
class Reject(AbstractQualityControl):
    """Drop observations whose innovation is over `threshold` standard deviations.

    Each column has a count, which rises by one when it fails and falls when it passes. At
    `patience` or more, the filter is the likelier culprit, and that column's failures are
    weighted as by `KFactor()` instead of dropped.
    """

    threshold: Array = tunable(Positive(), default=4.0)
    patience: int = eqx.field(
        default=3, static=True, converter=lambda count: as_count(count, "patience")
    )

    def start(self, count: int) -> Int[Array, " obs"]:
        return jnp.zeros(count, jnp.int32)

    def weigh(
        self,
        innovation: Array,
        background_variance: Array,
        error_variance: Array,
        present: Array,
        carry: Array,
    ) -> tuple[Array, Array]:
        variances = background_variance, error_variance
        fails = innovation**2 > self.threshold**2 * sum(variances)
        doubted = _k_factor_weight(innovation, *variances, 1.0) * (carry >= self.patience)
        # A lost filter passes now and then by chance, so one pass must not clear the count.
        strikes = carry + jnp.where(fails, 1, -1).astype(carry.dtype) * present
        return jnp.where(fails, doubted, 1), jnp.clip(strikes, 0, _MEMORY * self.patience)
