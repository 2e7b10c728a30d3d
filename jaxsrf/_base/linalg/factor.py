"""One factorization that serves the mean, the transform and the likelihood."""

import abc
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.small import small_product
from .inverse_root import (
    inverse_near_identity,
    inverse_root,
    least_squares,
    log_det_from_root,
)
from .lapack import one_at_a_time
from .products import LowRank, dot


class AbstractFactor(eqx.Module):
    """A = I + SSᵀ, factorized once. Derivatives are exact where eigenvalues repeat."""

    S: Float[Array, "members obs"]
    s: Float[Array, " obs"]
    Z: Array  # (I + BBᵀ)^-½, where B is S or its transpose
    ZB: Array  # with no columns in ensemble space
    w: Float[Array, " members"]
    residual: Float[Array, " obs"]  # s − Sᵀw
    ill_conditioned: Bool[Array, ""]

    def weights(self) -> Float[Array, " members"]:
        """A⁻¹Ss, the weights of the analysis mean."""
        return self.w

    def chi_square(self) -> Float[Array, ""]:
        """sᵀ(I + SᵀS)⁻¹s, as the cost's least value: a sum of squares cannot cancel."""
        return jnp.sum(self.w**2) + jnp.sum(self.residual**2)

    @abc.abstractmethod
    def gain(self) -> Float[Array, "obs members"]:
        """SᵀA⁻¹, which takes any whitened innovation to its weights."""

    @abc.abstractmethod
    def root(self) -> Array | LowRank:
        """The symmetric A^-½: an array, or a `LowRank` when observations are few."""

    @abc.abstractmethod
    def perturbed(self, E: Float[Array, "members obs"]) -> Array | LowRank:
        """I + (E − S)SᵀA⁻¹, in a form that does not cancel for accurate observations."""

    @abc.abstractmethod
    def modes(self) -> tuple[Float[Array, " modes"], Float[Array, " modes"]]:
        """Eigenvalues of A^-½, and the square of the weights along each. No derivative."""

    @abc.abstractmethod
    def log_det(self) -> Float[Array, ""]:
        """log det A."""


@final
class _InEnsembleSpace(AbstractFactor):
    def gain(self) -> Array:
        Z, ZS = inverse_root(self.S)
        return dot(ZS.T, Z)

    def root(self) -> Array | LowRank:
        return self.Z

    def perturbed(self, E: Array) -> Array | LowRank:
        Z = self.Z
        return small_product(Z.T + small_product(small_product(E, self.S.T), Z.T), Z)

    def modes(self) -> tuple[Array, Array]:
        values, vectors = _eigenpairs(self.Z)
        return values, dot(self.w, vectors) ** 2

    def log_det(self) -> Array:
        return log_det_from_root(self.S, self.Z)


@final
class _InObservationSpace(AbstractFactor):
    def gain(self) -> Array:
        return dot(self.Z.T, self.ZB)

    def root(self) -> Array | LowRank:
        return LowRank(-self.ZB.T, dot(inverse_near_identity(self.Z.T), self.ZB))

    def perturbed(self, E: Array) -> Array | LowRank:
        return LowRank(dot(E, self.Z.T) - self.ZB.T, self.ZB)

    def modes(self) -> tuple[Array, Array]:
        values, vectors = _eigenpairs(self.Z)
        squares = jnp.sum(dot(self.ZB.T, vectors) ** 2, axis=0)
        # In an ill-conditioned problem the weights are accurate, where Zs is not.
        refined = dot(dot(self.ZB, self.w), vectors) ** 2 / jnp.maximum(squares, 1e-6)
        return values, jnp.where(
            self.ill_conditioned, refined, squares * (values * dot(self.s, vectors)) ** 2
        )

    def log_det(self) -> Array:
        return log_det_from_root(self.S.T, self.Z)


def _eigenpairs(Z: Array) -> tuple[Array, Array]:
    values, vectors = one_at_a_time(lambda Z: tuple(jnp.linalg.eigh(Z)))(Z)
    return values, vectors


def is_narrow(S: Float[Array, "members obs"]) -> bool:
    """Whether to work in observation space, which takes twice the products."""
    return 4 * S.shape[1] <= 3 * S.shape[0]


def factorize(
    S: Float[Array, "members obs"], s: Float[Array, " obs"], magnitude: Array | float = 0.0
) -> AbstractFactor:
    """Factorize in the cheaper of the two spaces. `magnitude` is as in `Problem`."""
    space = _InObservationSpace if is_narrow(S) else _InEnsembleSpace
    return space(S, s, *least_squares(S, s, magnitude + jnp.zeros_like(s), is_narrow(S)))
