"""One factorization that serves the mean, the transform and the likelihood."""

import abc
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .inverse_root import inverse_near_identity, inverse_root
from .lapack import log_det_from_root
from .products import LowRank, dot


class AbstractFactor(eqx.Module):
    """A = I + SSᵀ, factorized once. Derivatives are exact where eigenvalues repeat."""

    S: Float[Array, "members obs"]
    s: Float[Array, " obs"]

    @abc.abstractmethod
    def weights(self) -> Float[Array, " members"]:
        """A⁻¹Ss, the weights of the analysis mean."""

    @abc.abstractmethod
    def gain(self) -> Float[Array, "obs members"]:
        """SᵀA⁻¹, which takes any whitened innovation to its weights."""

    @abc.abstractmethod
    def root(self) -> Array | LowRank:
        """The symmetric A^-½: an array, or a `LowRank` when observations are few."""

    @abc.abstractmethod
    def chi_square(self) -> Float[Array, ""]:
        """sᵀ(I + SᵀS)⁻¹s."""

    @abc.abstractmethod
    def log_det(self) -> Float[Array, ""]:
        """log det A."""


@final
class _InEnsembleSpace(AbstractFactor):
    Z: Float[Array, "members members"]  # (I + SSᵀ)^-½
    ZSs: Float[Array, " members"]

    def weights(self) -> Array:
        return dot(self.Z, self.ZSs)

    def gain(self) -> Array:
        return dot(dot(self.Z, self.Z), self.S).T

    def root(self) -> Array | LowRank:
        return self.Z

    def chi_square(self) -> Array:
        # The least value of the cost function: a sum of squares cannot cancel.
        w = self.weights()
        return jnp.sum(w**2) + jnp.sum((self.s - dot(w, self.S)) ** 2)

    def log_det(self) -> Array:
        return log_det_from_root(dot(self.S, self.S.T), self.Z)


@final
class _InObservationSpace(AbstractFactor):
    Z: Float[Array, "obs obs"]  # (I + SᵀS)^-½
    ZSt: Float[Array, "obs members"]

    def weights(self) -> Array:
        return dot(dot(self.Z, self.s), self.ZSt)

    def gain(self) -> Array:
        return dot(self.Z, self.ZSt)

    def root(self) -> Array | LowRank:
        return LowRank(-self.ZSt.T, dot(inverse_near_identity(self.Z), self.ZSt))

    def chi_square(self) -> Array:
        return jnp.sum(dot(self.Z, self.s) ** 2)

    def log_det(self) -> Array:
        return log_det_from_root(dot(self.S.T, self.S), self.Z)


def factorize(S: Float[Array, "members obs"], s: Float[Array, " obs"]) -> AbstractFactor:
    """Factorize in the cheaper of the two spaces."""
    members, observations = S.shape
    # Observation space takes twice the products, so it must be clearly the smaller.
    if 4 * observations <= 3 * members:
        return _InObservationSpace(S, s, *inverse_root(S.T))
    return _InEnsembleSpace(S, s, *inverse_root(S, s))
