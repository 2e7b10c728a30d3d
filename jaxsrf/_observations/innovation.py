"""Observations less their background, whitened once.

Missing values end here: they become zero columns, which no transform can tell from an
observation that was left out.
"""

import math
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.small import sum_rows
from .._linalg.refinement import COARSE, FAR, MOST_ROUNDING
from .._states.ensembles import Ensemble, member_mean
from .errors import AbstractCovariance
from .observation import Observation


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
    error: AbstractCovariance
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
        error: AbstractCovariance,
        wanted: Array,
    ) -> None:
        usable = jnp.isfinite(residual) & jnp.isfinite(error.variances)
        usable &= error.variances > 0
        self.present = present = wanted & usable
        self.Y, self.residual = jnp.where(present, Y, 0), jnp.where(present, residual, 0)
        self.values, self.error = jnp.where(present, values, 0), error.only(present)
        (self.S, self.s), self.log_det_R, valid = self.error.whiten(self.Y, self.residual)
        self.valid = valid & jnp.all(usable | ~wanted)

    @classmethod
    def of(cls, ensemble: Ensemble, observation: Observation, has_mask: Array) -> Self:
        """If the state has masked variables, observations of them count as missing."""
        predicted = observation.predict_members(ensemble)
        wanted, (mean, anomalies) = (
            observation.wanted(predicted, has_mask),
            centred(predicted),
        )
        Y = anomalies * (1 / math.sqrt(len(predicted) - 1))
        residual = (observation.values - predicted[0]) - mean
        return cls(Y, residual, observation.values, observation.error, wanted)

    @property
    def background_variance(self) -> Float[Array, " obs"]:
        """The variance of each prediction."""
        return sum_rows(self.Y**2)

    @property
    def magnitude(self) -> Float[Array, " obs"]:
        """The size of each mean prediction, in standard deviations of its error."""
        return abs(self.values - self.residual) * lax.rsqrt(self.error.variances)

    def swamped(self, observation: Observation) -> Bool[Array, " obs"]:
        """Those that the members' digits cannot resolve, or that pull on their rounding."""
        R, background = self.error.variances, self.background_variance
        deviation = jnp.sqrt(background + R)
        spacing = jnp.finfo(R.dtype).eps * abs(self.values - self.residual) / deviation
        distance = abs(self.residual) / deviation
        pulls = (distance > FAR) & (spacing * distance > MOST_ROUNDING)
        # A computed prediction is rounded once more, which acts as an error beside R.
        blur = spacing if observation.picks else jnp.finfo(R.dtype).eps * self.magnitude
        return (background > 0) & (pulls | (blur > COARSE))

    def whitened(self) -> tuple[Float[Array, "members obs"], Float[Array, " obs"]]:
        """S and s, where s is NaN if the input was not valid."""
        return self.S, jnp.where(self.valid, self.s, jnp.nan)

    def weighted(self, weight: Float[Array, " obs"]) -> Self:
        """Divide each error variance by its weight. A weight of zero leaves it out."""
        kept = self.present & (weight != 0)
        error = self.error.scaled(1 / jnp.where(kept, weight, 1))
        weighted = type(self)(self.Y, self.residual, self.values, error, kept)
        result: Self = eqx.tree_at(lambda x: x.valid, weighted, weighted.valid & self.valid)
        return result
