"""Observations less their background, whitened once.

Missing values end here: they become zero columns, which no transform can tell from an
observation that was left out.
"""

import math
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.refinement import MOST_ROUNDING
from .._states.ensembles import Ensemble, member_mean
from .errors import AbstractCovariance
from .observation import Observation

_FAR = 10  # standard deviations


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

    def __init__(
        self, Y: Array, residual: Array, error: AbstractCovariance, wanted: Array
    ) -> None:
        usable = jnp.isfinite(residual) & jnp.isfinite(error.variances)
        usable &= error.variances > 0
        self.present = present = wanted & usable
        self.Y, self.residual = jnp.where(present, Y, 0), jnp.where(present, residual, 0)
        self.error = error.only(present)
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
        return cls(Y, (observation.values - predicted[0]) - mean, observation.error, wanted)

    @property
    def background_variance(self) -> Float[Array, " obs"]:
        """The variance of each prediction."""
        return jnp.sum(self.Y**2, axis=0)

    def swamped(self, values: Float[Array, " obs"]) -> Bool[Array, " obs"]:
        """Those so far out that their pull on the members' rounding would show."""
        R, background = self.error.variances, self.background_variance
        rounding = jnp.finfo(R.dtype).eps * abs(values - self.residual)
        distance, total = abs(self.residual), background + R
        far = distance > _FAR * (jnp.sqrt(total) + rounding)
        return far & (background > 0) & (rounding * distance > MOST_ROUNDING * total)

    def whitened(self) -> tuple[Float[Array, "members obs"], Float[Array, " obs"]]:
        """S and s, where s is NaN if the input was not valid."""
        return self.S, jnp.where(self.valid, self.s, jnp.nan)

    def weighted(self, weight: Float[Array, " obs"]) -> Self:
        """Divide each error variance by its weight. A weight of zero leaves it out."""
        kept = self.present & (weight != 0)
        error = self.error.scaled(1 / jnp.where(kept, weight, 1))
        weighted = type(self)(self.Y, self.residual, error, kept)
        result: Self = eqx.tree_at(lambda x: x.valid, weighted, weighted.valid & self.valid)
        return result
