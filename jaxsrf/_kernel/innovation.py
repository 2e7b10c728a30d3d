"""Observations less their background, whitened once.

Missing values end here: they become zero columns, which no transform can tell from an
observation that was left out.
"""

import math
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.core.small import sum_rows
from .._base.ensembles import member_mean
from .._base.linalg.refinement import COARSE, FAR, MOST_ROUNDING
from .._base.parameters import replaced
from .._observations.errors import AbstractErrors
from .._observations.observation import Observation
from .transforms.base import Problem

_LOG_TWO_PI = math.log(2 * math.pi)


def centred(predicted: Float[Array, "members obs"]) -> tuple[Array, Array]:
    """The mean less the first member, and the anomalies. A large mean would be rounded."""
    offsets = predicted - predicted[0]
    mean = member_mean(offsets)
    return mean, offsets - mean


@final
class Innovation(eqx.Module):
    """The residual y − ȳ and the background's anomalies Y, on their own scale and whitened.

    S = YL⁻ᵀ and s = L⁻¹(y − ȳ), where R = LLᵀ. Bad traced input clears `valid` and is left
    out, so that it cannot reach a shared gradient.
    """

    Y: Float[Array, "members obs"]  # over √(m − 1)
    residual: Float[Array, " obs"]
    variances: Float[Array, " obs"]  # of the errors, or 1 where one is missing
    error: AbstractErrors
    present: Bool[Array, " obs"]
    S: Float[Array, "members obs"]
    s: Float[Array, " obs"]
    log_det_R: Float[Array, ""]
    valid: Bool[Array, ""]
    values: Float[Array, " obs"]

    def __init__(
        self,
        Y: Array,
        residual: Array,
        values: Array,
        variances: Array,
        error: AbstractErrors,
        wanted: Array,
    ) -> None:
        usable = jnp.isfinite(residual) & jnp.isfinite(variances) & (variances > 0)
        self.present = present = wanted & usable
        self.Y, self.residual = jnp.where(present, Y, 0), jnp.where(present, residual, 0)
        self.values, self.error = jnp.where(present, values, 0), error
        self.variances = jnp.where(present, variances, 1)
        (self.S, self.s), self.log_det_R, valid = error.whitened(
            [self.Y, self.residual], variances, present
        )
        self.valid = valid & jnp.all(usable | ~wanted)

    @classmethod
    def of(cls, predicted: Array, observation: Observation, has_mask: Array) -> Self:
        """If the state has masked variables, observations of them count as missing."""
        mean, anomalies = centred(predicted)
        Y = anomalies * (1 / math.sqrt(len(predicted) - 1))
        residual = (observation.values - predicted[0]) - mean
        return cls.given(Y, residual, observation, observation.wanted(predicted, has_mask))

    @classmethod
    def given(
        cls, Y: Array, residual: Array, observation: Observation, wanted: Array
    ) -> Self:
        """From any root Y of the predictions' covariance."""
        seen = observation.values, observation.variances, observation.error
        return cls(Y, residual, *seen, wanted)

    def problem(self, X: Array, perturbations: Array | None = None) -> Problem:
        """The problem in ensemble space, where X is to the state as Y is to predictions."""
        return Problem(
            self.S, self.s, X, self.present, perturbations, magnitude=self.magnitude
        )

    @property
    def background_variance(self) -> Float[Array, " obs"]:
        """The variance of each prediction."""
        return sum_rows(self.Y**2)

    @property
    def magnitude(self) -> Float[Array, " obs"]:
        """The size of each mean prediction, in standard deviations of its error."""
        return abs(self.values - self.residual) * lax.rsqrt(self.variances)

    def swamped(self, observation: Observation) -> Bool[Array, " obs"]:
        """Those that the members' digits cannot resolve, or that pull on their rounding."""
        R, background = self.variances, self.background_variance
        deviation = jnp.sqrt(background + R)
        spacing = jnp.finfo(R.dtype).eps * abs(self.values - self.residual) / deviation
        distance = abs(self.residual) / deviation
        pulls = (distance > FAR) & (spacing * distance > MOST_ROUNDING)
        # A computed prediction is rounded once more, which acts as an error beside R.
        blur = spacing if observation.picks else jnp.finfo(R.dtype).eps * self.magnitude
        # It may even have rounded the members' differences away.
        is_blurred = (blur > COARSE) & ((background > 0) | (not observation.picks))
        return ((background > 0) & pulls) | is_blurred

    def whitened(self) -> tuple[Float[Array, "members obs"], Float[Array, " obs"]]:
        """S and s, where s is NaN if the input was not valid."""
        return self.S, jnp.where(self.valid, self.s, jnp.nan)

    def weighted(self, weight: Float[Array, " obs"]) -> Self:
        """Divide each error variance by its weight. A weight of zero leaves it out."""
        kept = self.present & (weight != 0)
        variances = self.variances / jnp.where(kept, weight, 1)
        weighted = type(self)(
            self.Y, self.residual, self.values, variances, self.error, kept
        )
        return replaced(weighted, valid=weighted.valid & self.valid)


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
    variance = used.background_variance + used.variances
    marginal = jnp.sum(used.residual**2 / variance + jnp.log(variance))
    return Innovations(
        jnp.where(raw.present, raw.residual, jnp.nan),
        jnp.where(raw.present, raw.background_variance + raw.variances, jnp.nan),
        chi_square,
        0 - (chi_square + log_det + constant) / 2,
        0 - (marginal + constant) / 2,
        count,
    )
