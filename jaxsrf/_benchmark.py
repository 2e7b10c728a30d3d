"""Compare filters across experiments and ensemble sizes, each tuned if asked."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import PRNGKeyArray

from ._compute.promotion import standard_promotion
from ._cycle.filter import AbstractFilter, check_is_filter, default_parameters
from ._inputs.arrays import MOST_REALIZATIONS, as_count
from ._parameters.picking import pick_leaves
from ._parameters.reachable import digest_of
from ._random.keys import as_key
from ._studies.benchmark import Benchmark, BenchmarkCell
from ._studies.devices import Progress, check_is_progress
from ._studies.monte_carlo import Job, as_statistics, labelled, monte_carlo
from ._studies.plan import prepare
from ._studies.sweep import as_sizes
from ._tuning import tune as tuning
from .experiments._base import AbstractExperiment
from .files._atomic import PathLike, only_writer
from .files._fingerprints import of_values
from .files._journal import Journal
from .files._resuming import study_inputs

# A tuned cell's programs hold up to 2,000 memory mappings, and Linux aborts at 65,530.
_CELLS_BETWEEN_CLEARINGS = 16


class _Task(NamedTuple):
    """A cell that is checked and ready to run."""

    names: tuple[str, str, int | None]
    filt: AbstractFilter
    experiment: AbstractExperiment
    members: int

    @property
    def label(self) -> str:
        name, experiment, members = self.names
        return f"{name!r} on {experiment!r}" + f" with {members} members" * bool(members)


@standard_promotion
def benchmark(
    filters: Mapping[str, Any],
    experiments: Mapping[str, AbstractExperiment],
    members: int | Sequence[int],
    realizations: int,
    key: PRNGKeyArray,
    tune: bool | Mapping[str, Any] = False,
    *,
    statistics: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
) -> Benchmark:
    """Study each filter on each experiment at each ensemble size.

    Cells that differ only in numbers share their compiled programs. After every 16 cells
    it clears JAX's caches, which would otherwise exhaust the process.

    Args:
        filters: by name. Each is a filter; a function from an experiment to a filter; or a
            pair of either and its own sizes, such as `(filt, [100, 800])`.
        experiments: by name. In each, all filters meet the same truths and observations.
        members: the ensemble sizes. A filter with no members runs once.
        realizations: how many each cell runs.
        key: as in `monte_carlo`, and so are the options that are not described here.
        tune: whether `tune` first sets each cell's `default_parameters`, on realizations
            of its own. A dictionary passes options, such as `{"loss": srf.losses.rmse}`.
        checkpoint: a file that keeps each finished cell. After a kill, make the same call
            again. New cells may be added, but a change to a finished one is refused.
        progress: called as `progress(done, total)` after each cell.
    """
    check_is_progress(progress)
    if not isinstance(tune, bool | Mapping):
        raise TypeError(
            f"tune must be True, False or a dictionary of its options, but is {tune!r}."
        )
    options = None if tune is False else {} if tune is True else dict(tune)
    count, key = as_count(realizations, "realizations", 1, MOST_REALIZATIONS), as_key(key)
    statistics, tasks = as_statistics(statistics), _tasks(filters, experiments, members)
    for task in tasks:
        with _naming(task.label):
            if options is not None and _has_parameters(task.filt, options):
                pick_leaves(task.filt, options.get("where", default_parameters))

    def run(task: _Task) -> tuple[Any, ...]:
        _, filt, experiment, size = task
        values, improved = {}, None
        if options is not None and _has_parameters(filt, options):
            given: dict[str, Any] = {"devices": devices} | options
            tuned = tuning.tune(filt, experiment, size, key, **given)
            filt, values = tuned.filter, tuned.values if tuned.improved else tuned.start
            improved = bool(tuned.improved)
        return monte_carlo(
            filt, experiment, size, count, key,
            statistics=statistics, batch_size=batch_size, devices=devices,
        ), values, improved  # fmt: skip

    def inputs(task: _Task) -> dict[str, str]:
        filt, plan, _ = prepare(*task[1:])
        found = study_inputs(Job(filt, plan, key, statistics, False), 0)
        found["realizations or tune"] = f"{count} {options and _of_options(options)}"
        return {f"{name} of {task.label}": digest for name, digest in found.items()}

    cells = []
    with _finished_cells(checkpoint, tasks, inputs) as (finished, keep):
        for task in tasks:
            if task.label not in finished:
                with _naming(task.label):
                    keep(task, run(task))
                if len(finished) % _CELLS_BETWEEN_CLEARINGS == 0:
                    jax.clear_caches()
            study, *verdict = finished[task.label]
            cells.append(
                BenchmarkCell(*task.names, labelled(study, task.experiment), *verdict)
            )
            if progress is not None:
                progress(len(cells), len(tasks))
    return Benchmark(tuple(cells))


def _tasks(filters: Any, experiments: Any, members: Any) -> list[_Task]:
    """Every cell. A mistake in the last is found before the first one runs."""
    for name, given in ("filters", filters), ("experiments", experiments):
        if not (
            isinstance(given, Mapping) and given and all(type(k) is str for k in given)
        ):
            raise TypeError(
                f'{name} must be a dictionary by name, as in {{"first": ...}}, but is '
                f"{given!r:.80}."
            )
    tasks, usual = [], as_sizes(members)
    for name, entry in filters.items():
        with _naming(repr(name)):
            is_pair = isinstance(entry, tuple | list) and len(entry) == 2
            make, sizes = (entry[0], as_sizes(entry[1])) if is_pair else (entry, usual)
            is_function = callable(make) and not isinstance(make, AbstractFilter | type)
            made = [make(each) if is_function else make for each in experiments.values()]
            for filt in made:
                check_is_filter(filt)
        has_members = any(filt.has_members for filt in made)
        for size in dict.fromkeys(sizes if has_members else sizes[:1]):
            for (setting, experiment), filt in zip(experiments.items(), made, strict=True):
                names = name, setting, size if has_members else None
                tasks.append(_Task(names, filt, experiment, size))
                with _naming(tasks[-1].label):
                    prepare(filt, experiment, size)
    return tasks


def _has_parameters(filt: AbstractFilter, options: dict[str, Any]) -> bool:
    return "where" in options or bool(jax.tree.leaves(filt.default_parameters()))


@contextlib.contextmanager
def _naming(label: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This is in the benchmark of {label}.")
        raise


def _of_options(options: dict[str, Any]) -> str:
    policy = options.get("policy")
    numbers = options | {"policy": policy and dataclasses.asdict(policy)}
    return f"{of_values(numbers)} {digest_of(options)}"


@contextlib.contextmanager
def _finished_cells(
    path: PathLike | None, tasks: list[_Task], inputs: Any
) -> Iterator[Any]:
    """The results by label, with those of any checkpoint, and a function that adds one."""
    finished: dict[str, Any] = {}
    if path is None:
        yield finished, lambda task, result: finished.update({task.label: result})
        return
    digests: dict[str, str] = {}

    def expected(manifest: dict[str, Any]) -> dict[str, str]:
        digests.update(manifest["inputs"])
        for task in tasks:
            if task.label in manifest["cells"]:
                digests.update(inputs(task))
        return digests

    def keep(task: _Task, result: Any) -> None:
        finished[task.label] = result
        digests.update(inputs(task))
        journal.write(len(finished), finished, inputs=digests, cells=list(finished))

    with only_writer(path):
        journal = Journal(path, "benchmark", localized=False)  # it has no version 1
        finished.update(journal.read(None, expected)[1] or {})
        yield finished, keep
