"""Runs and studies that checkpoint as they go, and go on from there after a kill."""

import dataclasses
import inspect
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._cycle.filter import AbstractFilter
from .._cycle.state import FilterState
from .._inputs.arrays import as_count
from .._kernel.localization import is_localized
from .._observations.record import Observations
from .._random.keys import as_key
from .._runs.results import Run, Save
from .._runs.run import prepare_run, run_prepared
from .._states.ensembles import Ensemble
from .._studies.devices import Progress
from .._studies.monte_carlo import Job, as_statistics, monte_carlo, realize
from .._studies.plan import prepare
from .._studies.study import Study, join_studies
from ..experiments._base import AbstractExperiment
from ._archive import read_archive, write_archive
from ._atomic import PathLike, check_writable
from ._checkpoints import on_device
from ._fingerprints import of_fields, of_libraries, of_program, of_state, of_values
from ._trees import decode, encode

_SMALL_BYTES = 2**23
_GROWTH = 1.05
_WORDS = {"code": "the code (of the model, observe, or a part of the filter)"}


class _Journal:
    """One job's checkpoint: its content, its series, and digests of its inputs."""

    def __init__(
        self, path: PathLike, job: str, inputs: dict[str, str], localized: bool
    ) -> None:
        self._localized = localized
        self._path, self._job, self._inputs = path, job, inputs
        self._exists = check_writable(path).exists()
        self._bytes = self._written = 0

    def read(self, like: Any) -> tuple[int, Any, Any]:
        """How much is done, with the content and the series, which are None at first."""
        if not self._exists:
            return 0, None, None
        with read_archive(self._path) as (manifest, load):
            advice = "Delete it to start again, or choose another path."
            if manifest.get("job") != self._job:
                raise ValueError(
                    f"{self._path} is not from a resumable {self._job}. {advice}"
                )
            unknown = set() if manifest.get("libraries") == of_libraries() else {"code"}
            if manifest["version"] == 1 and self._localized:
                unknown.add(
                    "the filter"
                )  # its digest took in lists that are no longer built
            stored, names = manifest["inputs"], self._inputs | manifest["inputs"]
            changed = [name for name in names if stored.get(name) != self._inputs.get(name)]
            # Other numbers often mean other code too, so only the first change is named.
            for name in changed:
                if name not in unknown:
                    raise ValueError(
                        f"{self._path} was made with other inputs: "
                        f"{_WORDS.get(name, name)} has changed. {advice}"
                    )
            if changed:
                what = " or ".join(_WORDS.get(name, name) for name in changed)
                warnings.warn(
                    f"{self._path} was made with another version of jaxsrf or JAX, or on "
                    f"another accelerator. The {self._job} goes on, but an edit to "
                    f"{what} could not be noticed.",
                    stacklevel=3,
                )
            content = decode(manifest["content"], load, like, str(self._path))
            return (
                manifest["done"],
                content,
                decode(manifest["series"], load, None, str(self._path)),
            )

    def is_due(self, piece: Any, is_last: bool) -> bool:
        """Count a new piece. A large file waits to grow, so that writing stays linear."""
        self._bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(piece))
        return (
            is_last or self._bytes < _SMALL_BYTES or self._bytes >= _GROWTH * self._written
        )

    def write(self, done: int, content: Any, series: Any = None) -> None:
        arrays: list[np.ndarray] = []
        manifest = {"job": self._job, "inputs": self._inputs, "done": done}
        manifest |= {"libraries": of_libraries()}
        manifest |= {"content": encode(content, arrays), "series": encode(series, arrays)}
        write_archive(self._path, manifest, arrays)
        self._written = self._bytes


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
    filter, ensemble, record, key or model code is refused.

    Args:
        path: the checkpoint, which stays when the run is finished.
        every: the number of rows between checkpoints, rounded up to a multiple of
            `save.every`. Once the series pass 8 MB, they must also have grown by 5%.
        progress: called as `progress(done, total)` after each `every` rows.

    The other arguments are those of `run_filter`.
    """
    _check_concrete(filt, ensemble, data, t0, key)
    report = _check_progress(progress)
    filt, state, feed, save = prepare_run(filt, ensemble, data, t0, key, save, None)
    every = -(-as_count(every, "every") // save.every) * save.every
    count = len(data.times)

    def prepared(state: FilterState, rows: slice) -> tuple[Any, Any, Any, Any]:
        return prepare_run(filt, state, data[rows], None, None, save, None)

    program, shapes, _ = eqx.filter_make_jaxpr(run_prepared)(*prepared(state, slice(1)))
    sized = state._replace(belief=filt.for_observations(state.belief, feed.width))
    inputs = {
        "the filter": of_values(filt),
        "the ensemble, t0 or key": of_state(sized),
        "data": of_fields(rows=feed.rows, times=feed.times),
        "save": f"{save.every} {save.innovations} {save.ensembles} {save.quantiles}",
        "save.fn": of_values(save),
        "code": of_program(program),
    }
    journal = _Journal(path, "run", inputs, is_localized(filt))
    done, saved, series = journal.read(state)
    pieces: list[list[np.ndarray]] = []
    total = np.zeros((), shapes.log_likelihood.dtype)
    if done:
        state, (total, *piece) = on_device(saved, str(path)), series
        pieces.append(piece)
        journal.is_due(piece, False)
        report(done, count)

    while done < count:
        run = run_prepared(*prepared(state, slice(done, done + every)), jnp.asarray(total))
        done, state, total = (
            min(done + every, count),
            run.state,
            np.asarray(run.log_likelihood),
        )
        pieces.append([np.asarray(leaf) for leaf in jax.tree.leaves(_series(run))])
        if journal.is_due(pieces[-1], done == count):
            pieces = [[np.concatenate(parts) for parts in zip(*pieces, strict=True)]]
            journal.write(done, state, [total, *pieces[0]])
        report(done, count)

    whole = jax.tree.unflatten(
        jax.tree.structure(_series(shapes)), map(jnp.asarray, pieces[0])
    )
    result: Run = dataclasses.replace(whole, state=state, log_likelihood=jnp.asarray(total))
    return result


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
            they must also have grown by 5%.
        progress: called as `progress(done, total)` after each batch.
        options: the other keywords of `monte_carlo`, such as `statistics`.
    """
    _check_concrete(filt, experiment, key)
    report = _check_progress(progress)
    if unknown := set(options) - set(inspect.signature(monte_carlo).parameters):
        raise TypeError(f"options has {sorted(unknown)}, which monte_carlo does not take.")
    count, every = as_count(realizations, "realizations"), as_count(every, "every")
    first = as_count(options.pop("first", 0), "first", 0)
    cast, plan, _ = prepare(
        filt, experiment, members, options.get("lag", 0), options.get("analysis_times")
    )
    statistics = as_statistics(options.get("statistics"))
    job = Job(cast, plan, as_key(key), statistics, bool(options.get("series")))
    program, *_ = eqx.filter_make_jaxpr(realize)(job, (jnp.zeros((), jnp.uint32), []))
    inputs = {
        "members": str(plan.members),
        "the filter": of_values(cast),
        "the experiment": of_values(plan.feed.rows),
        "key or first": f"{first} {of_values(job.key)}",
        "statistics or series": f"{sorted(statistics)} {job.series}",
        "a statistic": of_values(statistics),
        "code": of_program(program),
    }
    if plan.lag or options.get("analysis_times") is not None:
        inputs = {
            "lag or analysis_times": f"{plan.lag} {of_values(plan.feed.times)}"
        } | inputs
    journal = _Journal(path, "study", inputs, is_localized(filt))
    done, saved, _ = journal.read(None)
    pieces = [saved] if done else []
    if done:
        journal.is_due(saved, False)
        report(min(done, count), count)

    def report_batch(batch_done: int, size: int) -> None:
        if batch_done < size:  # the last is reported once it is on disk
            report(done + batch_done, count)

    while done < count:
        size = min(every, count - done)
        pieces.append(
            monte_carlo(
                filt,
                experiment,
                members,
                size,
                key,
                first=first + done,
                progress=report_batch,
                **options,
            )
        )
        done += size
        if journal.is_due(pieces[-1], done == count):
            pieces = [join_studies(pieces)]
            journal.write(done, pieces[0])
        report(done, count)
    study: Study = jax.tree.map(lambda scores: scores[:count], pieces[0])
    return study
