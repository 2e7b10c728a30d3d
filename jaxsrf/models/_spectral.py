"""Models in Fourier space, stepped by exponential time differencing."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from .._base.inputs import as_count
from .._base.parameters import Checked, tunable
from .._base.ranges import Positive, Real, Variance
from ._base import AbstractSolvedModel

_SERIES_TERMS = 18  # of φ₃, which reach rounding error for |z| ≤ 1


Spectrum: TypeAlias = Complex[Array, "*modes"]
Rates: TypeAlias = Float[Array, "*modes"]


class AbstractSpectralModel(AbstractSolvedModel, Checked):
    """A periodic field whose spectrum v obeys v′ = Lv + N(v), with L real and diagonal.

    It takes `steps` equal steps of ETDRK4 (Cox and Matthews 2002) in each forecast, which
    treats the stiff L exactly. An `Augmented` state's constants replace fields by name.
    """

    steps: int = eqx.field(static=True, kw_only=True)
    args: None = eqx.field(default=None, static=True, kw_only=True)

    @abc.abstractmethod
    def _equation(self, y: Array) -> tuple[Rates, Callable[[Spectrum], Spectrum]]:
        """L and N for fields of this shape and dtype, in the layout of `rfftn`."""

    def _integrate(
        self, y0: Array, t0: Array, t1: Array, args: Any, key: PRNGKeyArray | None
    ) -> tuple[Array, Bool[Array, ""]]:
        L, N = self._with_constants(args)._equation(y0)
        h = ((t1 - t0) / self.steps).astype(y0.dtype)
        half, whole = jnp.exp(h * L / 2), jnp.exp(h * L)
        Q = h / 2 * phi_functions(h * L / 2)[0]
        phi1, phi2, phi3 = (h * phi for phi in phi_functions(h * L))
        weights = phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2

        def step(v: Spectrum, _: None) -> tuple[Spectrum, None]:
            Nv = N(v)
            a = half * v + Q * Nv
            Na = N(a)
            Nb = N(half * v + Q * Na)
            Nc = N(half * a + Q * (2 * Nb - Nv))
            change = weights[0] * Nv + weights[1] * (Na + Nb) + weights[2] * Nc
            return whole * v + change, None

        v = lax.scan(step, jnp.fft.rfftn(y0), length=self.steps)[0]
        return jnp.fft.irfftn(v, y0.shape), jnp.asarray(True)

    def _with_constants(self, args: Any) -> "AbstractSpectralModel":
        if args is None:
            return self
        names = [f.name for f in dataclasses.fields(self) if not f.kw_only]
        if not isinstance(args, dict) or set(args) - set(names):
            found = sorted(args) if isinstance(args, dict) else type(args).__name__
            raise ValueError(
                f"{type(self).__name__} takes a dictionary of constants from {names}, "
                f"but got {found}."
            )
        model: AbstractSpectralModel = eqx.tree_at(
            lambda m: [getattr(m, name) for name in args], self, list(args.values())
        )
        return model


def phi_functions(z: Rates) -> tuple[Rates, Rates, Rates]:
    """φ₁, φ₂ and φ₃, where φₖ(z) = Σ zʲ/(j + k)!, without cancellation near zero."""
    small = jnp.abs(z) < 1
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    series = [1 / math.factorial(j + 3) for j in reversed(range(_SERIES_TERMS))]
    near3 = jnp.polyval(np.array(series, z.dtype), near, unroll=_SERIES_TERMS)
    near2 = 1 / 2 + near * near3
    far1 = jnp.expm1(far) / far
    far2 = (far1 - 1) / far
    return (
        jnp.where(small, 1 + near * near2, far1),
        jnp.where(small, near2, far2),
        jnp.where(small, near3, (far2 - 1 / 2) / far),
    )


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
