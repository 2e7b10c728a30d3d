"""Finish on a record with the exact gradient, which windows cut short.

That removes the windows' bias and the descent's noise. On chaos the exact gradient
misleads, and the line search soon gives up.
"""

import numpy as np
from jaxtyping import PRNGKeyArray

from . import lanes as compiled
from .course import Course
from .descent import Descent
from .lanes import Objective

_MOST_PARAMETERS = 32
_MOST_PASSES = 40
_MOST_ROWS = 10_000  # past this, so many passes would take too long
_REACH = 2.0  # in unconstrained units: what the record hardly informs must not run off


def polish(
    objective: Objective, course: Course, descent: Descent, key: PRNGKeyArray
) -> Descent:
    """The descent, with its end moved to the least loss over all the rows that it saw."""
    from scipy.optimize import minimize

    start, one_pass = descent.free, objective.lanes * course.stop
    if course.whole or len(start) > _MOST_PARAMETERS or course.stop > _MOST_ROWS:
        return descent
    lanes = compiled.start(objective, start, key)
    tried: list[tuple[float, np.ndarray]] = []

    def total_loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        free, rows = free.astype(start.dtype), course.stop - course.first
        _, scores, gradients = compiled.differentiate(
            objective, free, lanes, 0, course.first, course.stop
        )
        loss = rows * float(scores.loss.mean())
        if not (np.isfinite(loss) and np.isfinite(gradients).all()):
            tried.append((np.inf, free))
            return tried[0][0] + rows, np.zeros(len(free))
        tried.append((loss, free))
        return loss, rows * gradients.mean(axis=0, dtype=float)

    reach = _REACH * descent.informed
    minimize(
        total_loss,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(start - reach, start + reach, strict=True)),
        options={"maxfun": _MOST_PASSES, "maxls": 6, "maxcor": 20, "ftol": 1e-6},
    )
    _, best = min(tried, key=lambda pair: pair[0])
    return descent._replace(free=best, cycles=descent.cycles + len(tried) * one_pass)
