"""The one result for any set of studies: a sweep, a benchmark or a comparison."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, final

import numpy as np
from jaxtyping import Bool, Float

from .._base.descriptions import Result, Table, format_cell
from .._base.inputs import warn
from .study import Estimate, Study, estimate_of

_Z_95 = 1.959964
#: Starts the name of a swept leaf of the experiment.
OF_EXPERIMENT = "experiment."


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """One study, and its labels.

    Attributes:
        filter: its name, or None in a sweep of one filter; and so is `experiment`.
        members: the ensemble size, or None for a filter with no members.
        study: every realization's scores.
        names: the path of each swept leaf.
        values: the value of each.
        on_edge: those of `names` whose value is the least or the greatest that was tried.
        tuned: the value of each tuned leaf, by its path. It is empty if none was tuned.
        improved: as in `Tuned`, or None. If it is False, those are the starting values.
    """

    filter: str | None
    experiment: str | None
    members: int | None
    study: Study = dataclasses.field(repr=False)
    names: tuple[str, ...] = ()
    values: tuple[Any, ...] = ()
    on_edge: tuple[str, ...] = ()
    tuned: dict[str, Any] = dataclasses.field(default_factory=dict)
    improved: bool | None = None

    @property
    def setting(self) -> dict[str, Any]:
        """The value of each swept leaf, by its path."""
        return dict(zip(self.names, self.values, strict=True))

    @property
    def share_diverged(self) -> float:
        """Of its realizations."""
        return float(self.study.diverged.mean())

    def estimate(self, score: str | None = None) -> Estimate:
        """The study's estimate of a score that is one number."""
        result = self.study.estimate(score)
        if shape := np.shape(result.mean):
            raise ValueError(f"score {score!r} has shape {shape}, but must be a scalar.")
        return result

    def summary(self) -> dict[str, Any]:
        """Its labels, and the summary of its study."""
        names = "filter", "experiment", "members", "setting", "on_edge", "tuned", "improved"
        return self.study.summary() | {name: getattr(self, name) for name in names}


class Difference(NamedTuple):
    """One study less the baseline, over the realizations where neither diverged."""

    estimate: Estimate
    pairs: int


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Studies(Result):
    """Studies on the same realizations, labelled by filter, experiment, size and parameter.

    As in a `Study`, every mean leaves out the realizations that diverged, and every table
    and figure gives their share.

    Attributes:
        cells: by filter, ensemble size, the filter's parameters, and then experiment.
        baseline: after `compare`, the filter that the others are compared with.
        score: the one that is printed and compared, if it is not each study's main one.
    """

    cells: tuple[Cell, ...]
    baseline: str | None = None
    score: str | None = None
    #: Gives these cells the next realizations.
    _rerun: Callable[[Sequence[Cell], int | None], "Studies"] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rerun": None}  # which holds users' functions

    @functools.cached_property
    def axes(self) -> dict[str, list[Any]]:
        """The labels along "filter" and "experiment", if named, "members" and each leaf."""
        axes: dict[str, dict[Any, Any]] = {"filter": {}, "experiment": {}, "members": {}}
        for cell in self.cells:
            for name, label in _labels(cell).items():
                axes.setdefault(name, {}).setdefault(_hashable(label), label)
        axes["members"] = axes["members"] or {0: 0}
        return {name: list(labels.values()) for name, labels in axes.items() if labels}

    @property
    def names(self) -> tuple[str, ...]:
        """The path of each swept leaf."""
        return tuple(dict.fromkeys(name for cell in self.cells for name in cell.names))

    def on_grid(self, of_cell: Callable[[Cell], Any]) -> np.ndarray:
        """An array along the `axes`, with NaN where no cell ran or `of_cell` gives None.

        A filter with no members stands at every size, and likewise along others' leaves.
        """
        found = {cell: x for cell in self.cells if (x := of_cell(cell)) is not None}
        own = np.max([np.shape(x) for x in found.values()], axis=0).astype(int)
        places = {
            k: {_hashable(x): i for i, x in enumerate(v)} for k, v in self.axes.items()
        }
        grid = np.full((*map(len, places.values()), *own), np.nan)
        for cell, values in found.items():
            labels = _labels(cell)
            index = [
                place[_hashable(labels[name])] if name in labels else slice(None)
                for name, place in places.items()
            ]
            grid[(*index, *map(slice, np.shape(values)))] = values
        return grid

    def samples(self, name: str | None = None) -> Float[np.ndarray, "*axes realizations"]:
        """A score of every realization, along the `axes`."""
        return self.on_grid(lambda cell: cell.study.samples(name))

    @property
    def rmse(self) -> Float[np.ndarray, "*axes realizations"]:
        """The error of every realization."""
        return self.samples("rmse")

    @property
    def diverged(self) -> Bool[np.ndarray, "*axes realizations"]:
        """Whether each realization diverged."""
        return np.asarray(self.on_grid(lambda cell: cell.study.diverged) == 1)

    def _matching(self, **wanted: Any) -> list[Cell]:
        cells = list(self.cells)
        for name, label in wanted.items():
            known = list(dict.fromkeys(getattr(cell, name) for cell in cells))
            if (
                label is not None
                and label not in known
                and (name, known) != ("members", [None])
            ):
                raise ValueError(f"{name} is {label!r}, but must be one of {known}.")
            cells = [x for x in cells if label is None or getattr(x, name) in (label, None)]
        return cells

    def cell(
        self,
        filter: str | None = None,
        experiment: str | None = None,
        members: int | None = None,
    ) -> Cell:
        """The one cell with these labels. Those that do not vary may be left out."""
        first, *others = self._matching(
            filter=filter, experiment=experiment, members=members
        )
        if others:
            varied = {k: x for k, x in Studies((first, *others)).axes.items() if len(x) > 1}
            raise ValueError(
                f"These labels leave {1 + len(others)} cells, which ran with {varied}. "
                "Give more labels, or take best() or one of cells."
            )
        return first

    def study(
        self,
        filter: str | None = None,
        experiment: str | None = None,
        members: int | None = None,
    ) -> Study:
        """The study of that `cell`."""
        return self.cell(filter, experiment, members).study

    def best(
        self,
        members: int | None = None,
        *,
        filter: str | None = None,
        experiment: str | None = None,
        max_diverged: float = 0.0,
    ) -> Cell:
        """Among those with these labels, the cell of least error or greatest likelihood.

        A cell cannot win if a share of more than `max_diverged` diverged. It warns if the
        winner is `on_edge`. The choice flatters the winner's score: see `rescored`.
        """
        cells = self._matching(filter=filter, experiment=experiment, members=members)
        if len(set(map(_problem, cells))) > 1:
            raise ValueError(
                "The experiment varies, so its easiest setting would win. Name it, or "
                "choose within each setting by best_of_each()."
            )
        winner = _best(cells, max_diverged)
        if winner.share_diverged > max_diverged or winner.share_diverged == 1:
            raise ValueError(
                f"At every point at least {winner.share_diverged:.0%} of the realizations "
                f"diverged, but max_diverged is {max_diverged}."
            )
        if winner.on_edge:
            warn(_note_on_best(winner))
        return winner

    def best_of_each(self, *, max_diverged: float = 0.0) -> Self:
        """The best cell of each filter at each size, on each experiment.

        If over `max_diverged` diverged in every cell, it is that in which fewest did.
        """
        cells = tuple(_best(rivals, max_diverged) for rivals in self._rivals())
        return dataclasses.replace(self, cells=cells)

    def _rivals(self) -> list[list[Cell]]:
        groups: dict[Any, list[Cell]] = {}
        for cell in self.cells:
            groups.setdefault((cell.filter, cell.members, _problem(cell)), []).append(cell)
        return list(groups.values())

    def rescored(self, realizations: int | None = None) -> "Studies":
        """The same cells on the next realizations, which no choice has seen.

        There are as many as before by default. It reuses the compiled programs.
        """
        if self._rerun is None:
            raise ValueError(
                "rescored needs the filters, which only sweep and benchmark keep. Run "
                "monte_carlo with another key."
            )
        return self._rerun(self.cells, realizations)

    def gaps(self, filter: str) -> Float[np.ndarray, " pairs"]:
        """After `compare`: a filter's score less the baseline's, where neither diverged."""
        if self.baseline is None:
            raise ValueError(
                "Differences need a baseline. Pass the studies to srf.compare."
            )
        own, base = self.study(filter), self.study(self.baseline)
        both = ~(own.diverged | base.diverged)
        return np.asarray(own.samples(self.score)[both] - base.samples(self.score)[both])

    @functools.cached_property
    def differences(self) -> dict[str, Difference]:
        """For each filter but the baseline, the estimate and the number of its `gaps`."""
        names = [str(cell.filter) for cell in self.cells]
        gaps = {name: self.gaps(name) for name in names if name != self.baseline}
        return {name: Difference(estimate_of(x), len(x)) for name, x in gaps.items()}

    def realizations_for(self, precision: float) -> dict[str, int | None]:
        """How many realizations bring each 95% interval within ±`precision`.

        It allows for the pairs that divergence takes, and is None without two pairs.
        """
        if not precision > 0:
            raise ValueError(f"precision must be positive, but is {precision}.")
        count = len(self.cells[0].study.diverged)
        return {
            name: max(
                2, math.ceil(count * (_Z_95 * result.standard_error / precision) ** 2)
            )
            if pairs > 1
            else None
            for name, (result, pairs) in self.differences.items()
        }

    def summary(self) -> dict[str, Any]:
        """Each cell's labels and scores, as the command prints them in JSON."""
        found: dict[str, Any] = {"cells": [cell.summary() for cell in self.cells]}
        if self.baseline is not None:
            pairs = self.differences.items()
            differences = {
                name: x.estimate._asdict() | {"pairs": x.pairs} for name, x in pairs
            }
            found |= {
                "baseline": self.baseline,
                "score": self.score,
                "differences": differences,
            }
        return found

    def latex(self, score: str | None = None) -> str:
        """The table as a LaTeX `tabular`, for the `booktabs` package."""
        return self.table(score).latex()

    def table(self, score: str | None = None) -> Table:
        """What it prints, for any score: a column for each experiment."""
        score, names = score or self.score, [x for x in self.axes if x != "experiment"]
        scores = " or ".join({score or cell.study.main_score: None for cell in self.cells})
        columns = self.axes.get("experiment", [None])
        rows: dict[tuple[Any, ...], list[str]] = {}
        for cell in self.cells:
            labels = _labels(cell)
            blank = [shown_label(labels.get(x, "")) for x in names] + [""] * len(columns)
            row = rows.setdefault(tuple(_hashable(labels.get(x)) for x in names), blank)
            row[len(names) + columns.index(cell.experiment)] = _text(cell, score)
        header = [*names, *(scores if name is None else name for name in columns)]
        notes = ["± is half of the 95% interval."]
        if any(cell.share_diverged for cell in self.cells):
            notes.append(
                "In brackets is the share that diverged, which the means leave out."
            )
        if any(cell.improved is False for cell in self.cells):
            notes.append("* Tuning found nothing better than the given values.")
        for rivals in self._rivals():
            winner = _best(rivals, 0)
            if (
                winner.on_edge or (len(rivals) > 1 and not winner.share_diverged)
            ) and winner.share_diverged < 1:
                notes.append(_note_on_best(winner))
        if self.baseline is not None and score == self.score:
            header += [f"less {self.baseline}", "95% interval", "pairs"]
            notes.append(
                "A difference uses the realizations where neither filter diverged."
            )
            for row in rows.values():
                x = self.differences.get(row[0])
                row += (
                    [format_cell(x[0].mean), x[0].interval(), str(x[1])] if x else [""] * 3
                )
        count = len(self.cells[0].study.diverged)
        tuned = ", after tuning" if any(cell.tuned for cell in self.cells) else ""
        title = f"Mean {scores} of {count} realizations{tuned}"
        return Table(title, header, list(rows.values()), notes)


def _labels(cell: Cell) -> dict[str, Any]:
    own = {"filter": cell.filter, "experiment": cell.experiment, "members": cell.members}
    return {name: x for name, x in own.items() if x is not None} | cell.setting


def _hashable(label: Any) -> Any:
    return (label.shape, label.tobytes()) if np.ndim(label) else label


def _problem(cell: Cell) -> tuple[Any, ...]:
    """The labels of its experiment."""
    swept = (x for name, x in cell.setting.items() if name.startswith(OF_EXPERIMENT))
    return cell.experiment, *map(_hashable, swept)


def _best(cells: list[Cell], max_diverged: float) -> Cell:
    def rank(cell: Cell) -> tuple[float, float]:
        mean = cell.estimate().mean * (1 if cell.study.main_score == "rmse" else -1)
        return max(cell.share_diverged, max_diverged), np.nan_to_num(mean, nan=np.inf)

    return min(cells, key=rank)


def _note_on_best(cell: Cell) -> str:
    words = [("of", cell.filter), ("on", cell.experiment), ("at size", cell.members)]
    whose = "".join(f" {word} {label}" for word, label in words if label is not None)
    setting = ", ".join(f"{name} {shown_label(x)}" for name, x in cell.setting.items())
    note = f"The best{whose} has {setting}."
    if cell.on_edge:
        note += (
            f" That is on the grid's edge, so try {' and '.join(cell.on_edge)} beyond it."
        )
    return note


def shown_label(label: Any) -> str:
    """A name, a size or a leaf's value, as text."""
    if isinstance(label, str | int):
        return str(label)
    return f"mean {np.mean(label):.4g}" if np.ndim(label) else f"{label:g}"


def _text(cell: Cell, score: str | None) -> str:
    """The mean, to the digits that its interval earns, and any divergence."""
    mean, _, _, high = cell.estimate(score)
    text, lost = "n/a" if np.isnan(mean) else f"{mean:#.4g}", cell.share_diverged
    if (half := high - mean) > 1e-6 * abs(mean):
        digits = max(1 - int(np.floor(np.log10(half))), 0)
        text = f"{mean:.{digits}f} ± {half:.{digits}f}"
    text += "*" * (cell.improved is False)
    return f"{text} ({100 * lost:.3g}%)" if lost else text


def compare(
    studies: Mapping[str, Study],
    *,
    baseline: str | None = None,
    score: str | None = None,
    check_experiment: bool = True,
) -> Studies:
    """Compare studies that were run with one key on one experiment.

    `baseline` is the first study by default. `score` is any scalar score: by default the
    error, or for a `Record` the log-likelihood. Experiments may differ in their first
    members and their threshold; any other difference needs `check_experiment=False`.
    """
    given = list(studies.values()) if isinstance(studies, Mapping) else []
    if len(given) < 2 or not all(isinstance(study, Study) for study in given):
        raise ValueError(
            "studies must be a dictionary of at least two results of monte_carlo, such as "
            '{"ETKF": study, "DEnKF": other}.'
        )
    baseline = next(iter(studies)) if baseline is None else baseline
    if baseline not in studies:
        raise ValueError(f"baseline is {baseline!r}, but the studies are {list(studies)}.")
    base = studies[baseline]
    for name, study in studies.items():
        if not np.array_equal(study.seeds, base.seeds):
            raise ValueError(
                f"{name!r} and {baseline!r} ran different realizations, so they cannot be "
                "paired. Run both with the same key and number of realizations."
            )
        # Digests from files of older versions are of another kind, and shorter.
        own, other = study.experiment or "", base.experiment or ""
        if check_experiment and len(own) == len(other) and own != other:
            raise ValueError(
                f"{name!r} and {baseline!r} ran on different experiments, so they cannot "
                "be paired. If the two share their truths, pass check_experiment=False."
            )
    cells = tuple(Cell(str(name), None, x.members, x) for name, x in studies.items())
    for cell in cells:
        cell.estimate(score or base.main_score)  # which checks the score
    return Studies(cells, str(baseline), score or base.main_score)
