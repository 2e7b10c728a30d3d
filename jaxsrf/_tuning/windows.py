"""The stretches of an experiment that tuning learns from, one after another."""

import numpy as np
from jaxtyping import PRNGKeyArray

from .._random.keys import fold
from . import lanes as compiled
from .course import Course
from .lanes import Objective, Scores
from .rescue import tracking


class Windows:
    """Carries realizations from window to window, and starts afresh after the last."""

    def __init__(self, objective: Objective, course: Course, key: PRNGKeyArray) -> None:
        self.objective, self.course, self.key = objective, course, key
        self.row, self.draws, self.cycles = course.stop, 0, 0

    def _next_key(self) -> PRNGKeyArray:
        self.draws += 1
        return fold(self.key, self.draws)

    def restart(self) -> None:
        """Let the next window be the first of fresh realizations."""
        self.row = self.course.stop

    def next(self, free: np.ndarray) -> tuple[Scores, np.ndarray]:
        """Each realization's scores and gradient over the next window that is no gap."""
        for _ in range(self.course.windows):
            scores, gradients = self._advance(free)
            if scores.nll.any() or gradients.any():
                break
        return scores, gradients

    def _advance(self, free: np.ndarray) -> tuple[Scores, np.ndarray]:
        objective, course = self.objective, self.course
        if self.row + course.window > course.stop:
            self.lanes, self.row = compiled.start(objective, free, self._next_key()), 0
            if course.first and not course.whole:
                self.row = course.first
                self.cycles += course.first * objective.lanes
                self.lanes, _ = compiled.advance(
                    objective, free, self.lanes, 0, 0, self.row
                )
        first = max(self.row, course.first)
        self.lanes, scores, gradients = compiled.differentiate(
            objective, free, self.lanes, self.row, first, course.window
        )
        self.row += course.window
        self.cycles += course.window * objective.lanes
        good = tracking(scores)
        if good.any() and not course.whole:
            # A lost filter seldom finds its way back, and would mislead every later step.
            source = np.where(
                good, np.arange(len(good)), np.resize(np.flatnonzero(good), len(good))
            )
            self.lanes = compiled.replace_lost(
                self.lanes, source, self._next_key(), objective.mesh
            )
        return scores, gradients
