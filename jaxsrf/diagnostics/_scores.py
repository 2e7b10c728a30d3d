"""Statistics of one cycle's prior, posterior and truth. A study averages them over time.

They judge the posterior. To judge the prior, swap the two:
`lambda prior, posterior, truth: error(posterior, prior, truth)`.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compute.promotion import standard_promotion
from .._cycle.estimate import needed
from .._inputs.arrays import safe_sqrt
from .._linalg.lapack import one_at_a_time
from .._states.ensembles import (
    Ensemble,
    State,
    anomalies,
    member_mean,
    ranked_probability_score,
    sum_rows,
)
from ._cycle import Cycle, OfCycle, as_matrix, beside_truth, moments, of_moments


@of_moments
@standard_promotion
def error(prior: Ensemble, posterior: Ensemble, truth: State) -> Float[Array, ""]:
    """The root mean square error of the ensemble mean, over the variables."""
    (mean,), row = beside_truth(moments(posterior)[0], truth)
    return safe_sqrt(_over_unmasked((mean - row) ** 2, row))


@of_moments
@standard_promotion
def spread(prior: Ensemble, posterior: Ensemble, truth: State | None) -> Float[Array, ""]:
    """The root mean variance over the variables. It should match the error."""
    _, deviation = moments(posterior)
    return safe_sqrt(_over_unmasked(deviation**2, deviation))


@of_moments
@standard_promotion
def bias(prior: Ensemble, posterior: Ensemble, truth: State) -> Float[Array, " state"]:
    """The ensemble mean less the truth, for each variable."""
    (mean,), row = beside_truth(moments(posterior)[0], truth)
    return mean - row


@of_moments
@standard_promotion
def coverage(prior: Ensemble, posterior: Ensemble, truth: State) -> Float[Array, " state"]:
    """For each variable, whether the mean is within one standard deviation of the truth.

    Its average is about 0.68 for a large, calibrated Gaussian ensemble.
    """
    mean, deviation = moments(posterior)
    (mean,), row = beside_truth(mean, truth)
    return (abs(mean - row) <= deviation).astype(row.dtype)


@standard_promotion
def crps(prior: Ensemble, posterior: Ensemble, truth: State) -> Float[Array, ""]:
    """The ensemble's continuous ranked probability score, averaged over the variables."""
    members, row = beside_truth(posterior, truth)
    return _over_unmasked(ranked_probability_score(members, row), row)


@standard_promotion
def truth_rank(
    prior: Ensemble, posterior: Ensemble, truth: State
) -> Float[Array, " ranks"]:
    """The share of variables with 0, 1, ..., m members below the truth.

    Its average, the rank histogram, is flat if the truth behaves like one more member.
    """
    return _rank_shares(*beside_truth(posterior, truth))


@standard_promotion
def mean_rank(
    prior: Ensemble, posterior: Ensemble, truth: State | None
) -> Float[Array, " ranks"]:
    """As `truth_rank`, for the ensemble mean. Outlying members push it from the middle."""
    members = as_matrix(posterior)
    return _rank_shares(members, member_mean(members))


@standard_promotion
def singular_values(
    prior: Ensemble, posterior: Ensemble, truth: State | None
) -> Float[Array, " modes"]:
    """The standard deviations along the ensemble's principal axes, largest first.

    They have no derivative.
    """
    X = anomalies(as_matrix(posterior))
    X = jnp.where(jnp.isfinite(X), X, 0) / math.sqrt(len(X) - 1)
    values: Array = one_at_a_time(lambda X: jnp.linalg.svd(X, compute_uv=False))(X)
    return values


def _chi_square(cycle: Cycle) -> Float[Array, ""]:
    found = needed(cycle.innovations, "innovations", "chi_square")
    return jnp.where(found.count > 0, found.chi_square / jnp.maximum(found.count, 1), 1)


#: The innovation chi-square per observation, which should average 1. A cycle without
#: observations counts as 1.
chi_square = OfCycle(_chi_square)


def _over_unmasked(values: Array, row: Array) -> Array:
    counted = ~jnp.isnan(row)
    return sum_rows(jnp.where(counted, values, 0)) / counted.sum(dtype=values.dtype)


def _rank_shares(members: Array, row: Array) -> Array:
    counted = (~jnp.isnan(row)).astype(row.dtype)
    ranks = jnp.sum(members < row, axis=0)
    return jnp.bincount(ranks, counted / counted.sum(), length=len(members) + 1)
