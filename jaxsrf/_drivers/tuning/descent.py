"""The optax loop, in epochs. After each, a study says whether it gained anything."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._base.compiling import compiled
from ..batches import Progress, over_devices
from .objective import Trials
from .windows import GradientWindows, differentiate


class Descent(NamedTuple):
    """Where the parameters ended, and each step on the way."""

    end: np.ndarray
    points: list[np.ndarray]
    losses: list[float]
    skipped: list[bool]
    #: Which parameters the loss ever responded to.
    informed: np.ndarray
    #: Whether the steps ran out while the loss was still falling.
    unfinished: bool


def descend(
    windows: GradientWindows,
    trials: Trials,
    free: np.ndarray,
    optimizer: Any,
    steps: int | None,
    window: int | None,
    is_record: bool,
    progress: Progress,
) -> Descent:
    """Minimize the loss from `free`.

    An epoch's result is the mean of its second half. If that is no better than the best
    so far, Adam's learning rate falls, and the window doubles or draws back from chaos.
    """
    policy, stop = windows.objective.policy, windows.rows.stop
    length, longest = window or policy.first_window, window or policy.longest_window
    length, longest = min(length, stop), min(longest, stop)
    least = round(policy.epoch * (1 + math.log2(len(free))))
    rate, own = policy.learning_rate, optimizer is None
    if optimizer is None:
        optimizer = _adam(least)
    else:
        rate, least = 1.0, max(least, policy.slow_epoch)
    dtype = windows.objective.coordinates.units.dtype
    state = optimizer.init(free.astype(dtype))
    path = Descent(free, [], [], [], np.zeros(len(free), bool), False)
    idle = 0  # epochs since the last gain

    for _ in range(steps or policy.most_epochs):
        # Each half of an epoch reads the whole of a record.
        count = max(least, 2 * math.ceil(stop / length) * is_record)
        count = min(count, steps - len(path.points)) if steps else count
        state = optimizer.init(free.astype(dtype)) if own else state
        planned = len(path.points) + count * max(policy.patience - idle, 1)
        for _ in range(count):
            losses, gradients = windows.next(free, length)
            path.points.append(free)
            path.losses.append(np.median(losses) if len(losses) else np.nan)
            moved = np.full_like(free, np.nan)
            if len(gradients):
                gradient = robust_mean(gradients, np.finfo(dtype).max)
                arrays = (x.astype(dtype) for x in (gradient, losses.mean(), free))
                update, learnt = _update(
                    optimizer, state, *arrays, windows.objective.mesh, *windows.last
                )
                moved = free + rate * np.asarray(update)
                path.informed[gradient != 0] = True
            path.skipped.append(not np.isfinite(moved).all())
            free, state = (free, state) if path.skipped[-1] else (moved, learnt)
            progress(len(path.points), steps or planned)

        mean = np.mean([*path.points[len(path.points) - (count - 1) // 2 :], free], axis=0)
        mean = np.where(path.informed, mean, path.end)
        gap = trials.difference(mean, path.end, grow=False)
        gained = gap.high < 0 and abs(mean - path.end).max() > policy.resolution
        # If the loss rose significantly, lower the learning rate, but do not stop.
        overshot = own and gap.low > policy.tolerance and rate > policy.resolution
        idle = 0 if gained else idle + (not overshot)
        # A record has one exact answer, which only the longest window can give.
        rests = idle >= policy.patience and not (is_record and length < longest)
        falling = gained or (gap.mean < -policy.tolerance and not rests)
        # A tie goes to the later point only if a falling rate has made it the steadier.
        worse = (gap.low if own else gap.mean) > 0
        worse |= len(trials.means(mean)) < len(trials.means(path.end))
        path = path._replace(end=path.end if worse else mean, unfinished=falling)
        if rests or len(path.points) == steps or not path.informed.any():
            break
        if gained:
            continue
        free, rate = (path.end, rate * policy.decay) if own else (free, rate)
        if window is None:
            length, before = min(2 * length, longest), length
            while length > 1 and windows.growth(free, length) > policy.growth:
                length = longest = length // 2
            if length < before:  # chaos was to blame, and not the rate
                idle, rate = 0, policy.learning_rate if own else rate
    return path


@functools.cache
def _adam(epoch: int) -> Any:
    """Its momentum spans a quarter of an epoch, and its memory of the scale a half."""
    import optax  # slow to import

    return optax.adam(1.0, b1=max(1 - 4 / epoch, 0), b2=max(1 - 2 / epoch, 0), eps=1e-30)


def robust_mean(gradients: np.ndarray, largest: float) -> np.ndarray:
    """The mean of gradients that are each cut to the median length."""
    lengths = np.hypot.reduce(gradients, axis=1, initial=0)
    limit = min(np.median(lengths), math.sqrt(largest) / 2)  # Adam squares it
    shares = np.divide(limit, lengths, np.ones_like(lengths), where=lengths > limit)
    return np.mean(gradients * shares[:, None], axis=0)


@compiled
def _update(
    optimizer: Any, state: Any, gradient: Any, value: Any, free: Any, *where: Any
) -> Any:
    """One step, with all that an optimizer with a line search asks for."""
    import optax

    mesh, window, items = where

    def value_fn(at: Array) -> Array:
        fixed = lax.stop_gradient(at)
        loss, slopes, _ = over_devices(
            differentiate, mesh, window._replace(free=fixed), items
        )
        slope = jnp.nanmean(slopes, axis=0)
        return (jnp.nanmean(loss) + jnp.sum(slope * (at - fixed))) / window.length

    return optax.with_extra_args_support(optimizer).update(
        gradient, state, free, value=value, grad=gradient, value_fn=value_fn
    )


# A compass search on whole studies (Kolda, Lewis and Torczon 2003), and the margin.
#
# It needs no derivative, and sees what a window cannot: the start, and a rare divergence.


def search(
    trials: Trials,
    free: np.ndarray,
    directions: np.ndarray,
    most: int,
    progress: Progress | None = None,
) -> Descent:
    """Step along each direction in turn, until neither neighbour differs by much."""
    policy = trials.objective.policy
    path = Descent(free, [], [], [], directions.any(axis=0), False)
    spacings, settled = np.full(len(directions), policy.spacing), ~directions.any(axis=1)
    while not settled.all() and len(path.points) < most:
        means = trials.means(free)
        path.points.append(free)
        path.losses.append(np.median(means) if len(means) else np.nan)
        path.skipped.append(False)
        if progress is not None:
            progress(len(path.points), most)
        for i in np.flatnonzero(~settled):
            points = free + spacings[i] * np.outer([1, -1], directions[i])
            trials.at(*points)
            gaps = [trials.difference(point, free) for point in points]
            best = int(gaps[1].mean < gaps[0].mean)
            if gaps[best].mean < -policy.tolerance * spacings[i]:
                # A second step the same way is a sign that the rest is far.
                onward = (
                    len(path.points) > 1
                    and (points[best] - free) @ (free - path.points[-2]) > 0
                )
                free, settled = points[best], ~directions.any(axis=1)
                spacings[i] *= 1 + onward
            elif spacings[i] > policy.spacing or (
                min(gap.low for gap in gaps) > policy.tolerance
                and spacings[i] > policy.resolution
            ):
                spacings[i] /= 2
            else:
                settled[i] = True
    return path._replace(end=free, unfinished=not settled.all())


def with_margin(
    trials: Trials, free: np.ndarray, safer: np.ndarray, share: float
) -> np.ndarray:
    """Go along `safer`, by one unit at most, until the median error is `share` too high.

    The best inflation lies next to values at which the filter diverges too seldom for a
    small study to show it. Where observations are few, too much makes it overflow.
    """
    if not (share and safer.any()):
        return free
    spacing = trials.objective.policy.spacing
    step, end, before = spacing * safer, free, 0.0
    # What the search has given up already, to avoid divergence, counts towards the share.
    share += min(np.median(trials.gaps(free - step, free).mean(axis=1)), 0)
    for _ in range(int(1 / spacing) * (share > 0)):
        cost = np.median(trials.gaps(end + step, free).mean(axis=1))
        if len(trials.means(end + step)) < len(trials.means(free)):
            break
        if cost > share:
            return end + step * (share - before) / (cost - before)
        end, before = end + step, cost
    return end
