"""Additive model error, as a variance per unit of time."""

import abc
import math
from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.ensembles import Layout, finite_anomalies
from .._base.inputs import concrete
from .._base.linalg.gaussian import check_covariance, noise_root, sample
from .._base.linalg.inverse_root import inverse_near_identity, inverse_root
from .._base.linalg.lapack import one_at_a_time, pseudo_inverse, square_factor
from .._base.linalg.products import dot, from_centred_basis, to_centred_basis
from .._base.loops import if_needed
from .._base.parameters import Checked, tunable
from .._base.random import require_key
from .._base.ranges import Variance


class AbstractModelNoise(Checked):
    """Noise that is added at the end of each forecast.

    Methods see the view as a matrix, with bounded variables in transformed space.
    """

    #: If True, `increments` sees and moves bounded variables in their natural units.
    natural_units: ClassVar[bool] = False

    def start(self, ensemble: Array, layout: Layout, key: PRNGKeyArray | None) -> Any:
        """What it carries from forecast to forecast, at the start."""
        return None

    @abc.abstractmethod
    def increments(
        self,
        ensemble: Float[Array, "members state"],
        carry: Any,
        interval: Float[Array, ""],
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> tuple[Float[Array, "members state"], Any]:
        """What to add to the members after a forecast this long, and the next carry."""

    def why_not_across_times(self) -> str | None:
        """Why covariances between times cannot be trusted, if they cannot."""
        return None

    def check_ensemble(self, ensemble: np.ndarray, layout: Layout) -> None:
        """Raise or warn if these first members do not suit it."""


class _AbstractWhiteNoise(AbstractModelNoise):
    variance: Any = tunable(Variance())

    def __check_init__(self) -> None:
        check_covariance(self.variance, "model_noise")


@final
class SampledNoise(_AbstractWhiteNoise):
    """Noise that each member draws for itself. A number for `model_noise` means this.

    `variance` is per unit of time: one number, one for each variable in the structure of a
    member, or a covariance.
    """

    def increments(
        self, ensemble: Array, carry: None, interval: Array, layout: Layout, key: Any
    ) -> tuple[Array, None]:
        key = require_key(key, "Sampled model_noise")
        draws = sample(self.variance, layout, len(ensemble), key, "model_noise")
        return jnp.sqrt(interval) * draws, None


@final
class ProportionalNoise(_AbstractWhiteNoise):
    """Noise in proportion to the state, which keeps its sign and its expected value.

        x ← x exp(e − var(e)/2)

    `variance` is that of e per unit of time, so 0.01 is an error of about 10% after one
    unit. It takes the forms of `SampledNoise`.
    """

    natural_units: ClassVar[bool] = True

    def increments(
        self, ensemble: Array, carry: None, interval: Array, layout: Layout, key: Any
    ) -> tuple[Array, None]:
        key = require_key(key, "ProportionalNoise")
        draws = sample(self.variance, layout, len(ensemble), key, "model_noise")
        root = noise_root(self.variance, layout, "model_noise").reshape(layout.size, -1)
        exponent = jnp.sqrt(interval) * draws - interval * jnp.sum(root**2, axis=1) / 2
        return jnp.where(jnp.isnan(ensemble), 0, ensemble) * jnp.expm1(exponent), None


@final
class SquareRootNoise(_AbstractWhiteNoise):
    """Model noise without sampling error (Raanes, Carrassi and Bertino 2015).

        X ← (I + BBᵀ)^½ X        B = (Xᵀ)⁺ Q^½

    The covariance gains exactly the part of Q within the ensemble's span. That is all of
    it when the members outnumber the variables; the rest is dropped. It spoils covariances
    across time, so the smoother refuses it. `variance` is as in `SampledNoise`.
    """

    def increments(
        self, ensemble: Array, carry: None, interval: Array, layout: Layout, key: Any
    ) -> tuple[Array, None]:
        scale = math.sqrt(len(ensemble) - 1)
        X = to_centred_basis(finite_anomalies(ensemble)) / scale
        root = noise_root(self.variance, layout, "model_noise") * jnp.sqrt(interval)
        change = _within_span(X, root) if X.shape[1] > len(X) else _in_full(X, root)
        return from_centred_basis(change) * scale, None

    def why_not_across_times(self) -> str:
        return "ties the noise to the earlier anomalies"

    def check_ensemble(self, ensemble: np.ndarray, layout: Layout) -> None:
        root = concrete(noise_root(self.variance, layout, "model_noise"))
        if root is None or len(ensemble) > layout.size:
            return
        noisy = root.reshape(len(root), -1).any(axis=1)
        if (lost := noisy & (np.ptp(ensemble, axis=0) == 0)).any():
            raise ValueError(
                f"Variable {lost.argmax()} starts with no spread, so SquareRootNoise may "
                f"never add its noise. Use SampledNoise, or over {layout.size} members."
            )


def _within_span(X: Float[Array, "rank state"], root: Array) -> Array:
    """The change in the anomalies, when there are more variables than they span."""
    inverse = pseudo_inverse(X).T
    B = dot(inverse, root) if root.ndim == 2 else inverse * root
    # (I + BBᵀ)^½ = Z + ZBBᵀ, for Z = (I + BBᵀ)^-½.
    Z, ZB = inverse_root(B)
    return dot(Z + dot(ZB, B.T), X) - X


def _in_full(X: Float[Array, "rank state"], root: Array) -> Array:
    """The change that adds all of the noise, even along what is known exactly."""
    L = root if root.ndim == 2 else jnp.diag(root)
    # Unscaled, a variable in small units would fall below the cut-off for the rank.
    size = jnp.sum(X**2, axis=0) + jnp.sum(L**2, axis=1)
    scale = lax.rsqrt(jnp.where(size > 0, size, 1))
    X, L = X * scale, L * scale[:, None]
    inverse, eps = pseudo_inverse(X), jnp.finfo(X.dtype).eps
    B = dot(inverse.T, L)
    narrow = jnp.any(abs(dot(X.T, B) - L) > 64 * eps)
    narrow |= jnp.maximum(jnp.sum(B**2), jnp.sum(inverse**2)) > eps**-0.5
    B = jnp.where(narrow, 0, B)
    # (I + BBᵀ)^½ = I + B(I + Z)⁻¹ZBᵀ, for Z = (I + BᵀB)^-½.
    Z, ZBt = inverse_root(B.T)

    def without_inverse(change: Array) -> Array:
        # The same result is polar(Q)C, where [X; Lᵀ] = [Q; Q′]C. Its turn is held fixed in
        # derivatives, as it has none where X loses rank; the covariance's stay exact.
        stacked = jnp.vstack([X, L.T])
        turn = one_at_a_time(lambda A: _polar(jnp.linalg.qr(A)[0][: len(X)]))(stacked)
        return jnp.where(narrow, dot(turn, square_factor(stacked)) - X, change)

    change = dot(B, dot(inverse_near_identity(Z), ZBt, X))
    return if_needed(narrow, without_inverse, change) / scale


def _polar(A: Array) -> Array:
    U, _, Vt = jnp.linalg.svd(A, full_matrices=False)
    return dot(U, Vt)
