"""Judge a tuning by a paired study of what it never saw, and say what happened."""

from collections.abc import Iterator

import numpy as np

from .. import losses
from .._studies.study import estimate
from .descent import Path
from .result import HeldOut
from .studies import Studies

_BLOCKS = 8  # of a record: enough for a t test, and long enough to be independent


@np.errstate(all="ignore")
def validate(
    fresh: Studies, start: np.ndarray, end: np.ndarray, allowance: float
) -> tuple[bool, float]:
    """Whether it moved and lowered the divergence or the loss, and how surely the loss."""
    from scipy.special import stdtr  # slow to import

    gap = fresh.difference(end, start)
    (before, after), gaps = fresh.at(start, end), fresh.gaps(end, start)
    lost = estimate(after.diverged.astype(float) - before.diverged)
    better = lost.high < 0 or (gap.mean <= allowance and not lost.low > 0)
    moved = abs(end - start).max() > fresh.objective.policy.resolution
    samples = gaps.mean(axis=1)
    if after.rmse is None:  # the realizations of a record share its noise
        blocks = np.array_split(gaps.mean(axis=0)[fresh.scored], _BLOCKS)
        samples = np.array([block.mean() for block in blocks if len(block)])
    mean, error, *_ = estimate(samples)
    confidence = float(stdtr(len(samples) - 1, -mean / error))
    return bool(moved and better and len(fresh.means(end))), confidence


def held_out(fresh: Studies, point: np.ndarray) -> HeldOut:
    """The scores of one point."""
    (study,), rmse = fresh.at(point), None
    if study.rmse is not None:
        errors = fresh.series(point, "rmse")[~study.diverged][:, fresh.scored]
        rmse = float(estimate(errors.mean(axis=1)).mean)
    loss = float(estimate(fresh.means(point)).mean)
    return HeldOut(loss, rmse, float(study.diverged.mean()))


def notes_on(
    training: Studies, fresh: Studies, path: Path, best: np.ndarray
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
        gain = estimate((1 - other.rmse / rmse)[~(lost | other.diverged)])
        if (
            gain.low > training.objective.policy.tolerance
            and other.diverged.sum() <= lost.sum()
        ):
            yield (
                "The best loss is not the best RMSE, which other values lower by "
                f"{gain.mean:.0%} or more. To tune for that, pass loss=srf.losses.rmse."
            )
            return
