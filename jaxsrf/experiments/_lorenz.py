"""The standard twin experiments on Lorenz's models."""

from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from .. import models
from .._base.inputs import MOST_CYCLES, as_count
from .._base.random import member_keys
from .._drivers.experiments import Twin
from ..models._ode import ODEModel
from ._draws import HONEST_SPREADS, Gaussian, SpunUp, usual_burn_in

_STEP_63, _STEP_96 = 0.01, 0.05
_SPIN_UP = 400  # steps: twenty time units, some thirty e-foldings of the first noise
_TWO_SCALE_INTERVAL = 0.05
_STEPS = 10  # of RK4 in each interval, which the fast ring needs
_TWO_SCALE_SPIN_UP = 100  # intervals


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
    error exceeds both three spreads and 4, about half the climatological mean's.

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
        _STEP_63 * steps * np.arange(1, cycles + 1),
        R,
        observe,
        t0=0.0,
        burn_in=min(64, cycles // 5) if burn_in is None else burn_in,
        divergence_threshold=4.0,
        divergence_spreads=HONEST_SPREADS,
    )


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
    realization has diverged if its error exceeds both 1 and three spreads.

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
    spun_up = SpunUp(start, ODEModel(model.term, steps=1), _STEP_96, _SPIN_UP)
    return Twin(
        model,
        spun_up if climatological else start,
        _STEP_96 * steps * np.arange(1, cycles + 1),
        R,
        observe,
        t0=0.0,
        burn_in=usual_burn_in(cycles) if burn_in is None else burn_in,
        divergence_threshold=1.0,
        divergence_spreads=HONEST_SPREADS,
    )


@final
class _SlowRing(eqx.Module):
    size: int = eqx.field(static=True)

    def __call__(self, truth: Array) -> Array:
        return truth[: self.size]


@final
class _AroundSlowRing(eqx.Module):
    error: Gaussian

    def __call__(self, key: PRNGKeyArray, truth: Array, members: int) -> Array:
        errors = jax.vmap(self.error)(member_keys(key, members))
        return truth[: len(self.error.mean)] + errors


def two_scale_lorenz96(
    cycles: int = 2000,
    *,
    burn_in: int | None = None,
    size: int = 36,
    fast: int = 10,
    forcing: float = 10.0,
    R: Any = 1.0,
    observe: Any = None,
    dtype: DTypeLike | None = None,
) -> Twin:
    """The two rings of Lorenz (1996), of which the filter holds only the slow one.

    `experiment.model` is the truth's. Give the filter a model of `size` variables, such
    as `ODEModel(models.lorenz96(10.0), steps=1)`. The slow ring is observed every 0.05
    time units. The truth starts on the attractor, and the members about it with unit
    variance. A realization has diverged if its error exceeds both 2 and three spreads.

    Args:
        cycles: the number of analyses, including the burn-in.
        burn_in: 400 cycles by default, or a fifth of a shorter run.
        size: the number of slow variables.
        fast: the number of fast variables for each.
        forcing: the truth's forcing.
        R: the observations' error variances.
        observe: what is observed of the slow ring; all of it by default.
        dtype: float32, or by default the widest float.
    """
    cycles, size = as_count(cycles, "cycles", 1, MOST_CYCLES), as_count(size, "size", 4)
    model = ODEModel(models.two_scale_lorenz96(forcing, fast=fast), steps=_STEPS)
    deviation = np.repeat([1.0, 0.1], [size, size * fast])
    start = Gaussian(np.zeros_like(deviation), deviation, dtype)
    return Twin(
        model,
        SpunUp(start, model, _TWO_SCALE_INTERVAL, _TWO_SCALE_SPIN_UP),
        _TWO_SCALE_INTERVAL * np.arange(1, cycles + 1),
        R,
        observe,
        t0=0.0,
        burn_in=usual_burn_in(cycles) if burn_in is None else burn_in,
        ensemble=_AroundSlowRing(Gaussian(np.zeros(size), 1.0, dtype)),
        divergence_threshold=2.0,
        divergence_spreads=HONEST_SPREADS,
        resolved=_SlowRing(size),
    )
