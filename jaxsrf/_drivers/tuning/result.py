"""The result of tuning, judged by a paired study of what tuning never saw."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float

from ... import losses
from ..._base.descriptions import Result, Table, format_cell
from ..._filters.filter import AbstractFilter
from ..study import estimate_of
from .descent import Descent
from .objective import Trials

_BLOCKS = 8  # of a record: enough for a t test, and long enough to be independent


class History(NamedTuple):
    """Each step of the descent.

    Attributes:
        loss: the median over realizations of the loss on that step's window.
        values: each tuned leaf in natural units, by its path.
        skipped: whether the step was skipped, for want of a finite gradient.
    """

    loss: Float[np.ndarray, " steps"]
    values: dict[str, Float[np.ndarray, "steps ..."]]
    skipped: Bool[np.ndarray, " steps"]


class HeldOut(NamedTuple):
    """A filter's scores on what tuning never saw.

    Attributes:
        loss: the mean loss per cycle, over the realizations that stayed finite.
        rmse: for a `Twin`, the mean error of those that did not diverge.
        diverged: the share of realizations that diverged.
    """

    loss: float
    rmse: float | None
    diverged: float


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Tuned(Result):
    """A tuned filter, and the evidence for it.

    Attributes:
        filter: the tuned filter, or the starting one if tuning found nothing better.
        improved: whether the values moved, and fewer held-out realizations diverged or
            the loss fell. It may rise by the margin against divergence.
        start: each picked leaf's starting value, by its path.
        values: each picked leaf's value at the end of tuning, whether or not it was kept.
        before: the held-out scores of the starting filter.
        after: the held-out scores at `values`.
        history: each step of the descent, or of the search if there was no gradient.
        cycles: how many filter cycles it all took, over all realizations.
        notes: what the scores were measured on, and anything that went wrong.
        confidence: how sure it is that the held-out loss fell, from 0 to 1, by a paired t
            test over realizations or, for a `Record`, over stretches of time.
        method: "gradient", or "search" if there was no gradient.
    """

    filter: AbstractFilter
    improved: bool
    start: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    before: HeldOut
    after: HeldOut
    history: History
    cycles: int
    notes: tuple[str, ...]
    _standard_errors: Callable[[], dict[str, np.ndarray]]
    confidence: float = math.nan
    method: str = "gradient"

    def standard_errors(self) -> dict[str, np.ndarray]:
        """Each tuned leaf's standard error in natural units, from the likelihood's Hessian.

        It needs a true likelihood at its peak: a `Record`, the default loss, and no
        localization or quality control. The Hessian runs through the whole record, so on
        a chaotic model keep that short. It is taken at the peak, before any margin.
        """
        return self._standard_errors()

    def summary(self) -> dict[str, Any]:
        """Its values and its evidence, as the command prints them in JSON."""
        names = "improved", "start", "values", "notes", "confidence", "method"
        found = {name: getattr(self, name) for name in names}
        return found | {
            x: getattr(self, x)._asdict() for x in ("before", "after", "history")
        }

    def table(self) -> Table:
        rows = [
            [name, _shown(value), _shown(self.values[name])]
            for name, value in self.start.items()
        ]
        for name, *scores in zip(HeldOut._fields, self.before, self.after, strict=True):
            if name == "diverged":
                rows.append([name, *(f"{share:.0%}" for share in scores)])
            elif scores[0] is not None:
                rows.append([f"held-out {name}", *map(format_cell, scores)])
        title = f"Tuning in {len(self.history.loss)} steps and {self.cycles:,} cycles"
        sure = f"Confidence that the loss fell: {min(self.confidence, 0.999):.1%}."
        notes = [sure] * math.isfinite(self.confidence) + list(self.notes)
        return Table(title, ["quantity", "before", "after"], rows, notes)

    def __repr__(self) -> str:
        return str(self)


def _shown(value: np.ndarray) -> str:
    if value.size == 1:
        return f"{value.item():.5g}"
    return f"{value.size} in [{value.min():.4g}, {value.max():.4g}]"


@np.errstate(all="ignore")
def validate(
    fresh: Trials, start: np.ndarray, end: np.ndarray, allowance: float
) -> tuple[bool, float]:
    """Whether it moved and lowered the divergence or the loss, and how surely the loss."""
    from scipy.special import stdtr  # slow to import

    gap = fresh.difference(end, start)
    (before, after), gaps = fresh.at(start, end), fresh.gaps(end, start)
    lost = estimate_of(after.diverged.astype(float) - before.diverged)
    better = lost.high < 0 or (gap.mean <= allowance and not lost.low > 0)
    moved = abs(end - start).max() > fresh.objective.policy.resolution
    samples = gaps.mean(axis=1)
    if after.rmse is None:  # the realizations of a record share its noise
        blocks = np.array_split(gaps.mean(axis=0)[fresh.scored], _BLOCKS)
        samples = np.array([block.mean() for block in blocks if len(block)])
    mean, error, *_ = estimate_of(samples)
    confidence = float(stdtr(len(samples) - 1, -mean / error))
    return bool(moved and better and len(fresh.means(end))), confidence


def held_out(fresh: Trials, point: np.ndarray) -> HeldOut:
    """The scores of one point."""
    (study,), rmse = fresh.at(point), None
    if study.rmse is not None:
        errors = fresh.series(point, "rmse")[~study.diverged][:, fresh.scored]
        rmse = float(estimate_of(errors.mean(axis=1)).mean)
    loss = float(estimate_of(fresh.means(point)).mean)
    return HeldOut(loss, rmse, float(study.diverged.mean()))


def notes_on(
    training: Trials, fresh: Trials, path: Descent, best: np.ndarray
) -> Iterator[str]:
    """What it was judged on, and what went wrong on the way to the best loss."""
    (own,), cycles = training.at(best), f"cycles {fresh.rows[0]} to {fresh.rows[-1]}"
    if own.rmse is not None:
        yield f"Held out: {fresh.count} fresh realizations, {cycles}."
    elif fresh.rows != training.rows:
        yield f"Held out: {cycles} of the record."
    else:
        yield f"Judged on {cycles}, which were tuned on too: no observation was held out."
    if path.unfinished:
        yield "The steps ran out while the loss was falling: tune again from here."
    if skipped := sum(path.skipped):
        yield f"Skipped {skipped} step{'s' * (skipped > 1)} that had no finite gradient."
    if idle := training.objective.coordinates.names_without(path.informed):
        yield f"The loss never responded to {', '.join(idle)}."
    if own.rmse is None or training.objective.loss is losses.rmse:
        return
    for other in training.done.values():
        rmse, lost = (x[: len(other.diverged)] for x in (own.rmse, own.diverged))
        gain = estimate_of((1 - other.rmse / rmse)[~(lost | other.diverged)])
        if (
            gain.low > training.objective.policy.tolerance
            and other.diverged.sum() <= lost.sum()
        ):
            yield (
                "The best loss is not the best RMSE, which other values lower by "
                f"{gain.mean:.0%} or more. To tune for that, pass loss=srf.losses.rmse."
            )
            return
