"""Multiplicative inflation."""

from typing import Any, final

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.ensembles import Layout, anomalies
from .._base.leaves import tunable
from .._base.ranges import InflationFactor
from .base import AbstractInflation, Evidence


def scale_anomalies(
    ensemble: Float[Array, "members state"], factor: Float[Array, " state"]
) -> Float[Array, "members state"]:
    """Multiply the anomalies, in a form that leaves every bit alone at a factor of 1."""
    return ensemble + (factor - 1) * anomalies(ensemble)


@final
class Multiplicative(AbstractInflation):
    """Multiply the anomalies by `factor`, and so the covariance by its square.

    `factor` is one number, or one for each variable in the structure of a member. It
    acts after the analysis, as in Sakov and Oke (2008), or before it if `prior`.
    """

    factor: Any = tunable(InflationFactor())
    prior: bool = eqx.field(default=False, static=True, kw_only=True)

    @property
    def _acts_before(self) -> bool:
        return self.prior

    def _before(
        self, forecast: Array, carry: None, layout: Layout, key: PRNGKeyArray | None
    ) -> Array:
        return scale_anomalies(forecast, layout.per_variable(self.factor, "inflation", 1))

    def _after(
        self,
        posterior: Array,
        carry: None,
        evidence: Evidence,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> tuple[Array, None]:
        return posterior if self.prior else self._before(
            posterior, carry, layout, key
        ), None
