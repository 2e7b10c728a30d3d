"""Additive inflation."""

from typing import Any, final

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from .._linalg.gaussian import check_covariance, sample
from .._parameters.leaves import tunable
from .._parameters.ranges import Variance
from .._random.keys import require_key
from .._states.ensembles import Layout, anomalies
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
    def acts_before(self) -> bool:
        return self.prior

    def before(
        self, forecast: Array, carry: None, layout: Layout, key: PRNGKeyArray | None
    ) -> Array:
        key = require_key(key, "Additive inflation")
        draws = sample(self.variance, layout, len(forecast), key, "Additive.variance")
        return forecast + anomalies(draws)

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
