"""The linear advection experiment of Sakov and Oke (2008)."""

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._inputs.arrays import MOST_CYCLES, as_count
from .._linalg.products import dot
from .._random.keys import member_keys
from .._states.ensembles import anomalies
from ._draws import as_dtype
from ._twin import Twin

_CELLS, _WAVES, _INTERVAL, _SCORED = 1000, 26, 5, 21
_OBSERVED = 124, 374, 624, 874  # the paper counts from 1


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
