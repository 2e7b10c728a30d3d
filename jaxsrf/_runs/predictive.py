"""Where a forecast expects a measurement to fall."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from .._cycle.estimate import StateEstimate, needed
from .._cycle.filter import AbstractFilter
from .._cycle.state import FilterState
from .._inputs.arrays import safe_sqrt
from .._observations.observation import Observation
from .._observations.operators import LogScale, from_error_scale
from .._states.ensembles import blanked

_BISECTIONS = 40
_SAMPLE = 512  # values that stand for the mixture in its CRPS
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Predictive(NamedTuple):
    """An even mixture of Gaussians on the errors' scale: one a member, or just one."""

    centres: Float[Array, "members obs"]
    spread: Float[Array, " obs"]  # of the state within each Gaussian, so 0 for members
    deviations: Float[Array, "members obs"]  # with the observations' errors
    observe: Any

    @classmethod
    def of(
        cls,
        filt: AbstractFilter,
        state: FilterState,
        estimate: StateEstimate,
        observation: Observation,
    ) -> Self:
        """That of a forecast, whose estimate is given."""
        if estimate.members is not None:
            centres = observation.predict_members(estimate.members)
            variance = jnp.zeros_like(observation.values)
        else:
            # Any filter's innovations give the mean and variance of its prediction.
            values = jnp.nan_to_num(observation.measured)
            probe = dataclasses.replace(observation, values=values, withheld=None)
            belief = filt.for_observations(state.belief, len(values))
            found = filt.update(
                belief, probe, filt.split_key(state.key, state.forecasts)[1]
            )
            stats = needed(found[1].innovations, "members or innovations", "A forecast")
            centres = (values - stats.residual)[None]
            variance = jnp.maximum(stats.variance - observation.error.variances, 0)
        centres = blanked(state.status.ok, centres)
        deviations = safe_sqrt(variance + observation.error.variances_at(centres))
        return cls(centres, safe_sqrt(variance), deviations, observation.observe)

    @property
    def mean(self) -> Float[Array, " obs"]:
        """The mean prediction, in natural units."""
        logarithms = self.observe.where if isinstance(self.observe, LogScale) else False
        shift = jnp.where(
            logarithms, self.spread**2 / 2, 0
        )  # a log-normal's, from its median
        return from_error_scale(self.observe, self.centres + shift).mean(axis=0)

    def below(self, value: Float[Array, "... obs"]) -> Float[Array, "... obs"]:
        """The chance of a measurement below this value, which is on the errors' scale."""
        return norm.cdf(value[..., None, :], self.centres, self._widths).mean(axis=-2)

    @property
    def _widths(self) -> Array:
        # A relative error of a prediction of zero has no width.
        return jnp.maximum(self.deviations, jnp.finfo(self.centres.dtype).tiny ** 0.25)

    def quantiles(self, levels: tuple[float, ...]) -> Float[Array, "levels obs"]:
        """Those of a measurement, in natural units and free of sampling noise."""
        level = jnp.asarray(levels, self.centres.dtype)[:, None]

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            above = self.below(middle) > level
            return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

        own = self.centres + self.deviations * ndtri(level)[:, None]
        x = lax.stop_gradient(
            lax.fori_loop(0, _BISECTIONS, halve, (own.min(1), own.max(1)))[0]
        )
        # A Newton step of length zero gives the root its implicit derivative.
        density = lax.stop_gradient(
            norm.pdf(x[:, None], self.centres, self._widths).mean(1)
        )
        change = self.below(x) - lax.stop_gradient(self.below(x))
        return from_error_scale(
            self.observe, x - change / jnp.where(density > 0, density, 1)
        )

    def exact_quantiles(self, levels: tuple[float, ...]) -> Float[Array, "levels obs"]:
        """Those of the observed quantity itself, without the errors."""
        level = jnp.asarray(levels, self.centres.dtype)
        if len(self.centres) > 1:
            return jnp.quantile(from_error_scale(self.observe, self.centres), level, axis=0)
        return from_error_scale(
            self.observe, self.centres + ndtri(level)[:, None] * self.spread
        )

    def sample(self) -> Float[Array, "sample obs"]:
        """Measurements in natural units, at evenly spaced levels of each Gaussian."""
        members = len(self.centres)
        each = -(-_SAMPLE // members)
        shifts = (0.5 + np.arange(members) * _GOLDEN_RATIO) % 1
        levels = np.clip((np.arange(each)[:, None] + shifts) / each, 1e-6, 1 - 1e-6)
        draws = ndtri(jnp.asarray(levels, self.centres.dtype))[..., None]
        values = (self.centres + self.deviations * draws).reshape(each * members, -1)
        return from_error_scale(self.observe, values)
