"""Statistics of the innovations: how well the forecast predicted the observations."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._observations.innovation import Innovation
from .._transforms.base import Problem

_LOG_TWO_PI = math.log(2 * math.pi)


@final
class Innovations(eqx.Module):
    """The observations against the forecast. In a run, each field gains a time axis.

    Attributes:
        residual: `(p,)` observation less mean prediction; NaN where missing.
        variance: `(p,)` the residual's expected variance, the ensemble's plus R's; NaN
            where missing.
        chi_square: dᵀD⁻¹d for the residuals d and their covariance D. Its expected
            value is `count`.
        log_likelihood: the Gaussian log density of the observations that are present.
        marginal_log_likelihood: the sum of each observation's own log density, which
            ignores the covariances that a small ensemble cannot estimate.
        count: the number of observations used.
    """

    residual: Float[Array, " obs"]
    variance: Float[Array, " obs"]
    chi_square: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    marginal_log_likelihood: Float[Array, ""]
    count: Int[Array, ""]


def innovation_statistics(
    raw: Innovation, used: Innovation, problem: Problem
) -> Innovations:
    """The statistics. `used` is `raw` after quality control, and gave the problem."""
    count = jnp.sum(used.present, dtype=jnp.int32)
    constant = count.astype(raw.Y.dtype) * _LOG_TWO_PI
    chi_square = log_det = jnp.zeros((), raw.Y.dtype)
    if raw.residual.size:
        chi_square, log_det = problem.factor.chi_square(), problem.factor.log_det()
        # With nothing observed this is zero, and not rounding error.
        log_det = jnp.where(count > 0, log_det + used.log_det_R, 0)
    variance = used.background_variance + used.error.variances
    marginal = jnp.sum(used.residual**2 / variance + jnp.log(variance))
    return Innovations(
        jnp.where(raw.present, raw.residual, jnp.nan),
        jnp.where(raw.present, raw.background_variance + raw.error.variances, jnp.nan),
        chi_square,
        0 - (chi_square + log_det + constant) / 2,
        0 - (marginal + constant) / 2,
        count,
    )
