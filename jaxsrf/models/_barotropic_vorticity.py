"""Forced two-dimensional turbulence on a torus."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs.arrays import as_count
from .._parameters.leaves import tunable
from .._parameters.ranges import Real, Variance
from ._spectral import AbstractSpectralModel, Rates, Spectrum


@final
class BarotropicVorticity(AbstractSpectralModel):
    forcing: Array = tunable(Real(scale=1.0))
    drag: Array = tunable(Variance())
    hyperviscosity: Array = tunable(Variance())
    wavenumber: int = eqx.field(static=True, kw_only=True)

    def _equation(self, y: Array) -> tuple[Rates, Callable[[Spectrum], Spectrum]]:
        shape = jnp.shape(y)
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] <= 3 * self.wavenumber:
            raise ValueError(
                f"The state has shape {shape}, but this model needs a square grid of more "
                f"than {3 * self.wavenumber} points a side, to resolve its forcing."
            )
        size = shape[0]
        ky = np.rint(np.fft.fftfreq(size, 1 / size)).astype(y.dtype)[:, None]
        kx = np.arange(size // 2 + 1, dtype=y.dtype)
        k2 = kx**2 + ky**2
        # Products of the longest two thirds of the waves alias only into the rest.
        kept = (3 * np.abs(ky) < size) & (3 * kx < size)
        inverse = kept / np.maximum(k2, 1)
        forced = (kx == 0) & (np.abs(ky) == self.wavenumber)
        source = self.forcing * (size**2 / 2) * forced

        def advection(zeta: Spectrum) -> Spectrum:
            # This form takes four transforms in place of five (Basdevant 1983).
            u = jnp.fft.irfft2(1j * ky * inverse * zeta, shape)
            v = jnp.fft.irfft2(-1j * kx * inverse * zeta, shape)
            normal, shear = jnp.fft.rfft2(v**2 - u**2), jnp.fft.rfft2(u * v)
            return kept * kx * ky * normal + kept * (kx**2 - ky**2) * shear + source

        return -self.drag - self.hyperviscosity * k2**2, advection


def barotropic_vorticity(
    forcing: Any = 2.0,
    drag: Any = 0.1,
    hyperviscosity: Any = 3e-6,
    *,
    wavenumber: int = 4,
    steps: int = 10,
) -> BarotropicVorticity:
    """A ready model, not a term, of the vorticity ζ[y, x] on a periodic square of side 2π.

        ∂ζ/∂t = −u·∇ζ + forcing cos(wavenumber y) − drag ζ − hyperviscosity ∇⁴ζ

    where u = (−∂ψ/∂y, ∂ψ/∂x) and ∇²ψ = ζ. It is pseudo-spectral and free of aliasing, and
    each forecast takes `steps` equal steps of ETDRK4. The defaults give turbulence that
    128 × 128 points resolve, with steps of up to 0.02.
    """
    return BarotropicVorticity(
        forcing,
        drag,
        hyperviscosity,
        wavenumber=as_count(wavenumber, "wavenumber"),
        steps=as_count(steps, "steps"),
    )
