"""Sweeps: one study at each point of a grid over a filter's or experiment's leaves."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from .._compute.promotion import standard_promotion
from .._cycle.filter import AbstractFilter, check_is_filter, default_parameters
from .._inputs.arrays import MOST_REALIZATIONS, as_count, as_floats
from .._localization.localization import with_reach
from .._parameters.leaves import Leaf, check_leaves, describe_leaves
from .._parameters.picking import pick_leaves, replace_leaves
from .._random.keys import as_key
from .._tables import Table, Tabular
from ..experiments._base import AbstractExperiment
from .devices import Progress, check_is_progress
from .monte_carlo import Job, as_statistics, labelled
from .plan import prepare
from .study import Study


class GridPoint(NamedTuple):
    """One point of a sweep."""

    members: int
    values: tuple[Any, ...]
    study: Study


@final
class Sweep(Tabular, eqx.Module):
    """A study for each ensemble size and grid point, all on the same realizations.

    Attributes:
        names: the path of each swept leaf.
        values: the values along each axis of the grid.
        members: the ensemble sizes.
        points: each `(members, values, study)`, with the last axis changing fastest.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    values: tuple[np.ndarray, ...]
    members: tuple[int, ...] = eqx.field(static=True)
    points: tuple[GridPoint, ...]

    def _grid(self, arrays: list[np.ndarray]) -> np.ndarray:
        return np.reshape(
            arrays, (len(self.members), *map(len, self.values), *arrays[0].shape)
        )

    def samples(self, name: str) -> Float[np.ndarray, "members *grid realizations"]:
        """A score of every realization at every point."""
        return self._grid([point.study._samples(name) for point in self.points])

    @property
    def rmse(self) -> Float[np.ndarray, "members *grid realizations"]:
        """The error of every realization at every point."""
        return self.samples("rmse")

    @property
    def diverged(self) -> Bool[np.ndarray, "members *grid realizations"]:
        """Whether each realization diverged."""
        return self._grid([point.study.diverged for point in self.points])

    def best(self, members: int | None = None, *, max_diverged: float = 0.0) -> GridPoint:
        """The point of least error, or for a `Record` of greatest likelihood.

        Points where a share of more than `max_diverged` diverged cannot win. The winner's
        score is flattered by the choice, so score it afresh.
        """
        if self._varies_experiment:
            raise ValueError(
                "The sweep varies the experiment, whose easiest setting would win. Choose "
                "within each setting, from srf.files.to_dataset(sweep)."
            )
        sized = [point for point in self.points if members in (None, point.members)]
        if not sized:
            raise ValueError(f"members is {members}, but the sweep has {self.members}.")
        shares = [float(point.study.diverged.mean()) for point in sized]
        stable = [
            p
            for p, share in zip(sized, shares, strict=True)
            if share <= max_diverged and share < 1
        ]
        if not stable:
            raise ValueError(
                f"At every point at least {min(shares):.0%} of the realizations diverged, "
                f"but max_diverged is {max_diverged}."
            )
        sign = 1 if self._score == "rmse" else -1
        return min(stable, key=lambda point: sign * point.study.estimate(self._score).mean)

    @property
    def _varies_experiment(self) -> bool:
        axes = zip(self.names, self.values, strict=True)
        return any(name.startswith("experiment.") and len(x) > 1 for name, x in axes)

    @property
    def _score(self) -> str:
        return self.points[0].study._main_score

    def _table(self) -> Table:
        rows = []
        for members, values, study in self.points:
            result = study.estimate(self._score)
            shown = [
                f"{v:g}" if np.ndim(v) == 0 else f"mean {np.mean(v):.4g}" for v in values
            ]
            rows.append(
                [members, *shown, result.mean, result.interval(), int(study.diverged.sum())]
            )
        return Table(
            f"Sweep with {self.diverged.shape[-1]} realizations at each point",
            ["members", *self.names, self._score, "95% interval", "diverged"],
            rows,
            ["Means leave out the realizations that diverged."]
            if self.diverged.any()
            else [],
        )


@standard_promotion
def sweep(
    filt: AbstractFilter,
    experiment: AbstractExperiment,
    *,
    values: Any,
    members: int | Sequence[int],
    realizations: int,
    key: PRNGKeyArray,
    where: Callable[[Any], Any] | None = default_parameters,
    in_experiment: Callable[[Any], Any] | None = None,
    statistics: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
    lag: int = 0,
    analysis_times: Any = None,
) -> Sweep:
    """Run a study at each point of a grid, compiling once for each ensemble size.

    `where` picks leaves of the filter, by default its `default_parameters`, or is None.
    `in_experiment` picks further ones of the experiment, as in `lambda twin: twin.R`.
    `values` holds the values of that leaf or, if there are several, a sequence of values
    for each; the grid is their product. The other arguments are those of `monte_carlo`.
    """
    check_is_filter(filt)
    check_is_progress(progress)
    sizes = as_sizes(members)
    count = as_count(realizations, "realizations", 1, MOST_REALIZATIONS)
    if where is None and in_experiment is None:
        raise ValueError("where and in_experiment are None, but one must pick a leaf.")
    positions, leaves = _picked(filt, where, "")
    try:
        places, others = _picked(experiment, in_experiment, "experiment.")
    except (TypeError, ValueError) as error:
        error.add_note("Here that is in_experiment, which points at the experiment.")
        raise
    axes = _as_axes(values, leaves + others)
    own, outer = axes[: len(leaves)], axes[len(leaves) :]
    for position, axis in zip(positions, own, strict=True):
        for value in axis:
            check_leaves(replace_leaves(filt, [position], [value]))
    filt = with_reach(replace_leaves(filt, positions, [axis.max(axis=0) for axis in own]))
    grid, settings = list(itertools.product(*own)), list(itertools.product(*outer))
    experiments = [
        replace_leaves(experiment, places, list(map(np.asarray, x))) for x in settings
    ]
    runs = [
        (each, *prepare(filt, each, size, lag, analysis_times))
        for size in sizes
        for each in experiments
    ]

    studies = []
    for index, (each, cast, plan, layout) in enumerate(runs):
        job = Job(
            cast, plan, as_key(key), as_statistics(statistics), False, tuple(positions)
        )
        columns = [
            np.repeat(np.array(c, layout.dtype), count, axis=0)
            for c in zip(*grid, strict=True)
        ]

        def report(done: int, total: int, index: int = index) -> None:
            if progress is not None:
                progress(index * total + done, len(runs) * total)

        numbers = np.tile(np.arange(count, dtype=np.uint32), len(grid))
        found = job.run(layout, numbers, columns, batch_size, devices, report)
        studies.append(labelled(found, each))

    def point(i: int, j: int, k: int) -> GridPoint:
        rows = itemgetter(slice(j * count, (j + 1) * count))
        study = jax.tree.map(rows, studies[i * len(settings) + k])
        return GridPoint(sizes[i], grid[j] + settings[k], study)

    points = itertools.starmap(point, np.ndindex(len(sizes), len(grid), len(settings)))
    return Sweep(tuple(leaf.name for leaf in leaves + others), axes, sizes, tuple(points))


def as_sizes(members: Any) -> tuple[int, ...]:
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
