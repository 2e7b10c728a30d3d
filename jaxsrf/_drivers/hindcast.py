"""Verify a filter by the forecasts that it would have issued."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.bounds import mean_direction, nearest
from .._base.compiling import compiled, standard_promotion
from .._base.descriptions import Result, Table, Variable, unfinished_table
from .._base.ensembles import Ensemble, blanked, ranked_probability_score
from .._base.inputs import as_count, concrete, safe_sqrt
from .._base.status import Status
from .._filters import steps
from .._filters.cycle import Cycle
from .._filters.filter import AbstractFilter
from .._filters.scan import Reduced, Sum, checkpointed_scan, scan_cycles
from .._filters.source import Realization, Source
from .._filters.state import FilterState, warn_of_faults
from .._observations.observation import Observation
from .._observations.operators import PerTime, from_error_scale, without_scale
from .._observations.record import Observations
from .forecasting import Predictive
from .run import prepare_run

_COLUMNS_SHOWN = 4
_SCORES = {
    "rmse": "root mean square error",
    "crps": "continuous ranked probability score",
    "nse": "Nash-Sutcliffe efficiency",
    "coverage": "share of observations inside the central band",
}
_FORECASTERS = {"filter": "", "open loop": "open_loop.", "persistence": "persistence."}


@final
class ForecastScores(eqx.Module):
    """Scores against the observations, in natural units. NaN where there are none.

    Attributes:
        rmse: the root mean square error of the mean prediction.
        crps: the continuous ranked probability score, with the observations' errors.
        nse: the Nash–Sutcliffe efficiency: 1 is perfect, and 0 is no better than the mean
            of the scored observations.
        coverage: the share of observations inside the central band. Persistence has none.
    """

    rmse: Float[Array, "leads obs"]
    crps: Float[Array, "leads obs"]
    nse: Float[Array, "leads obs"]
    coverage: Float[Array, "leads obs"]


@final
class HindcastSeries(eqx.Module):
    """The forecasts of each row of the record. They are NaN until a lead has passed.

    Attributes:
        times: the times that the forecasts are for.
        leads: in rows.
        levels: those of the band's lower end, the median and its upper end.
        obs_mean: the mean predictions.
        obs_quantiles: where a measurement was expected to fall, with its error.
    """

    times: Float[Array, " time"]
    leads: tuple[int, ...] = eqx.field(static=True)
    levels: tuple[float, ...] = eqx.field(static=True)
    obs_mean: Float[Array, "time leads obs"]
    obs_quantiles: Float[Array, "time leads levels obs"]

    _variables: ClassVar = {
        "forecast": Variable(
            "time lead observation", "mean forecast of the observation", "obs_mean"
        ),
        "forecast_band": Variable(
            "time lead level observation",
            "quantiles of the forecast observation, with its error",
            "obs_quantiles",
        ),
    }


@final
class Hindcast(Result, eqx.Module):
    """A filter's forecasts, scored by lead. Each score is `(leads, p)`.

    Attributes:
        leads: in rows of the record.
        band: the probability of the central band that `coverage` is about.
        names: those of the record's columns, if it has any.
        rmse: as in `ForecastScores`, and so are `crps`, `nse` and `coverage`.
        count: the number of forecasts behind each score, which is the same for all three.
        persistence: the scores of the last value that was known when a forecast was issued.
        open_loop: those of the same first members, run on with no assimilation.
        series: the forecasts, with `series=True`.
        state: the filter's at the end. Its status also tells of a forecast that failed.
    """

    leads: tuple[int, ...] = eqx.field(static=True)
    band: float = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    rmse: Float[Array, "leads obs"]
    crps: Float[Array, "leads obs"]
    nse: Float[Array, "leads obs"]
    coverage: Float[Array, "leads obs"]
    count: Int[Array, "leads obs"]
    persistence: ForecastScores
    open_loop: ForecastScores
    series: HindcastSeries | None
    state: FilterState

    _variables: ClassVar = {
        "count": Variable("lead observation", "number of forecasts scored", dtype=int)
    } | {
        (path + name).replace(".", "_"): Variable(
            "lead observation", f"{meaning}: {forecaster}", path + name
        )
        for forecaster, path in _FORECASTERS.items()
        for name, meaning in _SCORES.items()
    }

    @property
    def status(self) -> Status:
        """Whether the filter and its forecasts are sound."""
        return self.state.status

    @property
    def by_source(self) -> dict[str, ForecastScores]:
        """The scores of "filter", "open loop" and "persistence"."""
        own = ForecastScores(self.rmse, self.crps, self.nse, self.coverage)
        return {"filter": own, "open loop": self.open_loop, "persistence": self.persistence}

    def summary(self) -> dict[str, Any]:
        """All its scores, as the command prints them in JSON."""
        found = {"ok": self.status.ok, "status": str(self.status), "leads": self.leads}
        return (
            found
            | {"band": self.band, "count": self.count}
            | {
                source.replace(" ", "_"): {name: getattr(scores, name) for name in _SCORES}
                for source, scores in self.by_source.items()
            }
        )

    def table(self) -> Table:
        if concrete(self.rmse) is None or np.ndim(self.rmse) != 2:
            return unfinished_table("hindcast", "rmse", self.rmse)
        names = self.names or [str(j) for j in range(self.rmse.shape[1])]
        rows = [
            [name, lead, source, *(getattr(s, x)[i, j] for x in _SCORES),
             int(self.count[i, j])]
            for j, name in enumerate(names[:_COLUMNS_SHOWN])
            for i, lead in enumerate(self.leads)
            for source, s in self.by_source.items()
        ]  # fmt: skip
        notes = [f"Status: {self.status}"]
        if len(names) > _COLUMNS_SHOWN:
            notes.append(f"Shown: {_COLUMNS_SHOWN} of {len(names)} columns.")
        unscored = np.isnan(np.asarray(self.rmse))
        if np.any(np.isnan(np.asarray(self.open_loop.rmse)) & ~unscored):
            notes.append("The open loop failed, so it has no scores.")
        if self.status.ok and np.any(unscored & (self.count > 0)):
            notes.append("A column that observes a masked variable has no scores.")
        inside = f"in {100 * self.band:g}% band"
        header = ["column", "lead", "forecast", "RMSE", "CRPS", "NSE", inside, "count"]
        return Table(
            "Forecasts against the observations, by lead in rows", header, rows, notes
        )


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
    filt, state, source, _ = prepare_run(filt, ensemble, data, t0, key, None, None)
    last = len(source.times) - 1
    rising = sorted({as_count(x, "A lead", 1, last) for x in np.ravel(leads).tolist()})
    if not rising or rising != np.ravel(leads).tolist():
        raise ValueError(
            f"leads must be rising numbers of rows, as in [1, 2], but is {leads}."
        )
    if not 0 < band < 1:
        raise ValueError(f"band must lie between 0 and 1, as in 0.9, but is {band}.")
    first = np.int32(as_count(burn_in, "burn_in", 0, last))
    result = _hindcast(filt, state, source, first, tuple(rising), float(band), bool(series))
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
    source: Source
    burn_in: Array
    first_rows: Array  # in which each column has a value
    leads: tuple[int, ...]
    levels: tuple[float, ...]

    def row(self, row: Array) -> Observation:
        row = jnp.clip(row, 0, len(self.source.times) - 1)
        return self.filt.as_assumed(self.source.record.at(row, self.filt.view))

    def counted(self, target: Array, lead: Any) -> Bool[Array, " obs"]:
        """A forecast counts if its target was measured, and persistence had a value."""
        within = (target >= self.burn_in) & (target < len(self.source.times))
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
        shape = len(self.leads), self.source.width
        return [jnp.zeros(shape, self.source.record.values.dtype)] * count


def _only(counted: Array, terms: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(counted, x, 0), terms)


def _filtered(check: _Verifier, state: FilterState, series: bool) -> tuple[Any, ...]:
    """The filter's last state, the sums of its forecasts' errors, and any forecasts."""
    filt, source, leads = check.filt, check.source, np.array(check.leads)

    def ahead(state: FilterState, target: Array) -> tuple[FilterState, Predictive]:
        t = source.times[jnp.minimum(target, len(source.times) - 1)]
        state = steps.forecast(filt, state, t)
        return state, check.predictive(state, target)._replace(observe=None)

    def verify(found: Predictive, target: Array, lead: Any) -> Any:
        counted = check.counted(target, lead)
        found = found._replace(observe=check.row(target).observe)
        kept = (found.mean, found.quantiles(check.levels)) if series else None
        return _only(counted, check.errors(found, target)), kept

    def reduce(now: Realization, cycle: Cycle) -> Reduced:
        end, found = lax.scan(ahead, now.state, cycle.number + 1 + jnp.arange(leads[-1]))
        found = jax.tree.map(lambda x: x[leads - 1], found)
        errors, kept = jax.vmap(verify)(found, cycle.number + leads, leads)
        return Reduced(errors, kept, now.carry.then(end.status))

    # The carry is the status of the forecasts, whose failure does not stop the filter.
    start = Realization(source.sized(filt, state), carry=state.status)
    end, sums, kept = scan_cycles(filt, source, start, reduce, len(source.times))
    return end.state.replace(status=end.carry), blanked(end.carry.ok, sums.total), kept


def _open_loop(check: _Verifier, state: FilterState) -> _Errors:
    """The sums of the errors of one forecast through the whole record."""

    def step(carry: tuple[FilterState, Sum], row: Array) -> tuple[Any, None]:
        state = steps.forecast(check.filt, carry[0], check.source.times[row])
        errors = check.errors(check.predictive(state, row), row)
        counted = jax.vmap(check.counted, (None, 0))(row, np.array(check.leads))
        return (state, carry[1].plus(_only(counted, errors))), None

    start = state, Sum.zeros(_Errors(*check.zeros()))
    sums: _Errors = checkpointed_scan(step, start, len(check.source.times))[0][1].total
    return sums


def _persistence(check: _Verifier) -> tuple[_Errors, Array, Array]:
    """The sums of its errors, their count, and the values' variation about their mean."""
    values, leads = jnp.asarray(check.source.record.values), np.array(check.leads)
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
    source: Source,
    burn_in: Any,
    leads: tuple[int, ...],
    band: float,
    series: bool,
) -> Hindcast:
    levels = round((1 - band) / 2, 12), 0.5, round((1 + band) / 2, 12)
    first_rows = jnp.isnan(source.record.values).argmin(axis=0)
    check = _Verifier(filt, source, burn_in, first_rows, leads, levels)
    end, own, kept = _filtered(check, state, series)
    persisted, *totals = _persistence(check)
    if isinstance(without_scale(source.record.observe), PerTime):
        # A column may then mix quantities, and has no last value or variation of its own.
        persisted, totals[1] = blanked(jnp.asarray(False), (persisted, totals[1]))
    scores, forecasts = own.scores(*totals), None
    if series:
        forecasts = HindcastSeries(
            source.times, leads, levels, *(_by_target(x, leads) for x in kept)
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
