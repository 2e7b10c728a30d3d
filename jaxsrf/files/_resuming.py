"""Runs and studies that checkpoint as they go, and go on from there after a kill."""

import dataclasses
import inspect
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._compute.promotion import standard_promotion
from .._compute.sums import Sum
from .._cycle.faults import warn_of_faults
from .._cycle.feeds import EveryRow
from .._cycle.filter import AbstractFilter, members_like
from .._cycle.state import FilterState
from .._inputs.arrays import as_count
from .._inputs.warning import warn
from .._kernel.localization import is_localized
from .._observations.record import Observations, Rows
from .._parameters.reachable import digest_of
from .._random.keys import as_key
from .._runs.results import Run, Save
from .._runs.run import prepare_run, run_prepared
from .._states.ensembles import Ensemble
from .._studies.devices import Progress
from .._studies.monte_carlo import (
    Job,
    as_statistics,
    monte_carlo,
    realization_numbers,
    realize,
)
from .._studies.plan import prepare
from .._studies.study import Study, join_studies
from ..experiments._base import AbstractExperiment
from ..models._input import with_inputs_until
from ._atomic import PathLike, only_writer
from ._checkpoints import on_device
from ._fingerprints import of_fields, of_program, of_state, of_values
from ._journal import Journal

_START = "the ensemble, t0 or key"
_MOST_SECONDS = 30  # between a study's checkpoints, if its batches are short


def _check_progress(progress: Progress | None) -> Progress:
    if not (progress is None or callable(progress)):
        raise TypeError(f"progress must be a function (done, total), but is {progress!r}.")
    return progress or (lambda done, total: None)


def _check_concrete(*inputs: Any) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs)):
        raise TypeError(
            "Writing checkpoints needs values, but the inputs are traced. Under jit, vmap "
            "or grad, use run_filter or monte_carlo."
        )


def _series(run: Run) -> Run:
    """The run without what has no time axis."""
    return dataclasses.replace(run, state=None, log_likelihood=None)  # type: ignore[arg-type]


@standard_promotion
def resumable_run(
    path: PathLike,
    filt: AbstractFilter,
    ensemble: Ensemble | FilterState,
    data: Observations,
    t0: Any = None,
    key: PRNGKeyArray | None = None,
    *,
    every: int = 1000,
    save: Save | None = None,
    progress: Progress | None = None,
) -> Run:
    """`run_filter`, with a checkpoint at `path`. After a kill, make the same call again.

    The result is exactly that of an uninterrupted run. A checkpoint made with another
    filter, ensemble, record, key or model code is refused, and so is one that another job
    is using. If the record, or an `Input` in the model's fields, has only grown at its end,
    the run goes on with the new rows, and only warns if the first members have changed.

    Args:
        path: the checkpoint, which stays when the run is finished.
        every: the number of rows between checkpoints, rounded up to a multiple of
            `save.every`. Once the series pass 8 MB, they must also have grown by 5%.
        progress: called as `progress(done, total)` after each `every` rows.

    The other arguments are those of `run_filter`.
    """
    _check_concrete(filt, ensemble, data, t0, key)
    report = _check_progress(progress)
    filt, start, feed, save = prepare_run(filt, ensemble, data, t0, key, save, None)
    start = feed.sized(filt, start)
    every, count = -(-as_count(every, "every") // save.every) * save.every, len(data.times)

    def feed_of(rows: slice) -> EveryRow:
        return EveryRow(
            Rows.of(data[rows], members_like(start), filt.view, start.time), True
        )

    def digests(rows: int, filt: AbstractFilter) -> dict[str, str]:
        program = eqx.filter_make_jaxpr(run_prepared)(filt, start, feed_of(slice(1)), save)[
            0
        ]
        known = feed_of(slice(rows))
        return {
            "the filter": of_values(filt),
            "data": of_fields(rows=known.rows, times=known.times),
            _START: of_state(start),
            "save": f"{save.every} {save.innovations} {save.ensembles} {save.quantiles}",
            "save.fn": of_values(save),
            "code": of_program(program),
        }

    origin = {"t0 or key": of_values((start.time, start.key))}

    def expected(manifest: dict[str, Any]) -> dict[str, str]:
        if "rows" in manifest:
            rows = min(manifest["rows"], count)
            own = digests(rows, with_inputs_until(filt, data.times[rows - 1])) | origin
            if rows < count and own[_START] != manifest["inputs"][_START]:
                # A prior that is taken from the record changes as that grows.
                warn(f"The first members have changed, but the run goes on from {path}.")
                own[_START] = manifest["inputs"][_START]
            return own
        whole = digests(count, filt)  # an older file, which a finished run may have left
        is_whole = whole["data"] == manifest["inputs"].get("data")
        return whole if is_whole else digests(manifest["done"], filt)

    shapes, _ = eqx.filter_eval_shape(run_prepared, filt, start, feed_of(slice(1)), save)
    total, state = Sum.zeros(shapes.log_likelihood), start
    with only_writer(path):
        journal = Journal(path, "run", is_localized(filt))
        done, saved, series = journal.read(start, expected)
        pieces: list[list[np.ndarray]] = []
        if done:
            state, (sums, *piece) = on_device(saved, str(path)), series
            total = Sum(*jnp.append(sums, total.excess)[:2])  # older files lack the second
            # A shorter record's last row was kept only for being the last.
            stop = -1 if done % save.every and done < count else None
            pieces.append([part[:stop] for part in piece])
            journal.is_due(piece)
            report(done, count)
        inputs = digests(count, with_inputs_until(filt, data.times[-1])) | origin
        while done < count:
            rows = slice(done, done := min(done + (-done % save.every or every), count))
            run, total = run_prepared(filt, state, feed_of(rows), save, total)
            state = run.state
            pieces.append([np.asarray(leaf) for leaf in jax.tree.leaves(_series(run))])
            if journal.is_due(pieces[-1]) or done == count:
                pieces = [[np.concatenate(parts) for parts in zip(*pieces, strict=True)]]
                series = [np.array(total), *pieces[0]]
                journal.write(done, state, series, inputs=inputs, rows=count)
            report(done, count)
    warn_of_faults(filt.view, state, start)
    whole = jax.tree.unflatten(
        jax.tree.structure(_series(shapes)), map(jnp.asarray, pieces[0])
    )
    result: Run = dataclasses.replace(whole, state=state, log_likelihood=total.total)
    return result


@standard_promotion
def resumable_study(
    path: PathLike,
    filt: AbstractFilter,
    experiment: AbstractExperiment,
    members: int,
    realizations: int,
    key: PRNGKeyArray,
    *,
    every: int = 256,
    progress: Progress | None = None,
    **options: Any,
) -> Study:
    """`monte_carlo`, with a checkpoint at `path`. After a kill, make the same call again.

    The result is exactly that of an uninterrupted study. A checkpoint made with other
    inputs is refused, except that more `realizations` extend it, and fewer take its first.

    Args:
        path: the checkpoint, which stays when the study is finished.
        every: the number of realizations between checkpoints. Once the scores pass 8 MB,
            they must also have grown by 5%. One is written in any case after the first
            batch that ends 30 seconds after the last.
        progress: called as `progress(done, total)` after each batch.
        options: the other keywords of `monte_carlo`, such as `statistics`.
    """
    _check_concrete(filt, experiment, key)
    report = _check_progress(progress)
    if unknown := set(options) - set(inspect.signature(monte_carlo).parameters):
        raise TypeError(f"options has {sorted(unknown)}, which monte_carlo does not take.")
    first, every = options.get("first", 0), as_count(every, "every")
    count = len(numbers := realization_numbers(first, realizations))
    cast, plan, layout = prepare(
        filt, experiment, members, options.get("lag", 0), options.get("analysis_times")
    )
    statistics = as_statistics(options.get("statistics"))
    job = Job(cast, plan, as_key(key), statistics, bool(options.get("series")))
    inputs = study_inputs(job, first)
    if plan.lag or options.get("analysis_times") is not None:
        inputs = {
            "lag or analysis_times": f"{plan.lag} {of_values(plan.feed.times)}"
        } | inputs
    digest = digest_of(experiment._makers())
    with only_writer(path):
        journal = Journal(path, "study", is_localized(filt))
        done, saved, _ = journal.read(None, lambda manifest: inputs)
        pieces = [dataclasses.replace(saved, experiment=digest)] if done else []
        if done:
            journal.is_due(saved)
            report(min(done, count), count)
        written, then = done, time.monotonic()
        settings = options.get("batch_size"), options.get("devices")
        for piece in (
            job.batches(layout, numbers[done:], [], *settings, every)
            if done < count
            else ()
        ):
            pieces.append(dataclasses.replace(piece, experiment=digest))
            done += len(piece.diverged)
            is_due = journal.is_due(piece) and done - written >= every
            if is_due or done == count or time.monotonic() - then > _MOST_SECONDS:
                pieces = [join_studies(pieces)]
                journal.write(done, pieces[0], inputs=inputs)
                written, then = done, time.monotonic()
            report(done, count)
    study: Study = jax.tree.map(lambda scores: scores[:count], pieces[0])
    return study


def study_inputs(job: Job, first: int) -> dict[str, str]:
    """Digests of all that decides a study's results."""
    program, *_ = eqx.filter_make_jaxpr(realize)(job, (jnp.zeros((), jnp.uint32), []))
    return {
        "members": str(job.plan.members),
        "the filter": of_values(job.filt),
        "the experiment": of_values(job.plan.feed.rows),
        "key or first": f"{first} {of_values(job.key)}",
        "statistics or series": f"{sorted(job.statistics)} {job.series}",
        "a statistic": of_values(job.statistics),
        "code": of_program(program),
    }
