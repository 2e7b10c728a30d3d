"""Multiplicative inflation."""

from typing import Any, final

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from .._parameters.leaves import tunable
from .._parameters.ranges import InflationFactor
from .._states.ensembles import Layout, anomalies
from .base import AbstractInflation, Evidence


def scale_anomalies(
    ensemble: Float[Array, "members state"], factor: Float[Array, " state"]
) -> Float[Array, "members state"]:
    """Multiply the anomalies, in a form that leaves every bit alone at a factor of 1."""
    X = anomalies(ensemble)
    return ensemble + (factor * X - X)


@final
class Multiplicative(AbstractInflation):
    """Multiply the anomalies by `factor`, and so the covariance by its square.

    `factor` is one number, or one for each variable in the structure of a member. It
    acts after the analysis, as in Sakov and Oke (2008), or before it if `prior`.
    """

    factor: Any = tunable(InflationFactor())
    prior: bool = eqx.field(default=False, static=True, kw_only=True)

    @property
    def acts_before(self) -> bool:
        return self.prior

    def before(
        self, forecast: Array, carry: None, layout: Layout, key: PRNGKeyArray | None
    ) -> Array:
        return scale_anomalies(forecast, layout.per_variable(self.factor, "inflation", 1))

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
