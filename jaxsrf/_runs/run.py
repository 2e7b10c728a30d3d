"""Run a filter over a record."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._compute.compiling import compiled
from .._compute.promotion import standard_promotion
from .._compute.sums import Sum
from .._cycle.bursts import Quiet
from .._cycle.faults import warn_of_faults
from .._cycle.feeds import AbstractFeed, Realization, feed_of
from .._cycle.filter import (
    AbstractFilter,
    cast_for,
    check_is_filter,
    cycles_done,
    members_like,
    refuse,
)
from .._cycle.scan import Analysis, scan_cycles
from .._cycle.state import FilterState
from .._inputs.arrays import concrete
from .._observations.record import Observations, Rows
from .._states.ensembles import Ensemble
from ..models._input import warn_if_inputs_end
from .results import Run, Save, kept_of_analysis, kept_of_estimate


@standard_promotion
def run_filter(
    filt: AbstractFilter,
    ensemble: Ensemble | FilterState,
    data: Observations,
    t0: Any = None,
    key: PRNGKeyArray | None = None,
    *,
    save: Save | None = None,
    analysis_times: Any = None,
) -> Run:
    """Assimilate a record, one time after another.

    Args:
        filt: the filter.
        ensemble: the members at `t0`, or the `state` of an earlier run, which then goes
            on exactly as one long run would.
        data: the observations. T times give T analyses.
        t0: the time of the members; by default the first observation time.
        key: needed by random transforms, noise and models.
        save: what to keep, and how often.
        analysis_times: analyse only at these times. Each analysis takes every row since
            the last, compared with the forecast at that row's own time. Innovations then
            hold a window's rows side by side.

    A failure does not raise, since one of a batch must not stop the rest: check
    `run.status.ok`. A lone run outside `jit` also warns. Reverse derivatives need memory of
    order √T.
    """
    filt, state, feed, save = prepare_run(
        filt, ensemble, data, t0, key, save, analysis_times
    )
    run, _ = run_prepared(filt, state, feed, save, None, _quiet(filt, state, feed, save))
    warn_of_faults(filt.view, run.state, state)
    return run


def prepare_run(
    filt: AbstractFilter,
    ensemble: Ensemble | FilterState,
    data: Observations,
    t0: Any,
    key: PRNGKeyArray | None,
    save: Save | None,
    analysis_times: Any,
) -> tuple[AbstractFilter, FilterState, AbstractFeed, Save]:
    """Check and cast the arguments of a run."""
    check_is_filter(filt)
    refuse("A run", filt.why_not_forecast())
    if not isinstance(data, Observations):
        raise TypeError(
            f"data must be Observations(times, values, R), but is a {type(data).__name__}."
        )
    if not isinstance(save, Save | None):
        raise TypeError(f"save must be None or srf.Save(...), but is {save!r}.")
    if isinstance(ensemble, FilterState):
        state = ensemble
        _check_can_resume(state, data, t0, key)
        t0 = state.time
    else:
        t0 = data.times[(0,) * data.times.ndim] if t0 is None else t0
        state = filt.init(ensemble, t0, key)
    members = members_like(state)
    rows = Rows.of(data, members, filt.view, t0)
    filt.check_record(data.observe, data.values, cycles_done(state) + len(rows.times))
    feed, filt = (
        feed_of(filt, rows, data.times, analysis_times, t0),
        cast_for(filt, members),
    )
    warn_if_inputs_end(filt, state.time, feed.times[-1])
    return filt, state, feed, save or Save()


def _quiet(
    filt: AbstractFilter, state: FilterState, feed: AbstractFeed, save: Save
) -> Quiet | None:
    """The cycles between bursts, unless the filter or `Save.fn` would see them narrowed."""
    if save.fn is not None or (quiet := feed.quiet(filt)) is None:
        return None
    wide, narrow = (eqx.filter_eval_shape(x.sized, filt, state) for x in (feed, quiet.feed))
    return quiet if eqx.tree_equal(wide, narrow) else None


def _check_can_resume(state: FilterState, data: Observations, t0: Any, key: Any) -> None:
    if t0 is not None or key is not None:
        raise ValueError(
            "A state carries its own time and key, so t0 and key must be None. To start "
            "afresh from its members, pass state.ensemble."
        )
    time, cycles, forecasts, first = map(
        concrete, (state.time, state.cycle, state.forecasts, data.times[0])
    )
    if time is None or first is None or time.ndim or first.ndim:
        return
    if cycles and not forecasts and first.astype(time.dtype) == time:
        raise ValueError(
            f"Row 0 of times ({first}) repeats the time of the state's last analysis. "
            "Resume with the rows after it."
        )


@compiled
def run_prepared(
    filt: AbstractFilter,
    state: FilterState,
    feed: AbstractFeed,
    save: Save,
    total: Sum | None = None,
    quiet: Quiet | None = None,
) -> tuple[Run, Sum]:
    """Run what `prepare_run` returned. The log-likelihood is summed on from `total`."""

    def reduce(total: Sum, analysis: Analysis) -> tuple[Sum, dict[str, Any]]:
        cycle, term = analysis.cycle, analysis.estimate.log_likelihood
        kept = kept_of_estimate(
            save, analysis.estimate, filt, feed, cycle
        ) | kept_of_analysis(save, analysis)
        total = total.plus(jnp.asarray(jnp.nan if term is None else term, zero.dtype))
        return total, kept | {"times": feed.times[cycle]}

    zero = jnp.zeros((), feed.rows.values.dtype)
    start = Realization(feed.sized(filt, state))
    end, summed, kept = scan_cycles(
        filt,
        feed,
        start,
        reduce,
        total or Sum.zeros(zero),
        len(feed.times),
        every=save.every,
        quiet=quiet,
    )
    run = Run(log_likelihood=summed.total, state=end.state, levels=save.quantiles, **kept)
    return run, summed
