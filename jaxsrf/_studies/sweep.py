"""Sweeps: one study at each point of a grid over a filter's leaves."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from .._compute.promotion import standard_promotion
from .._cycle.filter import AbstractFilter, check_is_filter, default_parameters
from .._inputs.arrays import MOST_REALIZATIONS, as_count, as_floats
from .._localization.localization import with_reach
from .._parameters.leaves import check_leaves, describe_leaves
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
    def _score(self) -> str:
        return "log_likelihood" if self.points[0].study.rmse is None else "rmse"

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
    where: Callable[[Any], Any] = default_parameters,
    statistics: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
    lag: int = 0,
    analysis_times: Any = None,
) -> Sweep:
    """Run a study at each point of a grid, compiling once for each ensemble size.

    `where` picks leaves of the filter, by default its inflation. `values` holds the
    values of that leaf or, if there are several, a sequence of values for each; the grid is
    their product. The other arguments are those of `monte_carlo`.
    """
    check_is_filter(filt)
    check_is_progress(progress)
    sizes = tuple(as_count(m, "members", 2) for m in np.ravel(members).tolist())
    if not sizes:
        raise ValueError("members is empty, but must hold at least one ensemble size.")
    count = as_count(realizations, "realizations", 1, MOST_REALIZATIONS)
    positions = pick_leaves(filt, where)
    leaves = [describe_leaves(filt)[position] for position in positions]
    axes = _as_axes(values, leaves)
    grid = list(itertools.product(*axes))
    for position, axis in zip(positions, axes, strict=True):
        for value in axis:
            check_leaves(replace_leaves(filt, [position], [value]))
    widest = replace_leaves(filt, positions, [axis.max(axis=0) for axis in axes])
    filt = with_reach(widest)

    points: list[GridPoint] = []
    for index, size in enumerate(sizes):
        cast, plan, layout = prepare(filt, experiment, size, lag, analysis_times)
        job = Job(
            cast, plan, as_key(key), as_statistics(statistics), False, tuple(positions)
        )
        columns = [
            np.repeat(np.array(c, layout.dtype), count, axis=0)
            for c in zip(*grid, strict=True)
        ]

        def report(done: int, total: int, index: int = index) -> None:
            if progress is not None:
                progress(index * total + done, len(sizes) * total)

        numbers = np.tile(np.arange(count, dtype=np.uint32), len(grid))
        studies = job.run(layout, numbers, columns, batch_size, devices, report)
        studies = labelled(studies, experiment)
        for i, point in enumerate(grid):
            rows = slice(i * count, (i + 1) * count)
            points.append(
                GridPoint(size, point, jax.tree.map(lambda x, rows=rows: x[rows], studies))
            )
    return Sweep(tuple(leaf.name for leaf in leaves), axes, sizes, tuple(points))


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
            )
    return axes
