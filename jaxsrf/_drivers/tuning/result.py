"""The result of tuning, judged by a paired study of what tuning never saw."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float

from ..._base.descriptions import Result, Table, format_cell
from ..._filters.filter import AbstractFilter
from ..study import estimate_of
from .judging import Pairs


class History(NamedTuple):
    """Each step of the descent.

    Attributes:
        loss: the mean over realizations of the loss on that step's window.
        values: each tuned leaf in natural units, by its path, if it has up to 256 entries.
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
        before: the held-out scores of the starting filter, or NaN if there was no time.
        after: the held-out scores at `values`.
        history: each step of the descent.
        cycles: how many filter cycles it all took, over all realizations.
        notes: what the scores were measured on, and anything that went wrong.
        confidence: how sure it is that the held-out loss fell, from 0 to 1, by a paired t
            test over realizations or, for a `Record`, over stretches of time.
        method: "gradient", or "search" if there was no gradient.
        ended: why the descent ended: "settled", or for want of "steps" or "seconds", or
            "interrupted".
        is_held_out: False if a short record was scored on the times that it was tuned on.
            The confidence is then NaN.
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
    ended: str = "settled"
    is_held_out: bool = True

    def standard_errors(self) -> dict[str, np.ndarray]:
        """Each tuned leaf's standard error in natural units, from the likelihood's Hessian.

        It needs a true likelihood at its peak: a `Record`, the default loss, and no
        localization or quality control. The Hessian runs through the whole record, so on
        a chaotic model keep that short. It is taken at the peak, before any margin.
        """
        return self._standard_errors()

    def summary(self) -> dict[str, Any]:
        """Its values and its evidence, as the command prints them in JSON."""
        names = "improved", "start", "values", "notes", "confidence", "method", "ended"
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
            if np.isnan(self.before.diverged):
                break
            if name == "diverged":
                rows.append([name, *(f"{share:.0%}" for share in scores)])
            elif scores[0] is not None:
                kind = "held-out" if self.is_held_out else "training"
                rows.append([f"{kind} {name}", *map(format_cell, scores)])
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


def held_out(found: Pairs | None, side: int, has_truth: bool) -> HeldOut:
    """The scores of the first filter of the pairs, or the second."""
    if found is None:
        return HeldOut(math.nan, math.nan if has_truth else None, math.nan)
    loss, diverged = found.loss[:, side].mean(axis=1), found.diverged[:, side]
    rmse = float(estimate_of(found.rmse[~diverged, side]).mean) if has_truth else None
    return HeldOut(
        float(estimate_of(loss[np.isfinite(loss)]).mean), rmse, float(diverged.mean())
    )


def is_better(found: Pairs, allowance: float) -> bool:
    """Whether the second filter diverges less, or else has the lower loss."""
    lost = estimate_of(np.diff(found.diverged.astype(float))[:, 0])
    is_better = lost.high < 0 or (found.gaps.mean() <= allowance and not lost.low > 0)
    return bool(is_better and np.isfinite(found.loss[:, 1]).all(axis=1).any())
