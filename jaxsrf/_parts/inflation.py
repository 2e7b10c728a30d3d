"""Inflation: multiplicative, additive, by relaxation to the prior, and adaptive."""

from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.ensembles import Layout, anomalies, ensemble_spread
from .._base.inputs import concrete
from .._base.linalg.gaussian import check_covariance, sample
from .._base.parameters import tunable
from .._base.random import require_key
from .._base.ranges import InflationFactor, Positive, RelaxationWeight, Variance
from .._kernel.interfaces import AbstractInflation, Evidence


def scale_anomalies(
    ensemble: Float[Array, "members state"], factor: Float[Array, " state"]
) -> Float[Array, "members state"]:
    """Multiply the anomalies, in a form that leaves every bit alone at a factor of 1."""
    X = anomalies(ensemble)
    return ensemble + (factor * X - X)


class _AbstractEitherSide(AbstractInflation):
    """Does what `before` says after the analysis, or before it if `prior`."""

    prior: bool = eqx.field(default=False, static=True, kw_only=True)

    @property
    def acts_before(self) -> bool:
        return self.prior

    def after(
        self,
        posterior: Array,
        carry: None,
        evidence: Evidence,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> tuple[Array, None]:
        inflated = posterior if self.prior else self.before(posterior, None, layout, key)
        return inflated, None


@final
class Multiplicative(_AbstractEitherSide):
    """Multiply the anomalies by `factor`, and so the covariance by its square.

    `factor` is one number, or one for each variable in the structure of a member. It
    acts after the analysis, as in Sakov and Oke (2008), or before it if `prior`.
    """

    factor: Any = tunable(InflationFactor())
    _stays_finite: ClassVar[bool] = True

    def before(
        self, forecast: Array, carry: None, layout: Layout, key: PRNGKeyArray | None
    ) -> Array:
        return scale_anomalies(forecast, layout.per_variable(self.factor, "inflation", 1))


@final
class Additive(_AbstractEitherSide):
    """Add centred random draws to the members at each analysis.

    `variance` is one number, one for each variable, or a covariance. Unlike model
    noise, it does not grow with the length of the forecast and never moves the mean.
    It acts after the analysis, or before it if `prior`.
    """

    variance: Any = tunable(Variance())

    def __check_init__(self) -> None:
        check_covariance(self.variance, "Additive.variance")

    def before(
        self, forecast: Array, carry: None, layout: Layout, key: PRNGKeyArray | None
    ) -> Array:
        key = require_key(key, "Additive inflation")
        draws = sample(self.variance, layout, len(forecast), key, "Additive.variance")
        return forecast + anomalies(draws)


@final
class RelaxToPriorSpread(AbstractInflation):
    """Give back a fraction of the spread that the analysis took (Whitaker and Hamill 2012).

        σ ← (1 − weight) σᵃ + weight σᶠ

    `weight` lies in [0, 1]: one number, or one for each variable.
    """

    weight: Any = tunable(RelaxationWeight(0.0, 1.0))

    def after(
        self,
        posterior: Array,
        carry: None,
        evidence: Evidence,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> tuple[Array, None]:
        before, now = ensemble_spread((evidence.prior, posterior))
        ratio = before / jnp.where(now > 0, now, 1)
        weight = layout.per_variable(self.weight, "RelaxToPriorSpread.weight", 0)
        return scale_anomalies(posterior, 1 + weight * (ratio - 1)), None


@final
class RelaxToPriorPerturbations(AbstractInflation):
    """Mix each member's prior anomaly back in (Zhang, Snyder and Sun 2004).

        Xᵃ ← (1 − weight) Xᵃ + weight Xᶠ

    `weight` lies in [0, 1]: one number, or one for each variable. It needs a transform
    that keeps each member near its prior: after a rotation, the two terms partly cancel.
    """

    weight: Any = tunable(RelaxationWeight(0.0, 1.0))
    _pairs_members: ClassVar[bool] = True

    def after(
        self,
        posterior: Array,
        carry: None,
        evidence: Evidence,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> tuple[Array, None]:
        weight = layout.per_variable(self.weight, "RelaxToPriorPerturbations.weight", 0)
        return posterior + weight * anomalies(evidence.prior - posterior), None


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
