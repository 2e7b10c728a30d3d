"""Sweeps and benchmarks: a study for each filter, experiment, ensemble size and setting."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._base.atomic import PathLike
from .._base.compiling import standard_promotion
from .._base.inputs import as_count, as_floats
from .._base.parameters import (
    Leaf,
    check_leaves,
    describe_leaves,
    pick_leaves,
    replace_leaves,
)
from .._filters.filter import AbstractFilter, check_is_filter, default_parameters
from .._parts.localization import with_reach
from .batches import Progress, as_progress
from .experiments import AbstractExperiment
from .monte_carlo import Job, digest_of_experiment
from .runner import Runner, Task, label_of, naming
from .studies import OF_EXPERIMENT, Studies

Where = Callable[[Any], Any]


@standard_promotion
def sweep(
    filt: AbstractFilter | Mapping[str, Any],
    experiment: AbstractExperiment | Mapping[str, AbstractExperiment],
    *,
    values: Any,
    members: int | Sequence[int],
    realizations: int,
    key: PRNGKeyArray,
    where: Where | Mapping[str, Where | None] | None = default_parameters,
    in_experiment: Where | None = None,
    statistics: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
    lag: int = 0,
    analysis_times: Any = None,
    checkpoint: PathLike | None = None,
) -> Studies:
    """Run a study at each point of a grid, compiling once for each filter and size.

    Args:
        filt: a filter, or several by name as in `benchmark`.
        experiment: one, or several by name.
        values: those of the picked leaf or, if there are several, a sequence of values for
            each; the grid is their product. A dictionary gives them for each filter, and
            one that it leaves out runs as it is.
        where: picks leaves of the filter, by default its `default_parameters`, or is None.
            A dictionary gives one for some of the filters.
        in_experiment: picks further leaves, as in `lambda twin: twin.R`. Their values
            come last.
        checkpoint: as in `benchmark`.

    The other arguments are those of `monte_carlo`.
    """
    if where is None and in_experiment is None:
        raise ValueError("where and in_experiment are None, but one must pick a leaf.")
    filters = _by_name(filt, "filt") if isinstance(filt, Mapping) else {None: filt}
    named = isinstance(experiment, Mapping)
    experiments = _by_name(experiment, "experiment") if named else {None: experiment}
    for name, given in ("values", values), ("where", where):
        if isinstance(given, Mapping) and (unknown := set(given) - set(filters)):
            raise ValueError(
                f"{name} names {unknown.pop()!r}, but the filters are {list(filters)}."
            )

    def grid_of(name: Any, filt: Any, experiment: Any) -> _Grid:
        picks = where.get(name, default_parameters) if isinstance(where, Mapping) else where
        own = values.get(name) if isinstance(values, Mapping) else values
        is_left_out = isinstance(values, Mapping) and name not in values
        return (
            _Grid()
            if is_left_out
            else _Grid.of(filt, picks, experiment, in_experiment, own)
        )

    options = {"statistics": statistics, "lag": lag, "analysis_times": analysis_times}
    tasks = _tasks(filters, experiments, members, {"key": key, **options}, grid_of)
    runner = Runner.of(0, realizations, batch_size, devices)
    report, total = as_progress(progress), len(tasks) * len(runner.numbers)
    return runner.run(tasks, checkpoint, lambda done, _: report(done, total))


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
) -> Studies:
    """Study each filter on each experiment at each ensemble size.

    Cells that differ only in numbers share their compiled programs.

    Args:
        filters: by name. Each is a filter; a function from an experiment to a filter; or a
            pair of either and its own sizes, such as `(filt, [100, 800])`.
        experiments: by name. In each, all filters meet the same truths and observations.
        members: the ensemble sizes. A filter with no members runs once.
        realizations: how many each cell runs.
        key: as in `monte_carlo`, and so are the options that are not described here.
        tune: whether `tune` first sets each cell's `default_parameters`, on realizations
            of its own. A dictionary passes options, such as `{"loss": srf.losses.rmse}`.
        checkpoint: a file that keeps the work so far. After a kill, make the same call
            again. New cells may be added, but a change to one that has begun is refused.
        progress: called as `progress(done, total)` after each cell.
    """
    if not isinstance(tune, bool | Mapping):
        raise TypeError(
            f"tune must be True, False or a dictionary of its options, but is {tune!r}."
        )
    options = None if tune is False else {} if tune is True else dict(tune)
    named = _by_name(filters, "filters"), _by_name(experiments, "experiments")
    tasks = _tasks(
        *named, members, {"key": key, "statistics": statistics}, lambda *_: _Grid()
    )
    for index, task in enumerate(tasks):
        if options is not None and (
            "where" in options or jax.tree.leaves(task.filt.default_parameters())
        ):
            with naming(task.label):
                pick_leaves(task.filt, options.get("where", default_parameters))
            tasks[index] = task._replace(tune=options)
    report, finished = as_progress(progress), 0

    def report_cells(_: int, cells: int) -> None:
        nonlocal finished
        while finished < cells:
            report(finished := finished + 1, len(tasks))

    runner = Runner.of(0, realizations, batch_size, devices)._replace(tune=options)
    return runner.run(tasks, checkpoint, report_cells)


def _by_name(given: Any, name: str) -> dict[Any, Any]:
    if not (isinstance(given, Mapping) and given and all(type(k) is str for k in given)):
        raise TypeError(
            f'{name} must be a dictionary by name, as in {{"first": ...}}, but is '
            f"{given!r:.80}."
        )
    return dict(given)


class _Grid(NamedTuple):
    """The swept leaves of a filter, then those of its experiment, and their values."""

    in_filter: Sequence[int] = ()
    in_experiment: Sequence[int] = ()
    names: tuple[str, ...] = ()
    axes: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, filt: Any, where: Any, experiment: Any, outer: Any, values: Any) -> Self:
        positions, leaves = _picked(filt, where, "")
        try:
            places, others = _picked(experiment, outer, OF_EXPERIMENT)
        except (TypeError, ValueError) as error:
            error.add_note("Here that is in_experiment, which points at the experiment.")
            raise
        axes = _as_axes(values, leaves + others)
        for position, axis in zip(positions, axes, strict=False):
            for value in axis:
                check_leaves(replace_leaves(filt, [position], [value]))
        return cls(positions, places, tuple(x.name for x in leaves + others), axes)

    def edges(self, setting: tuple[Any, ...]) -> tuple[str, ...]:
        """The filter's leaves at which this setting has the least or the greatest value."""
        own = zip(self.names[: len(self.in_filter)], self.axes, setting, strict=False)
        return tuple(
            name
            for name, axis, value in own
            if axis.ndim == 1 and np.ptp(axis) and value in (axis.min(), axis.max())
        )


def _tasks(
    filters: dict[Any, Any],
    experiments: dict[Any, Any],
    members: Any,
    options: dict[str, Any],
    grid_of: Callable[[Any, Any, Any], _Grid],
) -> list[Task]:
    """Every cell, in order. A mistake in the last is found before the first one runs."""
    tasks, usual = [], _as_sizes(members)
    for name, entry in filters.items():
        with naming(label_of(name, None, None)):
            is_pair = isinstance(entry, tuple | list) and len(entry) == 2
            make, sizes = (entry[0], _as_sizes(entry[1])) if is_pair else (entry, usual)
            is_function = callable(make) and not isinstance(make, AbstractFilter | type)
            made = [make(each) if is_function else make for each in experiments.values()]
            for filt in made:
                check_is_filter(filt)
        has_members = any(filt.has_members for filt in made)
        for size in dict.fromkeys(sizes if has_members else sizes[:1]):
            own: list[tuple[int, Task]] = []
            for (title, experiment), filt in zip(experiments.items(), made, strict=True):
                labels = name, title, size if has_members else None
                with naming(label_of(*labels)):
                    grid = grid_of(name, filt, experiment)
                    own += _on_grid(
                        labels, filt, experiment, grid, {"members": size, **options}
                    )
            tasks += [task for _, task in sorted(own, key=itemgetter(0))]
    return tasks


def _on_grid(
    labels: tuple[Any, ...],
    filt: Any,
    experiment: Any,
    grid: _Grid,
    options: dict[str, Any],
) -> Iterator[tuple[int, Task]]:
    """The task at each point, with the number of its filter's setting."""
    own, outer = grid.axes[: len(grid.in_filter)], grid.axes[len(grid.in_filter) :]
    if own:  # so that the neighbour lists serve the widest localization
        filt = with_reach(
            replace_leaves(filt, grid.in_filter, [x.max(axis=0) for x in own])
        )
    for problem in itertools.product(*outer):
        varied = replace_leaves(
            experiment, grid.in_experiment, list(map(np.asarray, problem))
        )
        job = dataclasses.replace(
            Job.of(filt, varied, **options), varied=tuple(grid.in_filter)
        )
        shared = filt, varied, job, digest_of_experiment(varied)
        for number, setting in enumerate(itertools.product(*own)):
            fields = grid.names, setting + problem, grid.edges(setting)
            yield number, Task(labels, fields, *shared)


def _as_sizes(members: Any) -> tuple[int, ...]:
    """One ensemble size, or several."""
    sizes = tuple(as_count(m, "members", 2) for m in np.ravel(members).tolist())
    if not sizes:
        raise ValueError("members is empty, but must hold at least one ensemble size.")
    return sizes


def _picked(tree: Any, where: Any, prefix: str) -> tuple[list[int], list[Leaf]]:
    positions = [] if where is None else pick_leaves(tree, where)
    leaves = [describe_leaves(tree)[position] for position in positions]
    return positions, [leaf._replace(name=prefix + leaf.name) for leaf in leaves]


def _as_axes(values: Any, leaves: list[Any]) -> tuple[np.ndarray, ...]:
    names = [leaf.name for leaf in leaves]
    if len(leaves) == 1 and not (
        isinstance(values, tuple) and np.ndim(values[:1]) == 2 == len(values) + 1
    ):
        values = (values,)
    if not isinstance(values, tuple | list) or len(values) != len(leaves):
        raise ValueError(
            f"where picks {names}, so values must be a tuple of {len(leaves)} sequences, "
            "one for each."
        )
    axes = tuple(np.asarray(as_floats(axis, "values", float)) for axis in values)
    for leaf, axis in zip(leaves, axes, strict=True):
        if (
            not axis.ndim
            or not len(axis)
            or axis.shape[1:] not in ((), np.shape(leaf.value))
        ):
            raise ValueError(
                f"The values for {leaf.name} have shape {axis.shape}, but must be a "
                f"sequence of numbers, or of arrays of its shape {np.shape(leaf.value)}."
                + f" The picked leaves are {names}, and each needs one."
                * (len(names) > 1)
            )
    return axes
