"""A compass search on whole studies (Kolda, Lewis and Torczon 2003), and the margin.

It needs no derivative, and sees what a window cannot: the start, and a rare divergence.
"""

import numpy as np

from .._studies.devices import Progress
from .descent import Path
from .studies import Studies


def search(
    studies: Studies,
    free: np.ndarray,
    directions: np.ndarray,
    most: int,
    progress: Progress | None = None,
) -> Path:
    """Step along each direction in turn, until neither neighbour differs by much."""
    policy = studies.objective.policy
    path = Path(free, [], [], [], directions.any(axis=0), False)
    spacings, settled = np.full(len(directions), policy.spacing), ~directions.any(axis=1)
    while not settled.all() and len(path.points) < most:
        means = studies.means(free)
        path.points.append(free)
        path.losses.append(np.median(means) if len(means) else np.nan)
        path.skipped.append(False)
        if progress is not None:
            progress(len(path.points), most)
        for i in np.flatnonzero(~settled):
            points = free + spacings[i] * np.outer([1, -1], directions[i])
            studies.at(*points)
            gaps = [studies.difference(point, free) for point in points]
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
    studies: Studies, free: np.ndarray, safer: np.ndarray, share: float
) -> np.ndarray:
    """Go along `safer`, by one unit at most, until the median error is `share` too high.

    The best inflation lies next to values at which the filter diverges too seldom for a
    small study to show it. Where observations are few, too much makes it overflow.
    """
    if not (share and safer.any()):
        return free
    spacing = studies.objective.policy.spacing
    step, end, before = spacing * safer, free, 0.0
    # What the search has given up already, to avoid divergence, counts towards the share.
    share += min(np.median(studies.gaps(free - step, free).mean(axis=1)), 0)
    for _ in range(int(1 / spacing) * (share > 0)):
        cost = np.median(studies.gaps(end + step, free).mean(axis=1))
        if len(studies.means(end + step)) < len(studies.means(free)):
            break
        if cost > share:
            return end + step * (share - before) / (cost - before)
        end, before = end + step, cost
    return end
