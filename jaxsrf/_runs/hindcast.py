"""Verify a filter by the forecasts that it would have issued."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._compute.compiling import compiled
from .._compute.loops import checkpointed_scan
from .._compute.promotion import standard_promotion
from .._compute.sums import Sum
from .._cycle import steps
from .._cycle.faults import warn_of_faults
from .._cycle.feeds import AbstractFeed, Realization
from .._cycle.filter import AbstractFilter
from .._cycle.scan import Analysis, scan_cycles
from .._cycle.state import FilterState, Status
from .._inputs.arrays import as_count, safe_sqrt
from .._inputs.warning import warn
from .._observations.observation import Observation
from .._observations.operators import from_error_scale, without_scale
from .._observations.per_time import PerTime
from .._observations.record import Observations
from .._states.bounds import mean_direction, nearest
from .._states.ensembles import Ensemble, blanked, ranked_probability_score
from .hindcast_results import ForecastScores, Hindcast, HindcastSeries
from .predictive import Predictive
from .run import prepare_run


@standard_promotion
def hindcast(
    filt: AbstractFilter,
    ensemble: Ensemble | FilterState,
    data: Observations,
    leads: int | Sequence[int] = (1, 2, 3),
    t0: Any = None,
    key: PRNGKeyArray | None = None,
    burn_in: int = 0,
    *,
    band: float = 0.9,
    series: bool = False,
) -> Hindcast:
    """Issue a forecast from every analysis, and score it against the later rows.

    Args:
        leads: how many rows ahead to score.
        burn_in: the number of rows at the start that no forecast is scored against.
        band: the probability of the central band whose coverage is scored.
        series: keep the forecasts too. Without it, memory does not grow with the record.

    The other arguments are those of `run_filter`. Observations that the record withholds
    are scored like the rest. All scores but the coverage have derivatives.
    """
    filt, state, feed, _ = prepare_run(filt, ensemble, data, t0, key, None, None)
    if isinstance(without_scale(data.observe), PerTime):
        warn(
            "observe is PerTime, so a column may mix quantities, which spoils its "
            "persistence and efficiency. Give each quantity a column of its own, as names "
            "do in long form."
        )
    last = len(feed.times) - 1
    rising = sorted({as_count(x, "A lead", 1, last) for x in np.ravel(leads).tolist()})
    if not rising or rising != np.ravel(leads).tolist():
        raise ValueError(
            f"leads must be rising numbers of rows, as in [1, 2], but is {leads}."
        )
    if not 0 < band < 1:
        raise ValueError(f"band must lie between 0 and 1, as in 0.9, but is {band}.")
    first = np.int32(as_count(burn_in, "burn_in", 0, last))
    result = _hindcast(filt, state, feed, first, tuple(rising), float(band), bool(series))
    warn_of_faults(filt.view, result.state, state)
    return dataclasses.replace(result, names=data.names)


class _Errors(NamedTuple):
    """One forecast's terms of the scores, or their sums."""

    square: Array
    crps: Array
    inside: Array

    def scores(self, count: Array, variation: Array) -> ForecastScores:
        def mean(total: Array, over: Array = count) -> Array:
            return jnp.where(over > 0, total / jnp.where(over > 0, over, 1), jnp.nan)

        rmse = safe_sqrt(self.square / jnp.maximum(count, 1))
        rmse, nse = blanked(count > 0, rmse), 1 - mean(self.square, variation)
        return ForecastScores(rmse, mean(self.crps), nse, mean(self.inside))


class _Verifier(NamedTuple):
    """Which forecasts count, and how each is scored."""

    filt: AbstractFilter
    feed: AbstractFeed
    burn_in: Array
    first_rows: Array  # in which each column has a value
    leads: tuple[int, ...]
    levels: tuple[float, ...]

    def row(self, row: Array) -> Observation:
        row = jnp.clip(row, 0, len(self.feed.times) - 1)
        return self.filt.as_assumed(self.feed.rows.at(row, self.filt.view))

    def counted(self, target: Array, lead: Any) -> Bool[Array, " obs"]:
        """A forecast counts if its target was measured, and persistence had a value."""
        within = (target >= self.burn_in) & (target < len(self.feed.times))
        measured = ~jnp.isnan(self.row(target).measured)
        return within & measured & (self.first_rows <= target - lead)

    def predictive(self, state: FilterState, target: Array) -> Predictive:
        estimate = self.filt.summarize(state.belief)
        return Predictive.of(self.filt, state, estimate, self.row(target))

    def errors(self, found: Predictive, target: Array) -> _Errors:
        value = jnp.nan_to_num(self.row(target).measured)
        natural, below = from_error_scale(found.observe, value), found.below(value)
        inside = (self.levels[0] <= below) & (below <= self.levels[-1])
        crps = ranked_probability_score(found.sample(), natural)
        inside = jnp.where(jnp.isnan(below), below, inside)
        return _Errors((found.mean - natural) ** 2, crps, lax.stop_gradient(inside))

    def zeros(self, count: int = 3) -> list[Array]:
        shape = len(self.leads), self.feed.width
        return [jnp.zeros(shape, self.feed.rows.values.dtype)] * count


def _only(counted: Array, terms: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(counted, x, 0), terms)


def _filtered(check: _Verifier, state: FilterState, series: bool) -> tuple[Any, ...]:
    """The filter's last state, the sums of its forecasts' errors, and any forecasts."""
    filt, feed, leads = check.filt, check.feed, np.array(check.leads)

    def ahead(state: FilterState, target: Array) -> tuple[FilterState, Predictive]:
        t = feed.times[jnp.minimum(target, len(feed.times) - 1)]
        state = steps.forecast(filt, state, t)
        return state, check.predictive(state, target)._replace(observe=None)

    def verify(found: Predictive, target: Array, lead: Any) -> Any:
        counted = check.counted(target, lead)
        found = found._replace(observe=check.row(target).observe)
        kept = (found.mean, found.quantiles(check.levels)) if series else None
        return _only(counted, check.errors(found, target)), kept

    def reduce(totals: tuple[Sum, Status], analysis: Analysis) -> tuple[Any, Any]:
        issued, (sums, status) = analysis.cycle, totals
        end, found = lax.scan(ahead, analysis.now.state, issued + 1 + jnp.arange(leads[-1]))
        found = jax.tree.map(lambda x: x[leads - 1], found)
        errors, kept = jax.vmap(verify)(found, issued + leads, leads)
        status = status._then(end.status)
        return (sums.plus(errors), status), kept

    start = Realization(feed.sized(filt, state))
    totals = Sum.zeros(_Errors(*check.zeros())), state.status
    end, (sums, status), kept = scan_cycles(
        filt, feed, start, reduce, totals, len(feed.times)
    )
    return end.state._replace(status=status), blanked(status.ok, sums.total), kept


def _open_loop(check: _Verifier, state: FilterState) -> _Errors:
    """The sums of the errors of one forecast through the whole record."""

    def step(carry: tuple[FilterState, Sum], row: Array) -> tuple[Any, None]:
        state = steps.forecast(check.filt, carry[0], check.feed.times[row])
        errors = check.errors(check.predictive(state, row), row)
        counted = jax.vmap(check.counted, (None, 0))(row, np.array(check.leads))
        return (state, carry[1].plus(_only(counted, errors))), None

    start = state, Sum.zeros(_Errors(*check.zeros()))
    sums: _Errors = checkpointed_scan(step, start, len(check.feed.times))[0][1].total
    return sums


def _persistence(check: _Verifier) -> tuple[_Errors, Array, Array]:
    """The sums of its errors, their count, and the values' variation about their mean."""
    values, leads = jnp.asarray(check.feed.rows.values), np.array(check.leads)
    centre = jnp.nan_to_num(jnp.nanmean(values, axis=0))
    period = check.row(check.burn_in).period
    if period is not None:
        centre = jnp.where(period > 0, mean_direction(values, period), centre)
        values = nearest(values, period, centre)

    def verify(last: Array, target: Array, lead: Any) -> Any:
        value = jnp.nan_to_num(values[target])
        miss = value - (last if period is None else nearest(last, period, value))
        departure = value - centre
        terms = [miss**2, abs(miss), departure, departure**2, jnp.ones_like(miss)]
        return _only(check.counted(target, lead), terms)

    def step(carry: tuple[Array, Sum], row: Array) -> tuple[Any, None]:
        last = jnp.where(jnp.isnan(values[row]), carry[0], values[row])
        terms = jax.vmap(verify, (None, 0, 0))(last, row + leads, leads)
        return (last, carry[1].plus(terms)), None

    start = centre, Sum.zeros(check.zeros(5))
    (_, sums), _ = checkpointed_scan(step, start, len(values))
    square, absolute, first, second, count = sums.total
    variation = second - first**2 / jnp.maximum(count, 1)
    return _Errors(square, absolute, jnp.full_like(count, jnp.nan)), count, variation


@compiled
def _hindcast(
    filt: AbstractFilter,
    state: FilterState,
    feed: AbstractFeed,
    burn_in: Any,
    leads: tuple[int, ...],
    band: float,
    series: bool,
) -> Hindcast:
    levels = round((1 - band) / 2, 12), 0.5, round((1 + band) / 2, 12)
    first_rows = jnp.isnan(feed.rows.values).argmin(axis=0)
    check = _Verifier(filt, feed, burn_in, first_rows, leads, levels)
    end, own, kept = _filtered(check, state, series)
    persisted, *totals = _persistence(check)
    scores, forecasts = own.scores(*totals), None
    if series:
        forecasts = HindcastSeries(
            feed.times, leads, levels, *(_by_target(x, leads) for x in kept)
        )
    return Hindcast(
        leads, band, None, scores.rmse, scores.crps, scores.nse, scores.coverage,
        totals[0].astype(jnp.int32), persisted.scores(*totals),
        _open_loop(check, state).scores(*totals), forecasts, end,
    )  # fmt: skip


def _by_target(issued: Float[Array, "time leads ..."], leads: tuple[int, ...]) -> Array:
    """Forecasts in the rows that they are for, from those that they were issued at."""
    shifted = [
        jnp.roll(issued[:, i], lead, axis=0).at[:lead].set(jnp.nan)
        for i, lead in enumerate(leads)
    ]
    return jnp.stack(shifted, axis=1)
