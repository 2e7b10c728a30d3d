"""Judge a tuning by its held-out scores, and say in words what happened."""

import numpy as np

from .course import Course
from .descent import Descent
from .lanes import Objective, Scores
from .result import HeldOut


def no_worse(after: Scores, before: Scores, allowance: float) -> bool:
    """Whether fewer realizations fail, or as many and the loss is within the allowance."""
    sound_after, sound_before = np.isfinite(after.loss), np.isfinite(before.loss)
    if sound_after.sum() != sound_before.sum():
        return bool(sound_after.sum() > sound_before.sum())
    both = sound_after & sound_before
    return bool(both.any() and np.mean(after.loss[both] - before.loss[both]) <= allowance)


def summarize(scores: Scores, threshold: float | None) -> HeldOut:
    """The scores over realizations. Only a twin has a threshold of divergence."""

    def mean(values: np.ndarray) -> float:
        return float(values.mean()) if values.size else float("nan")

    sound = np.isfinite(scores.loss)
    kept = sound if threshold is None else sound & (scores.error <= threshold)
    error = None if threshold is None else mean(scores.error[kept])
    return HeldOut(mean(scores.loss[sound]), error, float(1 - kept.mean()))


def judged_on(objective: Objective, course: Course, is_twin: bool) -> str:
    """What the scores were measured on."""
    first, stop = course.held_out
    rows = f"cycles {first} to {stop - 1}"
    if is_twin:
        return f"Held out: {objective.lanes} fresh realizations, {rows}."
    note = f"Judged on {rows} of the record, with a fresh key."
    if first >= course.stop:
        return note
    if stop < objective.plan.cycles:
        return f"{note} They were tuned on too, since the rest had nothing to score."
    return f"{note} They were tuned on too; the holdout option keeps some back."


def events(descent: Descent, idle: list[str]) -> list[str]:
    """What went wrong on the way. The loss never responded to the `idle` leaves."""
    notes = []
    if raised := descent.rescues.count(1):
        notes.append(
            f"The filter was lost at first, so inflation was raised {_times(raised)}."
        )
    if lowered := descent.rescues.count(-1):
        notes.append(f"The filter overflowed, so inflation was lowered {_times(lowered)}.")
    if descent.unfinished:
        notes.append(
            "The steps ran out while the values were moving: tune again from here."
        )
    if skipped := descent.skipped.sum():
        steps = "step" if skipped == 1 else "steps"
        notes.append(f"Skipped {skipped} {steps} that had no finite gradient.")
    if idle and descent.informed.any():
        notes.append(f"The loss never responded to {', '.join(idle)}.")
    return notes


def outcome(descent: Descent, after: HeldOut, improved: bool, lower: bool) -> list[str]:
    """Why the result is not simply better, if it is not."""
    notes = []
    if not descent.informed.any():
        notes.append("No step gave a usable gradient, so the starting filter is returned.")
    elif not improved:
        notes.append(
            "Tuning made the held-out loss worse, so the starting filter is returned."
        )
    elif not lower:
        notes.append(
            "The loss rose only by the margin that keeps the filter from diverging."
        )
    if after.diverged >= 0.5:
        notes.append(
            "Many realizations still diverge, so do not trust these values. Try another "
            "start, more members, or localization."
        )
    return notes


def _times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count} times")
