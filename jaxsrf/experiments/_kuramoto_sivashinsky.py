"""The standard twin experiment on the Kuramoto–Sivashinsky equation."""

from typing import Any

import numpy as np
from jax.typing import DTypeLike

from .. import models
from .._inputs.arrays import MOST_CYCLES, as_count
from ._base import usual_burn_in
from ._draws import Gaussian, as_dtype
from ._twin import Twin

_POINTS, _STEP = 128, 0.5
_SPIN_UP = 300  # steps, by which the first smooth wave has broken up into chaos


def kuramoto_sivashinsky(
    cycles: int = 2000,
    *,
    burn_in: int | None = None,
    steps: int = 2,
    R: Any = 1.0,
    observe: Any = None,
    dtype: DTypeLike | None = None,
) -> Twin:
    """Kuramoto–Sivashinsky as DAPPER tabulates it: 128 points, all observed with R = I.

    The ring has length 32π. The truth and the members start with variance 0.001 about
    the field that cos(x/16)(1 + sin(x/16)) becomes at t = 150 (Kassam and Trefethen
    2005). A rotated ETKF with 20 members and inflation 1.03 scores 0.115. A realization
    has diverged if its error exceeds 1.

    Args:
        cycles: the number of analyses, including the burn-in.
        burn_in: 400 cycles by default, or a fifth of a shorter run.
        steps: the number of ETDRK4 steps of 0.5 between observations.
        R: the observations' error variances.
        observe: what is observed; everything by default.
        dtype: float32, or by default the widest float.
    """
    cycles = as_count(cycles, "cycles", 1, MOST_CYCLES)
    model = models.kuramoto_sivashinsky(steps=steps)
    angle = 2 * np.pi / _POINTS * np.arange(1, _POINTS + 1)
    wave = (np.cos(angle) * (1 + np.sin(angle))).astype(as_dtype(dtype))
    start = models.kuramoto_sivashinsky(steps=_SPIN_UP)(wave, 0.0, _STEP * _SPIN_UP)
    return Twin(
        model,
        Gaussian(start, 0.001**0.5, dtype),
        _STEP * steps * np.arange(1, cycles + 1),
        R,
        observe,
        t0=0.0,
        burn_in=usual_burn_in(cycles) if burn_in is None else burn_in,
        divergence_threshold=1.0,
    )
