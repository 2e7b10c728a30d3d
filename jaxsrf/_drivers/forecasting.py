"""Forecasts from a saved state, with quantiles."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.compiling import compiled, standard_promotion
from .._base.descriptions import Result, Table, Variable, unfinished_table
from .._base.ensembles import Ensemble, Layout, blanked, dynamic_part, place_names
from .._base.inputs import concrete, safe_sqrt
from .._base.model import check_inputs_cover
from .._base.random import as_key, fold
from .._base.space import in_view
from .._base.status import Status
from .._base.times import as_times
from .._filters import steps
from .._filters.cycle import StateEstimate, needed
from .._filters.filter import (
    AbstractFilter,
    cast_for,
    check_can_forecast,
    check_is_filter,
    members_like,
)
from .._filters.scan import checkpointed_scan
from .._filters.source import Source
from .._filters.state import FilterState, warn_if_failed
from .._observations.errors import AbstractErrors, Variances
from .._observations.observation import Observation
from .._observations.operators import (
    LogScale,
    as_operator,
    check_operator,
    from_error_scale,
)
from .._observations.record import Observations
from .run import STATE_VARIABLES, as_levels, state_quantiles

_TIMES_SHOWN, _VARIABLES_SHOWN = 10, 4
_BISECTIONS = 40
_SAMPLE = 512  # values that stand for the mixture in its CRPS
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


@final
class Forecast(Result, eqx.Module):
    """A free run of the ensemble. Series have a leading time axis.

    Attributes:
        times: the times of the forecast.
        mean: the ensemble mean, in the structure of one member.
        spread: its standard deviation (ddof 1).
        levels: the levels of the quantiles.
        quantiles: `(T, levels, ...)` of the state.
        obs_mean: `(T, p)` the mean prediction of the observed quantities.
        obs_quantiles: `(T, levels, p)` of the observations, with their errors if `R` was
            given. Without `observe`, both are None for a state of several leaves or a
            filter with no members, whose quantiles are those of a Gaussian.
        state: the state at the last time.
    """

    times: Float[Array, " time"]
    mean: Any
    spread: Any
    levels: tuple[float, ...] = eqx.field(static=True)
    quantiles: Any
    obs_mean: Float[Array, "time obs"] | None
    obs_quantiles: Float[Array, "time levels obs"] | None
    state: FilterState

    _variables: ClassVar = STATE_VARIABLES | {
        "obs_mean": Variable("time observation", "mean predicted observation")
    }

    @property
    def ensemble(self) -> Ensemble:
        """The final members."""
        return self.state.ensemble

    @property
    def status(self) -> Status:
        """Whether the forecast is sound and, if not, why it failed."""
        return self.state.status

    def table(self) -> Table:
        known = all(
            concrete(x) is not None for x in jax.tree.leaves((self.times, self.mean))
        )
        if not known or np.ndim(self.times) != 1:
            return unfinished_table("forecast", "times", self.times)
        times, size = np.asarray(self.times), Layout.of(self.mean).size
        rows = np.linspace(0, len(times) - 1, min(len(times), _TIMES_SHOWN)).astype(int)
        names = list(itertools.islice(place_names(self.mean), _VARIABLES_SHOWN))

        def shown(series: Any) -> np.ndarray:
            leaves = [np.asarray(x)[rows] for x in jax.tree.leaves(series)]
            return np.hstack([x.reshape(len(rows), -1) for x in leaves])[:, : len(names)]

        pairs = np.stack([shown(self.mean), shown(self.spread)], axis=-1)
        notes = [f"Status: {self.status}"]
        if len(rows) < len(times) or len(names) < size:
            notes.append(
                f"Shown: {len(rows)} of {len(times)} times, and {len(names)} of {size} "
                "variables."
            )
        return Table(
            f"Forecast from t = {times[0]:g} to {times[-1]:g}",
            ["time", *(cell for name in names for cell in (name, "spread"))],
            [[f"{t:g}", *pair.ravel()] for t, pair in zip(times[rows], pairs, strict=True)],
            notes,
        )


@standard_promotion
def forecast(
    filt: AbstractFilter,
    state: FilterState,
    times: Any,
    observe: Any = None,
    R: Any = None,
    key: PRNGKeyArray | None = None,
    *,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
) -> Forecast:
    """Run the ensemble on through `times`, with model noise and without observations.

    `observe` and `R` are as in `Observations`. With `R`, the observations' quantiles say
    where a measurement would fall. A `key` replaces the state's own.
    """
    check_is_filter(filt)
    members = members_like(state)
    check_can_forecast(filt)
    times, observe, levels = as_times(times), as_operator(observe), as_levels(quantiles)
    if levels is None:
        raise ValueError("quantiles must hold at least one level, but is None.")
    many = len(jax.tree.leaves(dynamic_part(in_view(filt.view, members)))) > 1
    if many and observe is None and R is None:
        observe = _nothing
    p = check_operator(observe, members, None, filt.view)
    data = Observations(times, np.ones((len(times), p)), 1.0 if R is None else R, observe)
    rows = Source.of(data, members, filt.view, state.time).record
    if key is not None:
        state = state.replace(key=as_key(key))
    check_inputs_cover(filt, state.time, times[-1])
    result = _forecast(cast_for(filt, members), state, rows, levels, R is not None)
    warn_if_failed(filt.view, result.state)
    return result


def _nothing(member: Any) -> Array:
    return jnp.zeros(0)


@compiled
def _forecast(
    filt: AbstractFilter,
    state: FilterState,
    rows: Observations,
    levels: tuple[float, ...],
    with_errors: bool,
) -> Forecast:
    def step(state: FilterState, index: Array) -> tuple[FilterState, dict[str, Any]]:
        state = steps.blank_if_failed(steps.forecast(filt, state, rows.times[index]))
        estimate = blanked(state.status.ok, filt.summarize(state.belief))
        kept = {
            "mean": estimate.mean,
            "spread": estimate.spread,
            "quantiles": state_quantiles(estimate, filt.view, levels),
            "obs_mean": None,
            "obs_quantiles": None,
        }
        row = rows.at(index, filt.view)
        row = filt.as_assumed(row) if with_errors else row
        is_asked = with_errors or row.observe is not None or estimate.members is not None
        if row.observe is not _nothing and is_asked:
            # Angles are left on the turn that the members have.
            row = dataclasses.replace(row, values=row.values * jnp.nan)
            found = Predictive.of(filt, state, estimate, row)
            quantiles = found.quantiles if with_errors else found.exact_quantiles
            kept |= {"obs_mean": found.mean, "obs_quantiles": quantiles(levels)}
        return state, kept

    state, kept = checkpointed_scan(step, state, len(rows.times))
    return Forecast(times=rows.times, levels=levels, state=state, **kept)


class Predictive(NamedTuple):
    """An even mixture on the errors' scale: an error about each member, or one Gaussian."""

    centres: Float[Array, "members obs"]
    spread: Float[Array, " obs"]  # of the state within each Gaussian, so 0 for members
    deviations: Float[Array, "members obs"]  # with the observations' errors
    observe: Any
    error: AbstractErrors  # for its distribution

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
            plain = Variances(observation.variances)
            probe = dataclasses.replace(
                observation, values=values, withheld=None, error=plain
            )
            belief = filt.for_observations(state.belief, len(values))
            found = filt.update(belief, probe, fold(state.key, state.cycle))
            stats = needed(found[1].innovations, "members or innovations", "A forecast")
            centres = (values - stats.residual)[None]
            variance = jnp.maximum(stats.variance - observation.variances, 0)
            if not observation.is_gaussian:
                levels = (jnp.arange(_SAMPLE, dtype=values.dtype)[:, None] + 0.5) / _SAMPLE
                centres, variance = (
                    centres + safe_sqrt(variance) * ndtri(levels),
                    0 * variance,
                )
        centres = blanked(state.status.ok, centres)
        deviations = safe_sqrt(variance + observation.variances_at(centres))
        error = Variances(jnp.ones(())) if observation.is_gaussian else observation.error
        return cls(centres, safe_sqrt(variance), deviations, observation.observe, error)

    @property
    def mean(self) -> Float[Array, " obs"]:
        """The mean prediction, in natural units."""
        logarithms = self.observe.where if isinstance(self.observe, LogScale) else False
        # A log-normal's mean lies above its median.
        shift = jnp.where(logarithms, self.spread**2 / 2, 0)
        return from_error_scale(self.observe, self.centres + shift).mean(axis=0)

    def below(self, value: Float[Array, "... obs"]) -> Float[Array, "... obs"]:
        """The chance of a measurement below this value, which is on the errors' scale."""
        misses, is_wide = value[..., None, :] - self.centres, self.deviations > 0
        # A relative error of a prediction of zero has no width.
        z = misses / jnp.where(is_wide, self.deviations, 1)
        return jnp.where(is_wide, self.error.cdf(z), (jnp.sign(z) + 1) / 2).mean(axis=-2)

    def quantiles(self, levels: tuple[float, ...]) -> Float[Array, "levels obs"]:
        """Those of a measurement, in natural units and free of sampling noise."""
        level = jnp.asarray(levels, self.centres.dtype)[:, None]

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            above = self.below(middle) > level
            return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

        own = self.centres + self.deviations * self.error.quantile(level)[:, None]
        x = lax.stop_gradient(
            lax.fori_loop(0, _BISECTIONS, halve, (own.min(1), own.max(1)))[0]
        )
        # A Newton step of length zero gives the root its implicit derivative.
        density = lax.stop_gradient(jax.jvp(self.below, (x,), (jnp.ones_like(x),))[1])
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
        """Measurements in natural units, at evenly spaced levels of each error."""
        members = len(self.centres)
        each = -(-_SAMPLE // members)
        shifts = (0.5 + np.arange(members) * _GOLDEN_RATIO) % 1
        levels = np.clip((np.arange(each)[:, None] + shifts) / each, 1e-6, 1 - 1e-6)
        draws = self.error.quantile(jnp.asarray(levels, self.centres.dtype))[..., None]
        # In rising order, so that the members' own does not matter.
        order = jnp.argsort(self.centres, axis=0)
        centres, deviations = (
            jnp.take_along_axis(x, order, 0) for x in (self.centres, self.deviations)
        )
        values = (centres + deviations * draws).reshape(each * members, -1)
        return from_error_scale(self.observe, values)
