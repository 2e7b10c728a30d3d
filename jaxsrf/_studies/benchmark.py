"""The result of a benchmark: a study for each filter, experiment and ensemble size."""

import dataclasses
from typing import Any, NamedTuple, final

import numpy as np

from .._tables import Table, Tabular
from .study import Estimate, Study, estimate


class BenchmarkCell(NamedTuple):
    """One filter on one experiment.

    Attributes:
        filter: its name, as is `experiment`.
        members: the ensemble size, or None for a filter with no members.
        study: every realization's scores.
        tuned: the value of each tuned leaf, by its path. It is empty if none was tuned.
        improved: as in `Tuned`, or None. If it is False, those are the starting values.
    """

    filter: str
    experiment: str
    members: int | None
    study: Study
    tuned: dict[str, Any]
    improved: bool | None

    def estimate(self, score: str | None = None) -> Estimate:
        """A score's mean and 95% interval, over the realizations that stayed finite.

        Unlike a study's, it counts those past the divergence threshold, as all of
        climatology's are. The score is by default the error, or a `Record`'s likelihood.
        """
        samples = self.study._samples(score or self.study._main_score)
        finite = np.isfinite(samples).reshape(len(samples), -1).all(axis=1)
        return estimate(samples[finite & self.study.status.ok])


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Benchmark(Tabular):
    """Studies of several filters, all on the same realizations of each experiment.

    Attributes:
        cells: by filter, then by ensemble size, then by experiment.
    """

    cells: tuple[BenchmarkCell, ...]

    @property
    def experiments(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(dict.fromkeys(cell.experiment for cell in self.cells))

    @property
    def filters(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(dict.fromkeys(cell.filter for cell in self.cells))

    def cell(
        self, filter: str, experiment: str, members: int | None = None
    ) -> BenchmarkCell:
        """One cell. `members` is needed only if the filter ran at several sizes."""
        for kind, name, known in (
            ("filter", filter, self.filters),
            ("experiment", experiment, self.experiments),
        ):
            if name not in known:
                raise ValueError(f"{kind} is {name!r}, but must be one of {list(known)}.")
        own = [cell for cell in self.cells if cell[:2] == (filter, experiment)]
        found = [c for c in own if members is None or c.members in (None, members)]
        if len(found) != 1:
            sizes = [cell.members for cell in own]
            raise ValueError(f"members is {members}, but {filter!r} ran with {sizes}.")
        return found[0]

    def study(self, filter: str, experiment: str, members: int | None = None) -> Study:
        """The study of one cell, as for `compare`."""
        return self.cell(filter, experiment, members).study

    def latex(self, score: str | None = None) -> str:
        """The table as a LaTeX `tabular`, for the `booktabs` package."""
        return self._table(score).latex()

    def _table(self, score: str | None = None) -> Table:
        rows: dict[tuple[str, Any], list[str]] = {}
        for cell in self.cells:
            rows.setdefault((cell.filter, cell.members or ""), []).append(
                _text(cell, score)
            )
        scores = " or ".join({score or c.study._main_score: None for c in self.cells})
        notes = [
            "± is half of the 95% interval. Every realization that stayed finite counts."
        ]
        if any(cell.study.diverged.any() for cell in self.cells):
            notes.append("In brackets is the share that failed or passed the threshold.")
        if any(cell.improved is False for cell in self.cells):
            notes.append("* Tuning found nothing better than the given values.")
        tuned = ", after tuning" if any(cell.tuned for cell in self.cells) else ""
        return Table(
            f"Mean {scores} of {len(self.cells[0].study.diverged)} realizations{tuned}",
            ["filter", "members", *self.experiments],
            [[*labels, *cells] for labels, cells in rows.items()],
            notes,
        )


def _text(cell: BenchmarkCell, score: str | None) -> str:
    """The mean, to the digits that its interval earns, and any divergence."""
    mean, _, _, high = cell.estimate(score)
    if np.ndim(mean):
        raise ValueError(f"score {score!r} has shape {mean.shape}, but must be a scalar.")
    text, lost = "n/a" if np.isnan(mean) else f"{mean:#.4g}", cell.study.diverged.mean()
    if (half := high - mean) > 1e-6 * abs(mean):
        digits = max(1 - int(np.floor(np.log10(half))), 0)
        text = f"{mean:.{digits}f} ± {half:.{digits}f}"
    text += "*" * (cell.improved is False)
    return f"{text} ({100 * lost:.3g}%)" if lost else text
