"""A twin experiment with many more variables than members: two-dimensional turbulence."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .. import models
from .._inputs.arrays import MOST_CYCLES, as_count
from ._draws import as_dtype
from ._twin import Twin

_INTERVAL = 0.2
_DEVIATION = 3.0  # of the vorticity, near that of the flow's climate
_LARGEST_EDDIES = 4  # the wavenumber at which the initial spectrum peaks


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
    A realization has diverged if its error exceeds 2. To localize in grid cells:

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
        _INTERVAL * np.arange(1, cycles + 1),
        R,
        (size * lines[:, None] + lines).ravel(),
        t0=0.0,
        burn_in=min(20, cycles // 3) if burn_in is None else burn_in,
        divergence_threshold=2.0,
    )
