"""Additive model error, as a variance per unit of time."""

import abc
import math
from typing import Any, final

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ._linalg.basis import from_centred_basis, to_centred_basis
from ._linalg.gaussian import check_covariance, noise_root, sample
from ._linalg.inverse_root import inverse_near_identity, inverse_root
from ._linalg.lapack import pseudo_inverse
from ._linalg.products import dot
from ._parameters.leaves import Checked, tunable
from ._parameters.ranges import Variance
from ._random.keys import require_key
from ._states.ensembles import Layout, finite_anomalies


class AbstractModelNoise(Checked):
    """Noise that is added at the end of each forecast.

    Methods see the view as a matrix, with bounded variables in transformed space.
    """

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
class SquareRootNoise(_AbstractWhiteNoise):
    """Model noise without sampling error (Raanes, Carrassi and Bertino 2015).

        X ← (I + BBᵀ)^½ X        B = (Xᵀ)⁺ Q^½

    The covariance gains exactly the part of Q within the ensemble's span. That is all of
    it when the members span the state; the rest is dropped. It spoils covariances across
    time, so the smoother refuses it. `variance` is as in `SampledNoise`.
    """

    def increments(
        self, ensemble: Array, carry: None, interval: Array, layout: Layout, key: Any
    ) -> tuple[Array, None]:
        anomalies = to_centred_basis(finite_anomalies(ensemble))
        root = noise_root(self.variance, layout, "model_noise") * jnp.sqrt(interval)
        inverse = _inverse(anomalies / math.sqrt(len(ensemble) - 1), root).T
        B = dot(inverse, root) if root.ndim == 2 else inverse * root
        if B.shape[1] < B.shape[0]:
            # (I + BBᵀ)^½ = I + B(I + Z)⁻¹ZBᵀ, for Z = (I + BᵀB)^-½.
            Z, ZBt = inverse_root(B.T)
            change = dot(B, dot(inverse_near_identity(Z), ZBt, anomalies))
        else:
            # (I + BBᵀ)^½ = Z + ZBBᵀ, for Z = (I + BBᵀ)^-½.
            Z, ZB = inverse_root(B)
            change = dot(Z + dot(ZB, B.T), anomalies) - anomalies
        return from_centred_basis(change), None

    def why_not_across_times(self) -> str:
        return "ties the noise to the earlier anomalies"


def _inverse(X: Float[Array, "rank state"], root: Array) -> Float[Array, "state rank"]:
    """X⁺, which does not depend on the variables' units if the members span them."""
    if X.shape[1] > X.shape[0]:
        return pseudo_inverse(X)
    # Unscaled, a variable in small units would fall below the cut-off for the rank.
    noise = jnp.sum(root**2, axis=1) if root.ndim == 2 else root**2
    size = jnp.sum(X**2, axis=0) + noise
    scale = lax.rsqrt(jnp.where(size > 0, size, 1))
    return scale[:, None] * pseudo_inverse(X * scale)
