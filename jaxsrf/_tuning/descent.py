"""The optax loop: gradients over short windows of realizations that carry on.

The exact gradient of a long chaotic run is huge and points nowhere, so each step
differentiates one window, and the next window starts from where that one ended.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from .._studies.devices import Progress
from .course import Course
from .decorrelation import decorrelate
from .lanes import Numbers, Objective, Scores
from .rescue import LOST_MISFIT, Rescue, tracking
from .windows import Windows

_FEW = 4  # parameters
_MOST_COUPLED = 32  # parameters: more have too few steps to show their correlations
_RECENT = 8  # steps over which the parameters are seen to travel or to rest
_AT_REST = 0.002
_STILL_MOVING = 0.3
_STEEPEST = 1e4  # times the loss: a steeper gradient is chaos, and its square may overflow
_HOPELESS = 8  # windows in a row in which every realization fails
_EXTENSION = 3  # times its planned steps, for a descent that is still travelling


class Pace(NamedTuple):
    """An optimizer, the steps planned for it, and the share of its rate left at the end."""

    optimizer: optax.GradientTransformation
    steps: int
    final_share: float


# A few noisy parameters need a quick response; many, or an exact loss, need momentum.
_QUICK = Pace(optax.adam(0.3, b1=0.5, b2=0.7), 32, 0.1)
_THOROUGH = Pace(optax.adam(0.3, b1=0.85, b2=0.95), 300, 0.01)
_COUPLED = _THOROUGH._replace(
    optimizer=optax.chain(
        optax.scale_by_rms(0.95, eps=1e-16, bias_correction=True),
        decorrelate(0.98),
        optax.ema(0.85),
        optax.scale(-0.3),
    )
)


class Descent(NamedTuple):
    """Where the parameters ended, and their way there."""

    free: np.ndarray
    #: Which parameters the loss ever responded to.
    informed: np.ndarray
    path: np.ndarray
    losses: np.ndarray
    skipped: np.ndarray
    #: The steps by which inflation was changed to get a filter that tracks: +1 or −1.
    rescues: list[int]
    cycles: int
    #: Whether the steps ran out while the parameters were still on their way.
    unfinished: bool


def robust_mean(gradients: np.ndarray) -> np.ndarray:
    """The mean of gradients that are each cut to the median length."""
    peak = np.abs(gradients).max(axis=1, keepdims=True)
    directions = gradients / np.where(peak > 0, peak, 1)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True) * peak
    limit = np.median(lengths)
    return np.mean(
        gradients * np.where(lengths > limit, limit / np.where(lengths > 0, lengths, 1), 1),
        axis=0,
    )


def _tamed(
    gradients: np.ndarray, scores: Scores, usable: np.ndarray
) -> tuple[np.ndarray, bool]:
    """One gradient, and whether it is too wild for the optimizer to remember.

    A grossly wrong start must not leave the optimizer deaf to later gradients.
    """
    damping = max(1.0, np.median(scores.misfit[usable]) / LOST_MISFIT)
    gradient = robust_mean(gradients[usable].astype(float)) / damping
    steepest = _STEEPEST * (1 + np.median(abs(scores.loss[usable])))
    return np.clip(gradient, -steepest, steepest), bool(abs(gradient).max() > steepest)


@eqx.filter_jit
def _update(
    optimizer: optax.GradientTransformation, gradient: Numbers, state: Any, free: Numbers
) -> Any:
    try:
        return optimizer.update(gradient, state, free)
    except TypeError as error:
        raise TypeError(
            "optimizer must step from the gradient alone, as optax.adam does. For one with "
            "a line search, such as optax.lbfgs, write a loop over srf.parameters."
        ) from error


def _pace(
    size: int,
    course: Course,
    optimizer: optax.GradientTransformation | None,
    steps: int | None,
) -> Pace:
    pace = _COUPLED if _FEW < size <= _MOST_COUPLED else _THOROUGH
    pace = _QUICK if size <= _FEW and not course.whole else pace
    pace = pace._replace(steps=steps or max(pace.steps, course.least_steps))
    return pace if optimizer is None else Pace(optimizer, pace.steps, 1.0)


def descend(
    objective: Objective,
    course: Course,
    free: np.ndarray,
    key: PRNGKeyArray,
    optimizer: optax.GradientTransformation | None,
    steps: int | None,
    fit_reach: Callable[[Objective, np.ndarray], Objective],
    progress: Progress | None,
) -> Descent:
    """Minimise the loss from `free`."""
    pace = _pace(len(free), course, optimizer, steps)
    rescue = Rescue(objective.coordinates.safer)
    windows, state = Windows(objective, course, key), pace.optimizer.init(free)
    informed, last_sound = np.zeros(len(free), bool), free
    path: list[np.ndarray] = []
    losses, skipped, clock, share = [], [], 0, 1.0

    while clock < pace.steps and len(path) < (steps or _EXTENSION * pace.steps):
        windows.objective = fit_reach(windows.objective, free)
        scores, gradients = windows.next(free)
        good = tracking(scores)
        usable = good & np.isfinite(gradients).all(axis=1)
        informed |= (gradients[usable] != 0).any(axis=0)
        path.append(free)
        losses.append(np.median(scores.loss[good]) if good.any() else np.nan)
        skipped.append(not usable.any())

        early = clock < pace.steps / 4
        if early and (rescued := rescue.step(scores, free, informed)) is not None:
            free = last_sound = rescued
            windows.restart()
            continue
        if usable.any():
            gradient, is_wild = _tamed(gradients, scores, usable)
            update, learnt = _update(
                pace.optimizer, gradient.astype(free.dtype), state, free
            )
            state = state if is_wild else learnt
            moved = free + share * np.asarray(update)
            skipped[-1] = not np.isfinite(moved).all()
            last_sound, free = free, free if skipped[-1] else moved
        elif not good.any():
            free = (free + last_sound) / 2
            windows.restart()

        recent = np.array([*path[-_RECENT:], free])
        travelling = _travelling(recent)
        if not travelling:
            share *= (pace.final_share / share) ** (1 / (pace.steps - clock))
        clock += steps is not None or not travelling
        if progress is not None:
            progress(clock, pace.steps)
        tried = len(path) - len(rescue.directions)
        hopeless = tried >= _HOPELESS and np.isnan(losses[-_HOPELESS:]).all()
        at_rest = _at_rest(recent) and not any(skipped[-_RECENT:])
        if hopeless or (at_rest and tried >= course.least_steps):
            break

    if progress is not None:
        progress(pace.steps, pace.steps)
    # The mean of the last iterates has less of the gradients' noise than any one of them.
    tail = [*path[len(path) - min(clock // 4, _RECENT if course.whole else clock) :], free]
    return Descent(
        np.mean(tail, axis=0),
        informed,
        np.array(path),
        np.array(losses),
        np.array(skipped),
        rescue.directions,
        windows.cycles,
        _travelling(np.array([*path[-_RECENT:], free]), _STILL_MOVING),
    )


def _at_rest(recent: np.ndarray) -> bool:
    return len(recent) > _RECENT and bool(np.ptp(recent, axis=0).max() < _AT_REST)


def _travelling(recent: np.ndarray, least: float = 0.0) -> bool:
    """Whether the last steps all went one way. The rate then waits to decay."""
    length = np.linalg.norm(np.diff(recent, axis=0), axis=1).sum()
    return len(recent) > _RECENT // 2 and bool(
        np.linalg.norm(recent[-1] - recent[0]) > max(0.9 * length, least)
    )
