"""Monte Carlo studies: many realizations of one filter, scored inside the compiled run."""

import dataclasses
import inspect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .. import diagnostics
from .._base.compiling import standard_promotion
from .._base.digests import digest
from .._base.ensembles import Layout, State, as_matrix, repeated
from .._base.inputs import MOST_MEMBERS, MOST_REALIZATIONS, as_count, as_floats
from .._base.parameters import replace_leaves
from .._base.random import LAST_LABEL, Stream, as_key, fold
from .._base.space import in_view
from .._filters import steps
from .._filters.cycle import Cycle, cycle_of, needed
from .._filters.filter import AbstractFilter, cast_for, check_is_filter
from .._filters.scan import Reduced, scan_cycles, truth_in_view
from .._filters.source import Realization, Source
from .._kernel.interfaces import is_localized
from .._observations.operators import at_row
from .batches import (
    Footprint,
    Progress,
    as_mesh,
    as_progress,
    choose_batch_size,
    in_batches,
    is_cpu,
)
from .experiments import AbstractExperiment, Start, Twin
from .study import Study, join_studies

_RESERVED = "rmse", "spread", "spread/rmse"
# A filter with no members starts from the moments of at least so many, and ten a variable.
_LARGE_DRAW = 1000
_CLIMATE_SPREADS = 3

#: An item for `realize`, with which to trace it.
ONE_ITEM: Any = np.uint32(0), []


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
        statistics: named functions of each `Cycle`, such as those in `srf.diagnostics`.
            The study keeps their time means.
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
    job = Job.of(filt, experiment, members, key, statistics, series, lag, analysis_times)
    numbers, mesh = realization_numbers(first, realizations), as_mesh(devices)
    size = choose_batch_size(batch_size, len(numbers), job.footprint(), mesh)
    report, parts = as_progress(progress), []
    for _, part in job.batches(numbers, size, mesh):
        parts.append(part)
        report(min(len(parts) * len(parts[0].diverged), len(numbers)), len(numbers))
    return dataclasses.replace(
        join_studies(parts), experiment=digest_of_experiment(experiment)
    )


def realization_numbers(first: int, realizations: int) -> np.ndarray:
    """Check which realizations are asked for."""
    count = as_count(realizations, "realizations", 1, MOST_REALIZATIONS)
    first = as_count(first, "first", 0, LAST_LABEL + 1 - count)
    return np.arange(first, first + count, dtype=np.uint32)


def digest_of_experiment(experiment: AbstractExperiment) -> str | None:
    """What tells whether two studies met the same truths and observations."""
    return digest(experiment._makers(), code=True)


def _as_statistics(statistics: Mapping[str, Any] | None) -> dict[str, Any]:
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
        try:
            inspect.signature(statistic).bind(None)
        except TypeError:
            raise TypeError(
                f"statistics[{name!r}] must be a function of one Cycle, such as lambda "
                f"cycle: cycle.posterior.mean(axis=0) - cycle.truth, but is {statistic!r}."
            ) from None
    return dict(statistics or {})


class _Climate(NamedTuple):
    """The truth's running mean and sum of squares about it (Welford 1962)."""

    mean: Float[Array, " state"]
    squares: Float[Array, " state"]
    first_spread: Float[Array, ""]

    def seeing(self, truth: State, spread: Array, seen: Array) -> Self:
        """With one more truth, after `seen` of them."""
        row = lax.stop_gradient(as_matrix(repeated(truth, 1))[0]).astype(self.mean.dtype)
        mean = self.mean + (row - self.mean) / jnp.maximum(seen + 1, 1).astype(row.dtype)
        squares = self.squares + (row - self.mean) * (row - mean)
        return type(self)(
            mean, squares, jnp.where(seen == 0, spread.astype(row.dtype), self.first_spread)
        )

    def threshold(self, spread: Array, seen: int) -> Array:
        """An error is worse than climatology past the truth's standard deviation.

        A truth that hardly moves has none to speak of, so the error must also be past what
        the filter's spread allows for, unless that has itself grown.
        """
        climate = jnp.sqrt(jnp.nanmean(self.squares) / seen)
        return jnp.maximum(
            climate, _CLIMATE_SPREADS * jnp.minimum(spread, self.first_spread)
        )


class Job(eqx.Module):
    """What all realizations of a study share. No number in it recompiles when it changes.

    Attributes:
        burn_in: the first cycle that is scored.
        threshold: a twin's `divergence_threshold` and `divergence_spreads`, or None if it
            is judged by its truth's climate.
        varied: the leaves of the filter that each realization sets for itself.
    """

    filt: AbstractFilter
    source: Source
    start: Start
    burn_in: Any
    threshold: Any
    key: PRNGKeyArray
    statistics: dict[str, Any]
    layout: Layout = eqx.field(static=True)
    members: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    series: bool = eqx.field(static=True)
    varied: tuple[int, ...] = eqx.field(default=(), static=True)

    @classmethod
    def of(
        cls,
        filt: AbstractFilter,
        experiment: AbstractExperiment,
        members: int,
        key: PRNGKeyArray,
        statistics: Mapping[str, Any] | None = None,
        series: bool = False,
        lag: int = 0,
        analysis_times: Any = None,
    ) -> Self:
        """Check the arguments of `monte_carlo`, and cast them."""
        check_is_filter(filt)
        if not isinstance(experiment, AbstractExperiment):
            raise TypeError(
                "experiment must be a Twin or a Record, such as "
                f"srf.experiments.lorenz96(), but is {type(experiment).__name__}."
            )
        members, lag = (
            as_count(members, "members", 2, MOST_MEMBERS),
            as_count(lag, "lag", 0),
        )
        source, start, shapes = experiment._prepare(members, filt.view)
        source = source.for_filter(filt, experiment._times, start.t0, analysis_times)
        layout, cycles = Layout.of(in_view(filt.view, shapes)), np.arange(len(source.times))
        if not filt.has_members and callable(start.initial):
            start = dataclasses.replace(
                start, members=max(members, _LARGE_DRAW, 10 * layout.size)
            )
        burn_in = np.int32(np.sum(source.last_row(cycles) < experiment.burn_in) + lag)
        if burn_in >= len(cycles):
            raise ValueError(
                f"lag is {lag}, which with the burn-in leaves none of {len(cycles)} cycles "
                "to score."
            )
        threshold = None
        if isinstance(experiment, Twin) and experiment.divergence_threshold is not None:
            limits = experiment.divergence_threshold, experiment.divergence_spreads
            threshold = as_floats(limits, "divergence_threshold", layout.dtype)
        return cls(
            cast_for(filt, shapes), source, start, burn_in, threshold, as_key(key),
            _as_statistics(statistics), layout, members, lag, bool(series),
        )  # fmt: skip

    @property
    def cycles(self) -> int:
        """Their number."""
        return len(self.source.times)

    def setting(self, values: Sequence[Any]) -> Self:
        """The job whose filter has these values for its `varied` leaves."""
        values = [as_floats(value, "values", self.layout.dtype) for value in values]
        filt = replace_leaves(self.filt, self.varied, values)
        return dataclasses.replace(self, filt=filt, varied=())

    @property
    def cycle_bytes(self) -> int:
        """Those of one realization's main matrices in a cycle."""
        n, p, R = self.layout.size, self.source.width, at_row(self.source.record.R, 0)
        m = self.members if self.filt.has_members else n
        entries = m * (n * (1 + self.lag) + p) + min(m, p) ** 2
        entries += p * p * (getattr(R, "ndim", 1) == 2) + n * m * m * is_localized(
            self.filt
        )
        return int(entries * self.layout.dtype.itemsize)

    def footprint(self) -> Footprint:
        """The memory that one realization needs."""
        saved = []
        if self.series:
            alone = dataclasses.replace(self, varied=())
            saved = jax.tree.leaves(eqx.filter_eval_shape(realize, alone, ONE_ITEM).series)
        series = sum(score.size * score.dtype.itemsize for score in saved)
        return Footprint(self.cycle_bytes, series)

    def batches(
        self, numbers: np.ndarray, size: int, mesh: Mesh, settings: Sequence[Any] = ((),)
    ) -> Iterator[tuple[int, Study]]:
        """These realizations at each setting of `varied`, in parts, with its position.

        On a CPU each setting runs the program of a plain study. An accelerator needs large
        batches, so there the settings run side by side.
        """
        if is_cpu(mesh) or not self.varied:
            jobs, items = list(map(self.setting, settings)), (numbers, list[Any]())
        else:
            columns = (np.array(x, self.layout.dtype) for x in zip(*settings, strict=True))
            values = [np.repeat(column, len(numbers), axis=0) for column in columns]
            jobs, items = [self], (np.tile(numbers, len(settings)), values)
        parts = in_batches(realize, jobs, items, size, mesh, self.cycle_bytes)
        return _by_setting(parts, len(numbers))

    def begin(self, filt: AbstractFilter, key: PRNGKeyArray) -> Realization:
        """A realization before its first cycle. It carries truths and their climate."""
        truth, ensemble = self.start.draw(key, filt.view)
        state = steps.start(filt, ensemble, self.start.t0, fold(key, Stream.FILTER))
        belief = filt.remember(self.source.sized(filt, state).belief, self.lag)
        past = climate = None
        if self.threshold is None and self.start.has_truth:
            zeros = jnp.zeros(self.layout.dynamic_size, self.layout.dtype)
            climate = _Climate(zeros, zeros, zeros.sum())
        if self.lag:
            past = repeated(truth_in_view(self.source, filt.view, truth), self.lag + 1)
        # Finding the place of a failure would slow every cycle.
        status = dataclasses.replace(state.status, place=None)
        state = state.replace(belief=belief, status=status)
        return Realization(state, truth, key, (past, climate))

    def scores(
        self, filt: AbstractFilter, now: Realization, cycle: Cycle
    ) -> tuple[dict[str, Array], Any]:
        """Those of one cycle, and the realization's next carry."""
        past, climate = now.carry
        cycle, past = self._scored(filt, now, cycle, past)
        scores = _scores(cycle, self.statistics)
        if climate is not None:
            climate = climate.seeing(cycle.truth, scores["spread"], cycle.number - self.lag)
        return scores, (past, climate)

    def is_on_track(self, now: Realization, rmse: Any, spread: Array, cycles: Any) -> Array:
        """Whether a realization with these mean scores, after so many cycles, is sound."""
        is_sound, (_, climate) = now.state.status.ok, now.carry
        if climate is not None:
            return is_sound & (rmse <= climate.threshold(spread, cycles - self.lag))
        if rmse is not None:
            is_sound &= rmse <= jnp.fmax(self.threshold[0], self.threshold[1] * spread)
        return is_sound

    def _scored(
        self, filt: AbstractFilter, now: Realization, cycle: Cycle, past: Any
    ) -> tuple[Cycle, Any]:
        """The cycle to score, which for a smoother is `lag` cycles old; and the truths."""
        if not self.lag:
            return cycle, past
        past = jax.tree.map(
            lambda x, y: jnp.concatenate([x[1:], y[None]]), past, cycle.truth
        )
        names = "log_likelihood", "innovations", "obs_weight"
        estimate = dataclasses.replace(
            filt.recall(now.state.belief, self.lag), **{x: getattr(cycle, x) for x in names}
        )
        old = cycle_of(estimate, filt.view, jax.tree.map(lambda x: x[0], past))
        fields = {x: getattr(old, x) for x in ("prior", "posterior", "estimate", "truth")}
        return dataclasses.replace(cycle, **fields), past


def _by_setting(parts: Iterator[Study], count: int) -> Iterator[tuple[int, Study]]:
    """The parts, cut wherever one setting's `count` realizations end."""
    done = 0
    for part in parts:
        cuts = [
            0,
            *range(count - done % count, len(part.diverged), count),
            len(part.diverged),
        ]
        for start, stop in itertools.pairwise(cuts):
            yield (
                (done + start) // count,
                jax.tree.map(itemgetter(slice(start, stop)), part),
            )
        done += len(part.diverged)


def realize(job: Job, item: tuple[Array, list[Array]]) -> Study:
    """Run and score one realization, given its number and its values of `varied`."""
    filt, key = replace_leaves(job.filt, job.varied, item[1]), fold(job.key, item[0])

    def reduce(now: Realization, cycle: Cycle) -> Reduced:
        scores, carry = job.scores(filt, now, cycle)
        counted = cycle.number >= job.burn_in
        terms = {name: jnp.where(counted, score, 0) for name, score in scores.items()}
        return Reduced(terms, scores if job.series else None, carry)

    end, sums, series = scan_cycles(
        filt, job.source, job.begin(filt, key), reduce, job.cycles
    )
    means = {name: total / (job.cycles - job.burn_in) for name, total in sums.total.items()}
    rmse, spread, status = means.pop("rmse", None), means.pop("spread"), end.state.status
    is_on_track = job.is_on_track(end, rmse, spread, job.cycles)
    # Traced here; the driver makes them the NumPy arrays that a Study declares.
    fields: list[Any] = [rmse, spread, ~is_on_track, status, means]
    fields += [
        jax.tree.map(lambda x: x[job.lag :], series),
        jax.random.key_data(key),
        job.members,
    ]
    return Study(*fields)


def _scores(cycle: Cycle, statistics: dict[str, Any]) -> dict[str, Array]:
    scores = {"spread": diagnostics.spread(cycle)}
    if cycle.truth is None:
        scores["log_likelihood"] = needed(
            cycle.log_likelihood, "log_likelihood", "A study of a Record"
        )
    else:
        scores["rmse"] = diagnostics.error(cycle)
    for name, statistic in statistics.items():
        value = jnp.asarray(statistic(cycle))
        scores[name] = value.astype(jnp.result_type(value, scores["spread"]))
    return scores
