"""Whole runs of fresh realizations, in pairs, by the program that gave the gradients."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..study import estimate_of
from .descent import Budget
from .training import Training, paired, unit_of

_BLOCKS = 8  # of a record: enough for a t test, and long enough to be independent
_FRESH = 2**31  # the number of the first realization that no descent meets
_FEWEST, _MOST = 4, 64  # pairs
_SURE = 0.98
_CLEAR = 0.01  # a share of the error
_EDGE_PAIRS = 48  # enough that a divergence of one in twenty is seldom missed
_MOST_BATCHES, _MOST_RAISES = 6, 10


class Pairs(NamedTuple):
    """Two filters on the same realizations. The arrays start with `(pairs, 2)`.

    Attributes:
        loss: the mean per cycle in each block of time, which is NaN after a failure.
        unit: what doubling the error would add to that.
    """

    loss: np.ndarray
    rmse: np.ndarray
    diverged: np.ndarray
    unit: np.ndarray

    @property
    def gaps(self) -> np.ndarray:
        """The second's loss less the first's, as a share of the error.

        A failure counts as the worst of any, or as twice the error.
        """
        unit = np.median(self.unit)
        known = self.loss[np.isfinite(self.loss)]
        worst = max(known.max(), np.median(known) + unit) if known.size else 0
        loss = np.where(np.isfinite(self.loss), self.loss, worst)
        return np.asarray((loss[:, 1] - loss[:, 0]) / unit)

    @np.errstate(all="ignore")
    def confidence(self, is_record: bool) -> float:
        """That the second has the lower loss. A record's realizations share its noise."""
        from scipy.special import stdtr  # slow to import

        samples = self.gaps.mean(axis=0 if is_record else 1)
        mean, error, *_ = estimate_of(samples)
        return float(stdtr(len(samples) - 1, -mean / error))


def _joined(*parts: Pairs) -> Pairs:
    return Pairs(*map(np.concatenate, zip(*parts, strict=True)))


class Judge:
    """Runs pairs, on realizations that it never repeats, while the budget lasts."""

    def __init__(self, training: Training, budget: Budget) -> None:
        self._training, self._budget = training, budget
        self._numbers: Iterator[int] = itertools.count(_FRESH, training.lanes)
        #: How many it has run, over all realizations.
        self.cycles = 0

    def run(self, first: np.ndarray, second: np.ndarray, rows: range) -> Pairs | None:
        """One batch, scored on these cycles; or None if there is no time for it."""
        training = self._training
        if not self._budget.affords(rows.stop):
            return None
        batch, sums, units = training.start(), [], []
        numbers = batch.lanes.number + np.uint32(next(self._numbers))
        batch = paired(batch._replace(lanes=batch.lanes._replace(number=numbers)))
        points = np.resize([first, second], (training.lanes, len(first)))
        ends = np.unique(
            np.linspace(rows.start, rows.stop, _BLOCKS + 1).round().astype(int)
        )
        for end in ends:
            sums.append(np.zeros(training.lanes))
            while batch.row < end:
                length = min(
                    end - batch.row, training.window if training.mode == "reverse" else end
                )
                found, batch = training.run(
                    batch, points, length, rows.start, rows.stop > training.rows.stop
                )
                sums[-1] += found.loss
                units += [unit_of(found, length)] * bool(
                    batch.row > rows.start and np.nan_to_num(found.loss).any()
                )
        self.cycles += batch.cycles
        # Scaled so that the mean of the blocks is that of the cycles.
        loss = np.transpose(sums[1:]) * (len(ends) - 1) / len(rows)
        columns = loss, batch.lanes.totals[:, 0] / len(rows), found.has_diverged
        loss, rmse, diverged = (x.reshape(-1, 2, *x.shape[1:]) for x in columns)
        return Pairs(loss, rmse, diverged, np.array(units or [1.0]))

    def further(self, params: np.ndarray, step: np.ndarray) -> np.ndarray:
        """So many of these steps as clearly lower the loss of whole runs.

        A short window favours too little inflation and too wide a localization, since their
        harm builds up slowly.
        """
        for _ in range(_MOST_RAISES):
            gaps = np.zeros(0)
            while len(gaps) < _FEWEST:
                found = self.run(params, params + step, self._training.rows)
                if found is None:
                    return params
                if (gaps := np.append(gaps, found.gaps.mean(axis=1))).mean() >= -_CLEAR:
                    return params
            if gaps.mean() >= -estimate_of(gaps).standard_error:
                break
            params = params + step
        return params

    def off_the_edge(self, params: np.ndarray, step: np.ndarray) -> np.ndarray:
        """More of the guard, until no realization diverges or more is no help.

        The lowest error lies next to values at which filters diverge too seldom for any
        small study to show it.
        """
        rows, lower = self._training.rows, params - step
        batches = min(math.ceil(2 * _EDGE_PAIRS / self._training.lanes), _MOST_BATCHES)
        for raises in range(_MOST_RAISES):
            each = (self.run(lower, lower + step, rows) for _ in range(batches))
            if not (parts := list(filter(None, each))):
                break
            below, above = (found := _joined(*parts)).diverged.sum(axis=0)
            gaps = found.gaps.mean(axis=1)
            gap, cost = estimate_of(gaps), max(np.median(gaps), 2 * _CLEAR)
            if below and not above:
                return np.asarray(lower + step * (1 + _CLEAR / cost))
            allowed = gap.standard_error if above < below else 0
            is_no_help = above > below or gap.mean > allowed
            if not above or (raises and is_no_help):  # the first round tried no more
                break
            params = lower + step
            lower = lower + step * (1 if 4 * above > len(gaps) else 0.5)
        return params

    def compare(
        self, start: np.ndarray, end: np.ndarray, cycles: int
    ) -> tuple[Pairs | None, range]:
        """The last word, with more pairs while it is unsure, up to so many cycles."""
        training = self._training
        rows, cycles = range(training.rows.stop, training.job.cycles), cycles + self.cycles
        found = self.run(start, end, rows) if rows else None
        if found is None or not np.nan_to_num(found.loss, nan=1).any():  # none is observed
            found = self.run(start, end, rows := training.rows)
        while found and not training.is_record and len(found.loss) < _MOST:
            is_unsure = 1 - _SURE < found.confidence(False) < _SURE and self.cycles < cycles
            if not (is_unsure or len(found.loss) < _FEWEST) or not (
                more := self.run(start, end, rows)
            ):
                break
            found = _joined(found, more)
        return found, rows
