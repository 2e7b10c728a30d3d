"""A run and a study that checkpoint as they go, and go on from there after a kill."""

import dataclasses
import functools
import inspect
import math
import time
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._base.atomic import PathLike
from .._base.compiling import standard_promotion
from .._base.digests import forget_stale_programs
from .._base.ensembles import Ensemble, Layout
from .._base.inputs import as_count, concrete, warn
from .._base.model import with_inputs_until
from .._base.space import in_view
from .._filters.filter import AbstractFilter, members_like
from .._filters.scan import Sum
from .._filters.source import Source
from .._filters.state import FilterState, warn_of_faults
from .._observations.record import Observations, cast_record
from .archive import on_device
from .batches import SECONDS_AT_RISK, Progress, as_progress
from .experiments import AbstractExperiment
from .journal import Inputs, Journal, Snapshot, opened
from .migrations import older_data_digest, older_run_inputs, stored_inputs
from .monte_carlo import Job, digest_of_experiment, monte_carlo
from .run import Piece, Run, Save, prepare_run, run_prepared
from .runner import Runner, Task
from .study import Study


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

    The result is exactly that of an uninterrupted run. A checkpoint made with other
    inputs is refused, and so is one that another job is using. If the record, or an `Input`
    in the model's fields, has only grown at its end, the run goes on with the new rows.
    If the first members have changed as well, it starts again from those.

    Args:
        path: the checkpoint, which stays when the run is finished.
        every: the most rows between checkpoints, until the file passes 8 MB. One is written
            in any case once 20 seconds have passed.
        progress: called as `progress(done, total)` after each `every` rows, and in
            between if they take long.

    The other arguments are those of `run_filter`.
    """
    report, every = as_progress(progress), as_count(every, "every")
    filt, start, source, save = prepare_run(filt, ensemble, data, t0, key, save, None)
    count = len(data.times)
    start, room = source.sized(filt, start), min(every, count) // save.every + 2
    shapes, _ = eqx.filter_eval_shape(
        run_prepared, filt, start, Source(source.record[:1]), save
    )
    done, state, total = 0, start, Sum.zeros(shapes.log_likelihood)
    pieces: list[list[np.ndarray]] = []

    def work() -> Iterator[tuple[int, bool | None]]:
        nonlocal done, state, total
        length, reported = 1, time.monotonic()
        if done:
            yield done, None
        while done < count:
            stop, began = (
                min(done + length, (done // every + 1) * every, count),
                time.monotonic(),
            )
            piece = Piece(np.int32(done), np.int32(stop - done), room, total)
            run, total = run_prepared(filt, state, source, save, None, piece)
            if done % save.every:  # that row was kept only for being the last
                pieces[-1] = [series[:-1] for series in pieces[-1]]
            rows = (stop - 1) // save.every - done // save.every + 1
            pieces.append(
                [np.asarray(x)[:rows].copy() for x in jax.tree.leaves(_series(run))]
            )
            seconds = max(time.monotonic() - began, 1e-6) / (stop - done)
            length = max(1, int(SECONDS_AT_RISK / 2 / seconds))
            done, state, is_milestone = stop, run.state, stop % every == 0 or stop == count
            if is_milestone or time.monotonic() - reported > SECONDS_AT_RISK / 4:
                yield done, is_milestone
                reported = time.monotonic()

    def snapshot() -> Snapshot:
        pieces[:] = [[np.concatenate(parts) for parts in zip(*pieces, strict=True)]]
        series = [np.array(total), *pieces[0]]
        return Snapshot(state, series=series, entries={"done": done, "rows": count})

    forget_stale_programs((filt, data, save))
    inputs = functools.partial(_run_inputs, filt, start, data, save)
    with opened(path, "run") as journal:
        rows = _rows_known(journal.manifest, source.record)
        known = inputs(rows)
        if rows < count and known.changes(stored_inputs(journal.manifest)[""])[0] == [
            "the ensemble"
        ]:
            # A prior that is taken from the record changes as that grows.
            warn(f"The first members have changed, so the run in {path} starts again.")
            journal = Journal(path, "run", {})
        journal.check("", known, None if rows == count else inputs(count))
        if done := journal.manifest.get("done", 0):
            state = on_device(journal.content(start), str(path))
            sums, *series = journal.content(name="series")
            total = Sum(*jnp.append(sums, total.excess)[:2])  # older files lack the second
            pieces.append(series)
        journal.follow(work(), snapshot, lambda done: report(done, count))
    warn_of_faults(filt.view, state, start)
    structure = jax.tree.structure(_series(shapes))
    whole = jax.tree.unflatten(structure, map(jnp.asarray, snapshot().series[1:]))
    result: Run = dataclasses.replace(whole, state=state, log_likelihood=total.total)
    return result


def _series(run: Run) -> Run:
    """The run without what has no time axis."""
    return dataclasses.replace(run, state=None, log_likelihood=None)  # type: ignore[arg-type]


def _rows_known(manifest: dict[str, Any], record: Observations) -> int:
    """How many of these rows the checkpoint's record had."""
    if "rows" in manifest or not manifest:
        return int(min(manifest.get("rows", math.inf), len(record.times)))
    # An older file knows the whole record, or only the rows that were done.
    is_whole = older_data_digest(record) == manifest["inputs"].get("data")
    return int(min(len(record.times), math.inf if is_whole else manifest["done"]))


def _run_inputs(
    filt: AbstractFilter, start: FilterState, data: Observations, save: Save, rows: int
) -> Inputs:
    """Those that decide the first so many rows of a run."""
    record = cast_record(
        data[:rows], start.time, Layout.of(in_view(filt.view, members_like(start))).dtype
    )
    cut = (
        filt
        if concrete(data.times) is None
        else with_inputs_until(filt, data.times[rows - 1])
    )
    given = {"the filter": cut, "data": data[:rows], "t0 or key": (start.time, start.key)}
    given["the ensemble"] = start
    program, *_ = eqx.filter_make_jaxpr(run_prepared)(cut, start, Source(record[:1]), save)
    older = functools.partial(older_run_inputs, cut, start, record, save)
    return Inputs(given | {"save": save}, program, older)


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
        every: the most realizations between checkpoints, until the file passes 8 MB. One
            is written in any case once 20 seconds have passed.
        progress: called as `progress(done, total)` after each batch.
        options: the other keywords of `monte_carlo`, such as `statistics`.
    """
    if unknown := set(options) - set(inspect.signature(monte_carlo).parameters):
        raise TypeError(f"options has {sorted(unknown)}, which monte_carlo does not take.")
    sharing = options.pop("batch_size", None), options.pop("devices", None)
    runner = Runner.of(options.pop("first", 0), realizations, *sharing)
    job, report = Job.of(filt, experiment, members, key, **options), as_progress(progress)
    tasks = [
        Task(
            (None, None, None),
            ((), (), ()),
            filt,
            experiment,
            job,
            digest_of_experiment(experiment),
        )
    ]
    runner = runner._replace(every=as_count(every, "every"))
    return (
        runner.run(tasks, path, lambda done, _: report(done, realizations)).cells[0].study
    )
