"""Losses for `tune`. A loss takes a `Cycle` to a number, and is averaged over cycles."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from . import diagnostics
from ._base.inputs import as_count
from ._filters.cycle import Cycle, needed

__all__ = ["crps", "fair_crps", "forecast_error", "innovation_nll", "rmse"]


def innovation_nll(cycle: Cycle) -> Float[Array, ""]:
    """The negative log-likelihood of the cycle's observations. It needs no truth.

    For a localized filter it is the sum of each observation's own negative log density,
    since the joint one would rest on the distant covariances that localization rejects.
    """
    stats, found = cycle.innovations, cycle.log_likelihood
    if stats is not None:
        found = stats.marginal_log_likelihood if cycle.localized else stats.log_likelihood
    return -jnp.asarray(needed(found, "log_likelihood", "innovation_nll"))


# A statistic that gives one number is a loss too.
rmse = diagnostics.error
"""The error of the mean. It needs a `Twin`."""
crps = diagnostics.crps
"""The members' continuous ranked probability score. It needs a `Twin`."""
fair_crps = diagnostics.fair_crps
"""The same without its reward for a narrow spread. It needs a `Twin`."""


@dataclasses.dataclass(frozen=True)
class _ForecastError:
    lead: int

    def __call__(self, cycle: Cycle) -> Float[Array, ""]:
        residual = needed(
            cycle.ahead(self.lead).innovations, "innovations", "forecast_error"
        ).residual
        present = ~jnp.isnan(residual)
        return jnp.sum(jnp.where(present, residual, 0) ** 2) / jnp.maximum(present.sum(), 1)


def forecast_error(lead: int) -> Callable[[Cycle], Float[Array, ""]]:
    """The mean square error against observations `lead` times ahead. It needs no truth.

    Observation errors only add a constant, so it is least where the forecast's own error
    is. It suits a model's constants, and says nothing about the spread.
    """
    if isinstance(lead, Cycle):
        raise TypeError(
            "forecast_error needs a lead to be a loss, as in forecast_error(1)."
        )
    return _ForecastError(as_count(lead, "lead"))
