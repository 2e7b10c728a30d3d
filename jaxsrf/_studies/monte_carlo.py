"""Monte Carlo studies: many realizations of one filter, scored inside the compiled run."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .. import diagnostics
from .._compute.compiling import compiled
from .._compute.promotion import standard_promotion
from .._compute.sums import Sum
from .._cycle.estimate import needed
from .._cycle.filter import AbstractFilter
from .._cycle.scan import Analysis, scan_cycles
from .._inputs.arrays import MOST_REALIZATIONS, as_count
from .._kernel.localization import is_localized
from .._parameters.picking import replace_leaves
from .._parameters.reachable import digest_of
from .._random.keys import LAST_LABEL, as_key, fold
from .._states.ensembles import Layout
from ..diagnostics._cycle import Cycle, OfCycle, evaluate
from ..experiments._base import AbstractExperiment
from .climate import Climate
from .devices import (
    Footprint,
    Progress,
    as_mesh,
    check_is_progress,
    choose_batch_size,
    in_batches,
)
from .plan import Plan, prepare
from .study import Study, join_studies

_RESERVED = "rmse", "spread", "spread/rmse"


@standard_promotion
def monte_carlo(
    filt: AbstractFilter,
    experiment: AbstractExperiment,
    members: int,
    realizations: int,
    key: PRNGKeyArray,
    *,
    statistics: Mapping[str, Any] | None = None,
    series: bool = False,
    first: int = 0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
    lag: int = 0,
    analysis_times: Any = None,
) -> Study:
    """Run a filter on many realizations of an experiment.

    Two filters given one key meet the same truths, observations and initial members.

    Args:
        filt: the filter.
        experiment: a `Twin` or a `Record`.
        members: the size of the ensemble.
        realizations: how many to run.
        key: realization i depends only on this and on i.
        statistics: named functions `(prior, posterior, truth) -> array` of each cycle,
            such as those in `srf.diagnostics`. The study keeps their time means.
        series: also keep every score at every cycle. Memory then grows with the cycles.
        first: the number of the first realization, to extend an earlier study.
        batch_size: how many realizations each device runs at once. It changes speed and
            memory, and not the results.
        devices: where to run; all of JAX's devices by default.
        progress: called as `progress(done, total)` after each batch.
        lag: score the smoother, whose estimates see so many later analyses. The last `lag`
            times have no score.
        analysis_times: as in `run_filter`. For a `Twin`, they must be among its times.
    """
    filt, plan, layout = prepare(filt, experiment, members, lag, analysis_times)
    numbers = realization_numbers(first, realizations)
    job = Job(filt, plan, as_key(key), as_statistics(statistics), bool(series))
    study = job.run(layout, numbers, [], batch_size, devices, progress)
    return labelled(study, experiment)


def realization_numbers(first: int, realizations: int) -> np.ndarray:
    """Check which realizations are asked for."""
    count = as_count(realizations, "realizations", 1, MOST_REALIZATIONS)
    first = as_count(first, "first", 0, LAST_LABEL + 1 - count)
    return np.arange(first, first + count, dtype=np.uint32)


def labelled(study: Study, experiment: AbstractExperiment) -> Study:
    """The study, with a digest of its experiment."""
    return dataclasses.replace(study, experiment=digest_of(experiment._makers()))


def as_statistics(statistics: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check a user's statistics."""
    if not isinstance(statistics, Mapping | None):
        raise TypeError(
            'statistics must be a dictionary, such as {"crps": srf.diagnostics.crps}, '
            f"but is a {type(statistics).__name__}."
        )
    for name, statistic in (statistics or {}).items():
        if not isinstance(name, str) or name in _RESERVED:
            raise ValueError(
                f"A statistic is named {name!r}, but needs a string other than "
                f"{_RESERVED}, "
                "which every study has."
            )
        if not (callable(statistic) or isinstance(statistic, OfCycle)):
            raise TypeError(
                f"statistics[{name!r}] must be a function (prior, posterior, truth) -> "
                f"array, but is {statistic!r}."
            )
    return dict(statistics or {})


class Job(eqx.Module):
    """What all realizations of a study share."""

    filt: AbstractFilter
    plan: Plan
    key: PRNGKeyArray
    statistics: dict[str, Any]
    series: bool = eqx.field(static=True)
    #: The leaves of the filter that a sweep sets for each realization.
    varied: tuple[int, ...] = eqx.field(default=(), static=True)

    def run(
        self,
        layout: Layout,
        numbers: np.ndarray,
        values: list[np.ndarray],
        batch_size: int | None,
        devices: Sequence[Any] | None,
        progress: Progress | None,
    ) -> Study:
        """The study of these realization numbers, each with its values of `varied`."""
        count, parts = len(numbers), []
        check_is_progress(progress)
        for part in self.batches(layout, numbers, values, batch_size, devices):
            parts.append(part)
            if progress is not None:
                progress(min(len(parts) * len(parts[0].diverged), count), count)
        return join_studies(parts)

    def batches(
        self,
        layout: Layout,
        numbers: np.ndarray,
        values: list[np.ndarray],
        batch_size: int | None,
        devices: Sequence[Any] | None,
        most: int = MOST_REALIZATIONS,
    ) -> Iterator[Study]:
        """The same study, in order, in parts of about `most` realizations or fewer."""
        mesh, each = as_mesh(devices), self.footprint(layout)
        size = choose_batch_size(batch_size, min(len(numbers), most), each, mesh)
        return in_batches(realize, self, (numbers, values), size, mesh, each)

    def footprint(self, layout: Layout) -> Footprint:
        """The memory that one realization needs."""
        m, p = (
            self.plan.members if self.filt.has_members else layout.size,
            self.plan.feed.width,
        )
        entries = m * (layout.size * (1 + self.plan.lag) + p) + min(m, p) ** 2
        if self.plan.feed.rows.R_ndim == 2:
            entries += p * p
        if is_localized(self.filt):
            entries += layout.size * m * m
        saved = eqx.filter_eval_shape(_first_scores, self).values() if self.series else ()
        row = sum(score.size * score.dtype.itemsize for score in saved)
        return Footprint(entries * layout.dtype.itemsize, row * self.plan.cycles)

    def scores(self, cycle: Cycle) -> dict[str, Array]:
        """Every score of one cycle."""
        scores = {"spread": evaluate(diagnostics.spread, cycle)}
        if cycle.truth is None:
            scores["log_likelihood"] = needed(
                cycle.estimate.log_likelihood, "log_likelihood", "A study of a Record"
            )
        else:
            scores["rmse"] = evaluate(diagnostics.error, cycle)
        for name, statistic in self.statistics.items():
            value = jnp.asarray(evaluate(statistic, cycle))
            scores[name] = value.astype(jnp.result_type(value, scores["spread"]))
        return scores


@compiled  # so that its shapes are traced once
def _first_scores(job: Job) -> dict[str, Array]:
    first = jnp.asarray(0)
    ended = job.plan.feed.cycle(job.filt, job.plan.start(job.filt, job.key), first)
    return job.scores(job.plan.cycle_of(job.filt, Analysis(first, *ended)))


def realize(job: Job, item: tuple[Array, list[Array]]) -> Study:
    """Run and score one realization."""
    number, values = item
    filt, plan = replace_leaves(job.filt, job.varied, values), job.plan
    key, cycles = fold(job.key, number), plan.cycles

    def reduce(totals: tuple[Sum, Any], analysis: Analysis) -> tuple[Any, Any]:
        cycle, (sums, climate) = plan.cycle_of(filt, analysis), totals
        scores, counted = job.scores(cycle), analysis.cycle >= plan.burn_in
        sums = sums.plus({name: jnp.where(counted, x, 0) for name, x in scores.items()})
        if climate is not None:
            climate = climate.seeing(
                cycle.truth, scores["spread"], analysis.cycle - plan.lag
            )
        return (sums, climate), scores if job.series else None

    start, shapes = plan.start(filt, key), eqx.filter_eval_shape(_first_scores, job)
    climate = (
        Climate.start(plan.size, shapes["spread"].dtype)
        if plan.feed.rows.by_climate
        else None
    )
    end, (sums, climate), series = scan_cycles(
        filt, plan.feed, start, reduce, (Sum.zeros(shapes), climate), cycles
    )
    series = jax.tree.map(lambda x: x[plan.lag :], series)
    means = {name: total / (cycles - plan.burn_in) for name, total in sums.total.items()}
    rmse, spread, status = means.pop("rmse", None), means.pop("spread"), end.state.status
    threshold = (
        plan.threshold if climate is None else climate.threshold(spread, cycles - plan.lag)
    )
    diverged = ~status.ok if rmse is None else ~(status.ok & (rmse <= threshold))
    # Traced here; the driver makes them the NumPy arrays that a Study declares.
    fields: list[Any] = [rmse, spread, diverged, status, means, series]
    fields += [jax.random.key_data(key), plan.members]
    return Study(*fields)
