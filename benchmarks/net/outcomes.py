"""Judge the library's answer to each case: right, flagged, or wrong with no flag."""

import decimal
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .cases import Case, Shape, draw
from .exact import DIGITS
from .methods import METHODS, Answer

#: The error that is allowed, in posterior standard deviations, and for each unit of ρ.
FRACTION, PER_RESOLUTION = 0.01, 8
#: The most in any case, as where observations contradict the ensemble by so many of theirs.
MOST, CONTRADICTION = 0.25, 10


class Outcome(NamedTuple):
    """One case. Its error is NaN if the library flagged it."""

    method: str
    shape: Shape
    seed: int
    error: float
    allowed: float
    ratio: float  # the largest of the first members' variances over R

    @property
    def is_silent_error(self) -> bool:
        """Wrong, with no flag."""
        return self.error > self.allowed


def outcomes(name: str, shape: Shape, count: int, first: int = 0) -> Iterator[Outcome]:
    """So many seeded cases, through one compiled program."""
    method = METHODS[name]
    run = jax.jit(method.run)
    for seed in range(first, first + count):
        rng = np.random.default_rng([zlib.crc32(f"{name}{shape[:3]}".encode()), seed])
        case = draw(shape, rng, method.noisy)
        mean, spread = jax.device_get(run(case))
        error = allowed = np.nan
        if np.isfinite(mean).all():
            with decimal.localcontext(DIGITS):
                answer = method.answer(case)
            error, allowed = (
                _error(mean, spread, answer, shape),
                _allowed(case, answer, shape),
            )
        ratio = np.max(
            np.var(case.ensemble.astype(float) @ case.H.T, axis=0) / case.variances
        )
        yield Outcome(name, shape, seed, error, allowed, ratio)


def _error(
    mean: np.ndarray, spread: np.ndarray | None, answer: Answer, shape: Shape
) -> float:
    """The largest miss of a mean or a standard deviation, less what storing it may cost."""
    deviation = np.sqrt(np.maximum(answer.variance, 0))
    miss = abs(mean - answer.mean)
    if spread is not None:
        rounding = PER_RESOLUTION * np.finfo(shape.dtype).eps * answer.size
        miss = (
            np.maximum(miss, np.nan_to_num(abs(spread - deviation), nan=np.inf)) - rounding
        )
    return float(np.max(np.maximum(miss, 0) / np.maximum(deviation, 1e-200)))


def _allowed(case: Case, answer: Answer, shape: Shape) -> float:
    """ρ is the spacing of floats at a prediction's size, in its error's deviations."""
    spacing = np.finfo(shape.dtype).eps * (abs(case.H) @ answer.size)
    resolution = np.max(spacing / np.sqrt(case.variances))
    if answer.misfit > CONTRADICTION:
        return MOST
    return float(min(FRACTION + PER_RESOLUTION * resolution, MOST))
