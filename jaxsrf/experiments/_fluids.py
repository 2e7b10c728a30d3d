"""Twin experiments on partial differential equations."""

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .. import models
from .._base.ensembles import anomalies
from .._base.inputs import MOST_CYCLES, as_count
from .._base.linalg.products import dot
from .._base.random import member_keys
from .._drivers.experiments import Twin
from ._draws import HONEST_SPREADS, Gaussian, as_dtype, usual_burn_in

_CELLS, _WAVES, _INTERVAL, _SCORED = 1000, 26, 5, 21
_OBSERVED = 124, 374, 624, 874  # the paper counts from 1
_POINTS, _STEP = 128, 0.5
_SPIN_UP = 300  # steps, by which the first smooth wave has broken up into chaos
_FLOW_INTERVAL = 0.2
_DEVIATION = 3.0  # of the vorticity, near that of the flow's climate
_LARGEST_EDDIES = 4  # the wavenumber at which the initial spectrum peaks


def _advect(state: Array, t0: Any, t1: Any, key: PRNGKeyArray | None = None) -> Array:
    return jnp.roll(state, jnp.round(t1 - t0).astype(jnp.int32))


def _sample(key: PRNGKeyArray, dtype: DTypeLike) -> Float[Array, " cells"]:
    """Σ aₖ sin(2πki/1000 + φₖ), over its standard deviation."""
    # Drawn in float32 whatever the dtype, so that both precisions meet one field.
    amplitude, turn = jax.random.uniform(key, (2, _WAVES), jnp.float32).astype(dtype)
    phase = 2 * math.pi * turn
    angles = 2 * math.pi / _CELLS * np.outer(np.arange(_WAVES), np.arange(1, _CELLS + 1))
    waves = np.concatenate([np.sin(angles), np.cos(angles)]).astype(dtype)
    weights = jnp.concatenate([amplitude * jnp.cos(phase), amplitude * jnp.sin(phase)])
    field = dot(weights, jnp.asarray(waves))
    return field / field.std()


@final
class _Truth(eqx.Module):
    climatology: Float[Array, " cells"]

    def __call__(self, key: PRNGKeyArray) -> Array:
        return self.climatology + _sample(key, self.climatology.dtype)


@final
class _Members(eqx.Module):
    climatology: Float[Array, " cells"]

    def __call__(self, key: PRNGKeyArray, truth: Array, members: int) -> Array:
        draw = jax.vmap(lambda key: _sample(key, self.climatology.dtype))
        return self.climatology + anomalies(draw(member_keys(key, members)))


def linear_advection(
    cycles: int = 201, *, burn_in: int | None = None, dtype: DTypeLike | None = None
) -> Twin:
    """A periodic field of 1,000 cells that moves one cell a step (Sakov and Oke 2008).

    Four cells are observed at t = 1, 6, 11, ... with variance 0.01. Every field is a sum
    of waves that span 51 dimensions, so the ETKF's error falls from 0.9 with 10 members
    to 0.03 with 60. The truth is the climatology plus a random field, and the members
    are centred on the climatology. That is one fixed field: the model is linear, so no
    filter's error depends on it.

    Args:
        cycles: the number of analyses, including the burn-in.
        burn_in: by default all but the last 21 cycles, which are t = 901 to 1001.
        dtype: float32, or by default the widest float.
    """
    cycles = as_count(cycles, "cycles", 1, MOST_CYCLES)
    climatology = _sample(jax.random.key(0), as_dtype(dtype))
    return Twin(
        _advect,
        _Truth(climatology),
        1.0 + _INTERVAL * np.arange(cycles),
        0.01,
        np.array(_OBSERVED),
        burn_in=max(cycles - _SCORED, 0) if burn_in is None else burn_in,
        ensemble=_Members(climatology),
    )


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
    has diverged if its error exceeds both 1 and three spreads.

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
        divergence_spreads=HONEST_SPREADS,
    )


@final
class _RandomEddies(eqx.Module):
    """White noise, filtered to these amplitudes in the layout of `rfft2`."""

    amplitudes: Float[np.ndarray, "size half"]

    def __call__(self, key: PRNGKeyArray) -> Array:
        shape = (len(self.amplitudes),) * 2
        noise = jax.random.normal(key, shape, jnp.float32).astype(self.amplitudes.dtype)
        return jnp.fft.irfft2(self.amplitudes * jnp.fft.rfft2(noise), shape)


def barotropic_flow(
    cycles: int = 60,
    *,
    burn_in: int | None = None,
    size: int = 128,
    spacing: int = 8,
    R: Any = 0.25,
    dtype: DTypeLike | None = None,
) -> Twin:
    """Turbulence from `models.barotropic_vorticity`, observed on a coarser grid.

    The vorticity is observed every 0.2 time units. The truth and the members start as
    independent random eddies, so the filter must find the truth before it can track it.
    A realization has diverged if its error exceeds both 2 and three spreads.
    To localize in grid cells:

        cells = np.indices((size, size)).reshape(2, -1).T
        srf.Localization(cells, cells[experiment.observe], 12.0, srf.Periodic(size))

    Args:
        cycles: the number of analyses, including the burn-in.
        burn_in: 20 cycles by default, or a third of a shorter run.
        size: the number of points along each side.
        spacing: the number of cells from one observation to the next, along both axes.
        R: the observations' error variances.
        dtype: float32, or by default the widest float.
    """
    cycles, size = as_count(cycles, "cycles", 1, MOST_CYCLES), as_count(size, "size", 16)
    lines = np.arange(0, size, as_count(spacing, "spacing"))
    waves = np.fft.fftfreq(size, 1 / size)
    k = np.hypot(waves[:, None], waves) / _LARGEST_EDDIES
    amplitudes = k * np.exp(-(k**2) / 2)
    amplitudes *= _DEVIATION / np.sqrt(np.mean(amplitudes**2))
    # A finer grid needs shorter steps, and a coarser one more damping at its last waves.
    model = models.barotropic_vorticity(
        hyperviscosity=3e-6 * (128 / size) ** 4, steps=-(-10 * size // 128)
    )
    return Twin(
        model,
        _RandomEddies(amplitudes[:, : size // 2 + 1].astype(as_dtype(dtype))),
        _FLOW_INTERVAL * np.arange(1, cycles + 1),
        R,
        (size * lines[:, None] + lines).ravel(),
        t0=0.0,
        burn_in=min(20, cycles // 3) if burn_in is None else burn_in,
        divergence_threshold=2.0,
        divergence_spreads=HONEST_SPREADS,
    )
