"""Models in Fourier space, stepped by exponential time differencing."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from .._parameters.leaves import Checked
from ._base import AbstractSolvedModel

Spectrum: TypeAlias = Complex[Array, "*modes"]
Rates: TypeAlias = Float[Array, "*modes"]

_SERIES_TERMS = 18  # of φ₃, which reach rounding error for |z| ≤ 1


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
