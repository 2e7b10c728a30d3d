"""Additive inflation."""

from typing import Any, final

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from .._base.ensembles import Layout, anomalies
from .._base.keys import require_key
from .._base.leaves import tunable
from .._base.ranges import Variance
from .._linalg.gaussian import check_covariance, sample
from .base import AbstractInflation, Evidence


@final
class Additive(AbstractInflation):
    """Add centred random draws to the members at each analysis.

    `variance` is one number, one for each variable, or a covariance. Unlike model
    noise, it does not grow with the length of the forecast and never moves the mean.
    It acts after the analysis, or before it if `prior`.
    """

    variance: Any = tunable(Variance())
    prior: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_covariance(self.variance, "Additive.variance")

    @property
    def _acts_before(self) -> bool:
        return self.prior

    def _before(
        self, forecast: Array, carry: None, layout: Layout, key: PRNGKeyArray | None
    ) -> Array:
        key = require_key(key, "Additive inflation")
        draws = sample(self.variance, layout, len(forecast), key, "Additive.variance")
        return forecast + anomalies(draws)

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
