"""The Kuramoto–Sivashinsky equation."""

from collections.abc import Callable
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs.arrays import as_count
from .._parameters.leaves import tunable
from .._parameters.ranges import Positive
from ._spectral import AbstractSpectralModel, Rates, Spectrum


@final
class KuramotoSivashinsky(AbstractSpectralModel):
    length: Array = tunable(Positive(scale=0.1))

    def _equation(self, y: Array) -> tuple[Rates, Callable[[Spectrum], Spectrum]]:
        if jnp.ndim(y) != 1 or len(y) < 4:
            raise ValueError(
                f"The state has shape {jnp.shape(y)}, but this model needs a ring of at "
                "least 4 points."
            )
        waves = np.arange(len(y) // 2 + 1, dtype=y.dtype)
        k = 2 * np.pi / self.length * waves
        # A real field's shortest wave has no first derivative on the grid.
        advection = -0.5j * jnp.where(2 * waves < len(y), k, 0)
        return (
            k**2 - k**4,
            lambda v: advection * jnp.fft.rfft(jnp.fft.irfft(v, len(y)) ** 2),
        )


def kuramoto_sivashinsky(
    length: Any = 32 * np.pi, *, steps: int = 2
) -> KuramotoSivashinsky:
    """A ready model, not a term, of equally spaced points on a ring of this `length`.

        ∂u/∂t = −u ∂u/∂x − ∂²u/∂x² − ∂⁴u/∂x⁴

    Each forecast takes `steps` equal steps of ETDRK4 (Kassam and Trefethen 2005). The
    standard set-up has 128 points and steps of 0.5, and so forecasts of one time unit.
    """
    return KuramotoSivashinsky(length, steps=as_count(steps, "steps"))
