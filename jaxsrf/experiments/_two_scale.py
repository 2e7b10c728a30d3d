"""A twin experiment with model error: the truth has scales that the filter lacks."""

from typing import Any, final

import equinox as eqx
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from .. import models
from .._inputs.arrays import MOST_CYCLES, as_count
from ..models._ode import ODEModel
from ._base import draw_members, usual_burn_in
from ._draws import Gaussian, SpunUp
from ._twin import Twin

_INTERVAL = 0.05
_STEPS = 10  # of RK4 in each interval, which the fast ring needs
_SPIN_UP = 100  # intervals


@final
class _SlowRing(eqx.Module):
    size: int = eqx.field(static=True)

    def __call__(self, truth: Array) -> Array:
        return truth[: self.size]


@final
class _AroundSlowRing(eqx.Module):
    error: Gaussian

    def __call__(self, key: PRNGKeyArray, truth: Array, members: int) -> Array:
        return truth[: len(self.error.mean)] + draw_members(self.error, key, members, None)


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
    variance. A realization has diverged if its error exceeds 2.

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
        SpunUp(start, model, _INTERVAL, _SPIN_UP),
        _INTERVAL * np.arange(1, cycles + 1),
        R,
        observe,
        t0=0.0,
        burn_in=usual_burn_in(cycles) if burn_in is None else burn_in,
        ensemble=_AroundSlowRing(Gaussian(np.zeros(size), 1.0, dtype)),
        divergence_threshold=2.0,
        resolved=_SlowRing(size),
    )
