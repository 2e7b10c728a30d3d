"""Step back from the cliff, past which a filter diverges.

The best inflation lies next to values that lose the truth, and a short window cannot see
that risk. So longer trials climb a ladder of larger factors, find the best rung, and go
on up until the extra inflation has cost the share of error that the user can spare. Where
observations are few there is a second cliff, above which the members overflow.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from . import lanes as compiled
from .course import Course
from .lanes import Objective, Scores
from .rescue import LOST_MISFIT

_RUNG = 0.3  # a third more excess over 1
_RUNGS = 7
_LOST_GAP = 1.2  # one realization's misfit beside the best, over a whole trial


class Margin(NamedTuple):
    """The parameters with their margin, what that adds to the loss, and its cycles."""

    free: np.ndarray
    cost: float
    cycles: int


def add_margin(
    objective: Objective,
    course: Course,
    free: np.ndarray,
    safer: np.ndarray,
    share: float,
    key: PRNGKeyArray,
) -> Margin:
    """Move `free` along `safer` until the error is about `share` above its least."""
    if not safer.any():
        return Margin(free, 0.0, 0)

    def at(height: float) -> np.ndarray:
        return (free + _RUNG * height * safer).astype(free.dtype)

    lanes = compiled.start(objective, at(1), key)
    lanes, _ = compiled.advance(objective, at(1), lanes, 0, 0, course.first)
    trials: list[Scores] = []
    height, cost, fewest = 0.0, 0.0, objective.lanes // 2
    for rung in range(_RUNGS):
        rows = course.first, course.first, course.trial_stop
        trial = compiled.advance(objective, at(rung), lanes, *rows)[1]
        if _failures(trial) > fewest:
            height, cost = height / 2, cost / 2  # between the two cliffs
            break
        trials.append(trial)
        fewest = _failures(trial)
        height, cost = choose_height(trials, share)
        if height < rung:
            break
    cycles = course.first + (rung + 1) * (course.trial_stop - course.first)
    if fewest or not trials:
        lowered, count = _below_overflow(objective, course, free, safer, key)
        cycles += count * course.trial_stop
        if lowered is not None:
            return Margin(lowered, 0.0, cycles * objective.lanes)
    return Margin(at(height), cost, cycles * objective.lanes)


def _failures(trial: Scores) -> int:
    return int(np.sum(~np.isfinite(trial.loss)))


def _below_overflow(
    objective: Objective,
    course: Course,
    free: np.ndarray,
    safer: np.ndarray,
    key: PRNGKeyArray,
) -> tuple[np.ndarray | None, int]:
    """The first rung down at which no realization fails, if any, and the rungs tried."""
    for depth in range(1, _RUNGS + 1):
        step = np.minimum(_RUNG * depth * safer, np.maximum(free, 0))
        lowered = (free - step).astype(free.dtype)
        lanes = compiled.start(objective, lowered, key)
        _, trial = compiled.advance(objective, lowered, lanes, 0, 0, course.trial_stop)
        if not _failures(trial):
            return lowered, depth
    return None, _RUNGS


def choose_height(trials: list[Scores], share: float) -> tuple[float, float]:
    """The height on the rungs tried so far, and its loss above that of the best rung."""
    scores = Scores(*map(np.array, zip(*trials, strict=True)))
    misfit = np.where(np.isfinite(scores.loss), scores.misfit, np.inf)
    # A realization is lost at a rung if it does far better at a higher one.
    higher = np.minimum.accumulate(misfit[::-1])[::-1]
    lost = misfit > _LOST_GAP * np.maximum(higher, 1)
    lowest = int(np.flatnonzero(lost.any(axis=1)).max(initial=-1)) + 1
    worst = misfit[lowest:].max(axis=0)
    kept = np.isfinite(worst) & (worst <= LOST_MISFIT * max(1.0, worst.min()))
    if not kept.any():
        return len(trials) - 1, 0.0

    # The climb past a lost realization is part of the margin, so the best rung is judged
    # as if that one had scored as it does on the next.
    for rung in reversed(range(lowest)):
        for score in scores:
            score[rung] = np.where(lost[rung], score[rung + 1], score[rung])
    loss, nll, sensitivity = (
        x[:, kept].mean(axis=1) for x in (scores.loss, scores.nll, scores.sensitivity)
    )
    best = int(np.argmin(loss))
    allowed = nll[best] + share * sensitivity[best]
    height = float(len(trials) - 1)
    for rung in range(best + 1, len(trials)):
        if nll[rung] > allowed:
            height = rung - (nll[rung] - allowed) / (nll[rung] - nll[rung - 1])
            break
    height = max(height, lowest)
    return height, float(np.interp(height, np.arange(len(loss)), loss) - loss[best])
