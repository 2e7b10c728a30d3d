"""A filter's way through an experiment, as studies and tuning score it."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._cycle import steps
from .._cycle.estimate import StateEstimate, info_of
from .._cycle.feeds import AbstractFeed, Realization, feed_of
from .._cycle.filter import AbstractFilter, cast_for, check_is_filter, refuse
from .._cycle.scan import Analysis
from .._inputs.arrays import MOST_MEMBERS, as_count
from .._kernel.analysis import innovations_of
from .._kernel.localization import is_localized
from .._observations.observation import Observation
from .._random.keys import Stream, fold
from .._states.ensembles import Layout, blanked, repeated
from .._states.view import in_view
from ..diagnostics import Cycle
from ..experiments._base import AbstractExperiment
from ..models._input import warn_if_inputs_end

# A filter with no members starts from the moments of at least so many, and ten a variable.
_LARGE_DRAW = 1000


class Plan(eqx.Module):
    """An experiment, cut into cycles for one filter."""

    feed: AbstractFeed
    #: The first cycle that is scored: a NumPy integer, so that a new one never recompiles.
    burn_in: Any
    members: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    size: int = eqx.field(static=True)  # of the view, without estimated constants

    @property
    def cycles(self) -> int:
        """Their number."""
        return len(self.feed.times)

    @property
    def threshold(self) -> Any:
        """The error past which a realization has diverged, in the ensemble's dtype."""
        return self.feed.rows.threshold

    def start(self, filt: AbstractFilter, key: PRNGKeyArray) -> Realization:
        """A realization before its first cycle."""
        truth, ensemble = self.feed.rows.draw(key, filt.view)
        state = steps.start(filt, ensemble, self.feed.rows.t0, fold(key, Stream.FILTER))
        belief = filt.remember(self.feed.sized(filt, state).belief, self.lag)
        past = repeated(truth, self.lag + 1) if self.lag else None
        # Finding the place of a failure would slow every cycle.
        status = dataclasses.replace(state.status, place=None)
        return Realization(state._replace(belief=belief, status=status), truth, key, past)

    def resumed(self, now: Realization, cycle: Array) -> Realization:
        """The same realization. A clock that a batch is known to share stays unbatched."""
        time = jnp.where(cycle > 0, self.feed.times[cycle - 1], self.feed.rows.t0)
        state = now.state._replace(time=time, cycle=cycle.astype(jnp.int32))
        return dataclasses.replace(now, state=state)

    def hiding_from(self, cycle: int) -> Self:
        """The plan without the data from this cycle on, if all realizations share them."""
        rows = self.feed.rows.hiding_from(int(self.feed.last_row(cycle - 1)) + 1)
        return dataclasses.replace(self, feed=dataclasses.replace(self.feed, rows=rows))

    def cycle_of(self, filt: AbstractFilter, analysis: Analysis) -> Cycle:
        """An analysis as statistics and losses see it. A smoother's is `lag` cycles old."""
        now, estimate, truth = analysis.now, analysis.estimate, analysis.now.truth
        if self.lag:
            latest = {
                name: getattr(estimate, name)
                for name in ("log_likelihood", "innovations", "obs_weight")
            }
            estimate = dataclasses.replace(
                filt.recall(now.state.belief, self.lag), **latest
            )
            truth = jax.tree.map(lambda x: x[0], now.past)
        row = self.feed.last_row(analysis.cycle)
        return self._cycle(filt, now, row, analysis.observation, estimate, truth)

    def _cycle(
        self,
        filt: AbstractFilter,
        now: Realization,
        row: Array,
        observation: Observation,
        estimate: StateEstimate,
        truth: Any,
    ) -> Cycle:
        info, truth = info_of(estimate, filt.view), self.feed.rows.comparable(truth)
        if truth is not None:
            truth = truth if filt.view is None else filt.view.of(truth)
            truth = filt.aligned(truth, estimate.mean)
        return Cycle(
            info.prior,
            info.posterior,
            truth,
            info.innovations,
            info.obs_weight,
            is_localized(filt),
            lambda lead: self._ahead(filt, now, row, as_count(lead, "lead")),
            estimate,
            observation,
        )

    def _ahead(
        self, filt: AbstractFilter, now: Realization, row: Array, lead: int
    ) -> Cycle:
        times = self.feed.rows.times

        def advance(now: Realization, row: Array) -> tuple[Realization, Any]:
            now, observation = self.feed.read(filt, now, row)
            return dataclasses.replace(
                now, state=steps.forecast(filt, now.state, times[row])
            ), observation

        rows = jnp.minimum(row + 1 + jnp.arange(lead), len(times) - 1)
        now = lax.scan(lambda now, row: (advance(now, row)[0], None), now, rows[:-1])[0]
        now, observation = advance(now, rows[-1])
        values = jnp.where(row + lead < len(times), observation.values, jnp.nan)
        observation, estimate = (
            dataclasses.replace(observation, values=values, withheld=None),
            filt.summarize(now.state.belief),
        )
        if estimate.members is None:
            found = steps.assimilate(filt, now.state, observation)[1].innovations
        else:
            found = blanked(
                now.state.status.ok, innovations_of(estimate.members, observation)
            )
        estimate = dataclasses.replace(
            estimate,
            prior=estimate.members,
            innovations=found,
            log_likelihood=found and found.log_likelihood,
            obs_weight=found
            and jnp.where(jnp.isnan(found.residual), jnp.nan, jnp.ones_like(values)),
        )
        return self._cycle(filt, now, row + lead, observation, estimate, now.truth)


def prepare(
    filt: AbstractFilter,
    experiment: AbstractExperiment,
    members: int,
    lag: int = 0,
    analysis_times: Any = None,
) -> tuple[AbstractFilter, Plan, Layout]:
    """Check a filter against an experiment, and cast both."""
    check_is_filter(filt)
    refuse("A study", filt.why_not_forecast())
    if not isinstance(experiment, AbstractExperiment):
        raise TypeError(
            "experiment must be a Twin or a Record, such as srf.experiments.lorenz96(), "
            f"but is {type(experiment).__name__}."
        )
    members, lag = as_count(members, "members", 2, MOST_MEMBERS), as_count(lag, "lag", 0)
    source, shapes = experiment._source(members, filt.view)
    layout = Layout.of(in_view(filt.view, shapes))
    if not filt.has_members and experiment._draws_members:
        source = dataclasses.replace(
            source, members=max(members, _LARGE_DRAW, 10 * layout.size)
        )
    filt.check_record(*source.observed(), len(source.times))
    warn_if_inputs_end((filt, experiment._makers()), source.t0, source.times[-1])
    times = experiment._exact_times(analysis_times)
    feed = feed_of(filt, source, times, analysis_times, source.t0, source.may_stand)
    cycles = np.arange(len(feed.times))
    burn_in = np.sum(feed.last_row(cycles) < experiment.burn_in, dtype=np.int32) + np.int32(
        lag
    )
    if lag:
        refuse("A smoother", filt.why_not_across_times())
    if burn_in >= len(cycles):
        raise ValueError(
            f"lag is {lag}, which with the burn-in leaves none of {len(cycles)} cycles to "
            "score."
        )
    return (
        cast_for(filt, shapes),
        Plan(feed, burn_in, members, lag, layout.dynamic_size),
        layout,
    )
