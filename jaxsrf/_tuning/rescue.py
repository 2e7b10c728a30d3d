"""Find an inflation at which the filter tracks, where the gradient cannot.

With too little, a filter loses the truth. With too much, the members grow wherever
observations are few, until the model overflows.
"""

import numpy as np

from .lanes import Scores

LOST_MISFIT = 3.0  # a filter that tracks has a misfit near 1

_STEP = 0.7  # doubles or halves an inflation factor's excess over 1
_CEILING = 3.6  # a factor of 1.2: a filter that is lost there has another fault
_FLOOR = _STEP / 2


def tracking(scores: Scores) -> np.ndarray:
    """Which realizations are sound, and not lost beside the best of them."""
    sound = np.isfinite(scores.loss) & np.isfinite(scores.misfit)
    best = scores.misfit[sound].min(initial=np.inf)
    return sound & (scores.misfit <= LOST_MISFIT * max(1.0, best))


class Rescue:
    """Steps along `safer` while most realizations are lost, and back if most overflow."""

    def __init__(self, safer: np.ndarray) -> None:
        self.safer = safer
        self.directions: list[int] = []

    def step(
        self, scores: Scores, free: np.ndarray, informed: np.ndarray
    ) -> np.ndarray | None:
        """The parameters to try next, or None if it is the gradient's turn."""
        failed = ~np.isfinite(scores.misfit)
        if failed.mean() > 0.5:
            direction, room = -1, free > _FLOOR
        elif np.median(np.where(failed, np.inf, scores.misfit)) > LOST_MISFIT:
            # Never climb back to where the members overflowed.
            direction, room = 1, (free < _CEILING) & (-1 not in self.directions)
        else:
            return None
        step = direction * _STEP * self.safer * room * (informed | ~informed.any())
        if not step.any():
            return None
        self.directions.append(direction)
        return (free + step).astype(free.dtype)
