"""The standard twin experiment on Lorenz-96."""

from typing import Any

import numpy as np
from jax.typing import DTypeLike

from .. import models
from .._inputs.arrays import MOST_CYCLES, as_count
from ..models._ode import ODEModel
from ._base import usual_burn_in
from ._draws import Gaussian, SpunUp
from ._twin import Twin

_STEP = 0.05
_SPIN_UP = 400  # steps: twenty time units, some thirty e-foldings of the first noise


def lorenz96(
    cycles: int = 2000,
    *,
    burn_in: int | None = None,
    size: int = 40,
    forcing: float = 8.0,
    steps: int = 1,
    R: Any = 1.0,
    observe: Any = None,
    climatological: bool = False,
    dtype: DTypeLike | None = None,
) -> Twin:
    """Lorenz-96 as in Sakov and Oke (2008): 40 variables, all observed with R = I.

    A tuned ETKF with 24 members scores 0.18, and the climatological mean 3.6. A
    realization has diverged if its error exceeds 1.

    Args:
        cycles: the number of analyses, including the burn-in.
        burn_in: 400 cycles by default, or a fifth of a shorter run.
        size: the number of variables.
        forcing: the truth's forcing.
        steps: the number of RK4 steps of 0.05 between observations.
        R: the observations' error variances.
        observe: what is observed; everything by default.
        climatological: draw the truth and the members from a long free run, as the paper
            does. By default they start close together, from N(e₁, 0.001 I), as in the
            scores that DAPPER tabulates; small ensembles then need not find the truth.
        dtype: float32, or by default the widest float.
    """
    cycles = as_count(cycles, "cycles", 1, MOST_CYCLES)
    model = ODEModel(models.lorenz96(forcing), steps=steps)
    start = Gaussian(np.eye(1, as_count(size, "size", 4))[0], 0.001**0.5, dtype)
    spun_up = SpunUp(start, ODEModel(model.term, steps=1), _STEP, _SPIN_UP)
    return Twin(
        model,
        spun_up if climatological else start,
        _STEP * steps * np.arange(1, cycles + 1),
        R,
        observe,
        t0=0.0,
        burn_in=usual_burn_in(cycles) if burn_in is None else burn_in,
        divergence_threshold=1.0,
    )
