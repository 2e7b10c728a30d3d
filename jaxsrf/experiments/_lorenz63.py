"""The standard twin experiment on Lorenz-63."""

from typing import Any

import numpy as np
from jax.typing import DTypeLike

from .. import models
from .._inputs.arrays import MOST_CYCLES, as_count
from ..models._ode import ODEModel
from ._draws import Gaussian
from ._twin import Twin

_STEP = 0.01


def lorenz63(
    cycles: int = 1000,
    *,
    burn_in: int | None = None,
    steps: int = 25,
    R: Any = 2.0,
    observe: Any = None,
    dtype: DTypeLike | None = None,
) -> Twin:
    """Lorenz-63 as DAPPER tabulates it (Raanes et al.): all observed with R = 2I.

    The truth and the members start from N((1.509, −1.531, 25.46), 2I). A rotated ETKF
    with 10 members and inflation 1.02 scores 0.60. A realization has diverged if its
    error exceeds 4, about half that of the climatological mean.

    Args:
        cycles: the number of analyses, including the burn-in.
        burn_in: 64 cycles by default (16 time units), or a fifth of a shorter run.
        steps: the number of RK4 steps of 0.01 between observations.
        R: the observations' error variances.
        observe: what is observed; everything by default.
        dtype: float32, or by default the widest float.
    """
    cycles = as_count(cycles, "cycles", 1, MOST_CYCLES)
    return Twin(
        ODEModel(models.lorenz63(), steps=steps),
        Gaussian([1.509, -1.531, 25.46], 2**0.5, dtype),
        _STEP * steps * np.arange(1, cycles + 1),
        R,
        observe,
        t0=0.0,
        burn_in=min(64, cycles // 5) if burn_in is None else burn_in,
        divergence_threshold=4.0,
    )
