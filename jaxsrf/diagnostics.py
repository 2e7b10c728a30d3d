"""Statistics of a `Cycle` for `monte_carlo(statistics=...)`, and checks of a run.

The statistics judge the posterior. To judge the prior, or any other ensemble, make it the
posterior of a cycle: `lambda cycle: error(Cycle.of(cycle.prior, cycle.truth))`.
"""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._base.compiling import standard_promotion
from ._base.core.small import sum_rows
from ._base.descriptions import Result, Table
from ._base.ensembles import (
    State,
    as_arrays,
    as_matrix,
    dynamic_part,
    finite_anomalies,
    member_mean,
    ranked_probability_score,
    repeated,
)
from ._base.inputs import as_count, safe_sqrt
from ._base.linalg.lapack import one_at_a_time
from ._base.linalg.products import dot
from ._drivers.run import Run
from ._filters.cycle import Cycle, needed

__all__ = [
    "Consistency",
    "Cycle",
    "bias",
    "chi_square",
    "consistency",
    "coverage",
    "crps",
    "error",
    "fair_crps",
    "mean_rank",
    "singular_values",
    "spread",
    "truth_rank",
]


@standard_promotion
def error(cycle: Cycle) -> Float[Array, ""]:
    """The root mean square error of the mean, over the variables. It needs a `Twin`."""
    return safe_sqrt(_over_unmasked(bias(cycle) ** 2, _truth(cycle)))


@standard_promotion
def spread(cycle: Cycle) -> Float[Array, ""]:
    """The root mean variance over the variables. It should match the error."""
    deviation = _as_row(cycle.spread)
    return safe_sqrt(_over_unmasked(deviation**2, deviation))


@standard_promotion
def bias(cycle: Cycle) -> Float[Array, " state"]:
    """The mean less the truth, for each variable."""
    return _as_row(cycle.mean) - _truth(cycle)


@standard_promotion
def coverage(cycle: Cycle) -> Float[Array, " state"]:
    """For each variable, whether the mean is within one standard deviation of the truth.

    Its average is about 0.68 for a large, calibrated Gaussian ensemble.
    """
    miss = bias(cycle)
    return (abs(miss) <= _as_row(cycle.spread)).astype(miss.dtype)


@standard_promotion
def crps(cycle: Cycle) -> Float[Array, ""]:
    """The ensemble's continuous ranked probability score, averaged over the variables."""
    truth = _truth(cycle)
    return _over_unmasked(ranked_probability_score(_members(cycle, "crps"), truth), truth)


@standard_promotion
def fair_crps(cycle: Cycle) -> Float[Array, ""]:
    """The CRPS that endless members from the same source would have (Ferro 2014).

    The plain score of a small ensemble is lowest if its spread is too narrow. This is not.
    """
    members, truth = _members(cycle, "fair_crps"), _truth(cycle)
    m, misses = len(members), members - truth
    apart = abs(misses[:, None] - misses).sum(axis=(0, 1)) / (2 * m * (m - 1))
    return _over_unmasked(abs(misses).mean(axis=0) - apart, truth)


@standard_promotion
def truth_rank(cycle: Cycle) -> Float[Array, " ranks"]:
    """The share of variables with 0, 1, ..., m members below the truth.

    Its average, the rank histogram, is flat if the truth behaves like one more member.
    """
    return _rank_shares(_members(cycle, "truth_rank"), _truth(cycle))


@standard_promotion
def mean_rank(cycle: Cycle) -> Float[Array, " ranks"]:
    """As `truth_rank`, for the ensemble mean. Outlying members push it from the middle."""
    members = _members(cycle, "mean_rank")
    return _rank_shares(members, member_mean(members))


@standard_promotion
def singular_values(cycle: Cycle) -> Float[Array, " modes"]:
    """The standard deviations along the ensemble's principal axes, largest first.

    They have no derivative.
    """
    X = finite_anomalies(_members(cycle, "singular_values"))
    values: Array = one_at_a_time(lambda X: jnp.linalg.svd(X, compute_uv=False))(X)
    return values / math.sqrt(len(X) - 1)


@standard_promotion
def chi_square(cycle: Cycle) -> Float[Array, ""]:
    """The innovations' chi-square per observation, which should average 1.

    A cycle without observations counts as 1.
    """
    found = needed(cycle.innovations, "innovations", "chi_square")
    return jnp.where(found.count > 0, found.chi_square / jnp.maximum(found.count, 1), 1)


def _members(cycle: Cycle, name: str) -> Float[Array, "members state"]:
    return as_matrix(needed(cycle.posterior, "an ensemble", f"The statistic {name}"))


def _as_row(state: State) -> Float[Array, " state"]:
    return as_matrix(repeated(as_arrays(state), 1))[0]


def _truth(cycle: Cycle) -> Float[Array, " state"]:
    if cycle.truth is None:
        raise ValueError(
            "This statistic or loss needs the truth, but a Record has none. Use a Twin, or "
            "one that needs only observations, such as srf.losses.innovation_nll."
        )
    found, expected = (
        jax.tree.map(jnp.shape, dynamic_part(x)) for x in (cycle.truth, cycle.mean)
    )
    if found != expected:
        raise ValueError(
            f"The truth has shape {found}, but a member has {expected}. Give the Twin a "
            "function `resolved` that takes its truth to the filter's state."
        )
    return _as_row(cycle.truth)


def _over_unmasked(values: Array, row: Array) -> Array:
    counted = ~jnp.isnan(row)
    return sum_rows(jnp.where(counted, values, 0)) / counted.sum(dtype=values.dtype)


def _rank_shares(members: Array, row: Array) -> Array:
    counted = (~jnp.isnan(row)).astype(row.dtype)
    ranks = jnp.sum(members < row, axis=0)
    return jnp.bincount(ranks, counted / counted.sum(), length=len(members) + 1)


@final
class Consistency(Result, eqx.Module):
    """Whether a run's innovations look as the filter expects them to.

    Attributes:
        chi_square: dᵀD⁻¹d per observation. Above 1, the filter is overconfident.
        chi_square_p_value: the two-sided chance of a value this far from 1.
        count: `(p,)` the observations used in each column.
        autocorrelation: `(lags, p)` of the normalised innovations, from lag 1. NaN at a
            lag that no two of a column's observations are apart.
        whiteness_p_value: `(p,)` the chance of autocorrelations this large in white noise
            (Box and Pierce 1970). A small value points to model error or a wrong gain.
        desroziers_R: `(p, p)` the mean product of analysis and forecast residuals, which
            estimates R (Desroziers et al. 2005). Only its diagonal, `(p,)`, unless
            `full_R`. NaN after `analysis_times`.
    """

    chi_square: Float[Array, ""]
    chi_square_p_value: Float[Array, ""]
    count: Int[Array, " obs"]
    autocorrelation: Float[Array, "lags obs"]
    whiteness_p_value: Float[Array, " obs"]
    desroziers_R: Float[Array, "obs ..."]

    def table(self) -> Table:
        R = np.diag(self.desroziers_R) if self.desroziers_R.ndim == 2 else self.desroziers_R
        columns = self.count.tolist(), self.autocorrelation[0], self.whiteness_p_value, R
        return Table(
            f"Chi-square per observation: {self.chi_square:.3f} "
            f"(p = {self.chi_square_p_value:.3f})",
            ["column", "count", "lag-1 correlation", "whiteness p", "Desroziers R"],
            [[j, *row] for j, row in enumerate(zip(*columns, strict=True))],
        )


@standard_promotion
def consistency(
    run: Run, *, burn_in: int = 0, lags: int = 10, full_R: bool = False
) -> Consistency:
    """Check a run's innovations, after `burn_in` kept times. Rejected ones are left out."""
    if not isinstance(run, Run):
        raise TypeError(
            f"run must come from run_filter or run_smoother, but is a {type(run).__name__}."
        )
    if run.times.ndim != 1:
        raise ValueError(
            f"run is a batch with times of shape {run.times.shape}, but must be one run. "
            "Map over a batch with jax.vmap."
        )
    if run.innovations is None or run.obs_weight is None:
        raise ValueError("The run kept no innovations. Run it with Save(innovations=True).")
    remaining = len(run.times) - as_count(burn_in, "burn_in", 0)
    if remaining < 2:
        raise ValueError(
            f"burn_in is {burn_in}, which leaves {remaining} of the run's {len(run.times)} "
            "times. At least 2 are needed."
        )
    after = run.analysis_residual
    after = jnp.full_like(run.obs_weight, jnp.nan) if after is None else after
    stats, weight, after = jax.tree.map(
        lambda x: x[burn_in:], (run.innovations, run.obs_weight, after)
    )
    used = weight > 0
    before, after = jnp.where(used, stats.residual, 0), jnp.where(used, after, 0)
    z = before / jnp.sqrt(jnp.where(used, stats.variance, 1))
    count, seen = used.sum(axis=0), used.astype(z.dtype)

    steps = range(1, min(as_count(lags, "lags"), remaining - 1) + 1)
    pairs = jnp.stack([jnp.sum(seen[k:] * seen[:-k], axis=0) for k in steps])
    products = jnp.stack([jnp.sum(z[k:] * z[:-k], axis=0) for k in steps])
    correlation = products / jnp.maximum(pairs, 1) / (jnp.sum(z**2, axis=0) / count)
    whiteness = _tail(jnp.sum(pairs * correlation**2, axis=0), jnp.sum(pairs > 0, axis=0))
    whiteness = jnp.where(pairs.any(axis=0), whiteness, jnp.nan)
    correlation = jnp.where(pairs > 0, correlation, jnp.nan)

    if full_R:
        R = dot(after.T, before) / dot(seen.T, seen)
        R = (R + R.T) / 2
    else:
        R = jnp.sum(after * before, axis=0) / count
    total, freedom = stats.chi_square.sum(), stats.count.sum()
    above = _tail(total, freedom)
    return Consistency(
        total / freedom, 2 * jnp.minimum(above, 1 - above), count, correlation, whiteness, R
    )


def _tail(chi_square: Array, freedom: Array) -> Array:
    return jax.scipy.special.gammaincc(freedom.astype(chi_square.dtype) / 2, chi_square / 2)
