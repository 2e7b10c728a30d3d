"""One factorization that serves the mean, the transform and the likelihood."""

import abc
import functools
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .inverse_root import Root, inverse_near_identity, inverse_root
from .lapack import log_det_from_root, one_at_a_time
from .products import LowRank, dot
from .refinement import Pair, refined_solution, unless_swamped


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
    def perturbed(self, E: Float[Array, "members obs"]) -> Array | LowRank:
        """I + (E − S)SᵀA⁻¹, in a form that does not cancel for accurate observations."""

    @abc.abstractmethod
    def modes(self) -> tuple[Float[Array, " modes"], Float[Array, " modes"]]:
        """Eigenvalues of A^-½, and the square of the weights along each. No derivative."""

    @abc.abstractmethod
    def chi_square(self) -> Float[Array, ""]:
        """sᵀ(I + SᵀS)⁻¹s."""

    @abc.abstractmethod
    def log_det(self) -> Float[Array, ""]:
        """log det A."""


@final
class _InEnsembleSpace(AbstractFactor):
    found: Root  # of I + SSᵀ; its solution is the weights and the analysis residual

    def weights(self) -> Array:
        Z, _, ill, (w, _) = self.found
        return jnp.where(ill, w, dot(Z, dot(Z, dot(self.S, self.s))))

    def gain(self) -> Array:
        return dot(self.found.ZB.T, self.found.Z)

    def root(self) -> Array | LowRank:
        return self.found.Z

    def perturbed(self, E: Array) -> Array | LowRank:
        Z = self.found.Z
        return dot((Z + dot(Z, dot(self.S, E.T))).T, Z)

    def modes(self) -> tuple[Array, Array]:
        values, vectors = _eigenpairs(self.found.Z)
        return values, dot(self.weights(), vectors) ** 2

    def chi_square(self) -> Array:
        # The least value of the cost function: a sum of squares cannot cancel.
        w, (_, _, ill, (_, residual)) = self.weights(), self.found
        residual = jnp.where(ill, residual, self.s - dot(w, self.S))
        return jnp.sum(w**2) + jnp.sum(residual**2)

    def log_det(self) -> Array:
        return log_det_from_root(self.S, self.found.Z)


@final
class _InObservationSpace(AbstractFactor):
    found: Root  # of I + SᵀS; its solution is the weights and the analysis residual

    def weights(self) -> Array:
        Z, ZSt, ill, (w, _) = self.found
        return jnp.where(ill, w, dot(dot(Z, self.s), ZSt))

    def gain(self) -> Array:
        return dot(self.found.Z.T, self.found.ZB)

    def root(self) -> Array | LowRank:
        Z, ZSt, *_ = self.found
        return LowRank(-ZSt.T, dot(inverse_near_identity(Z.T), ZSt))

    def perturbed(self, E: Array) -> Array | LowRank:
        Z, ZSt, *_ = self.found
        return LowRank(dot(E, Z.T) - ZSt.T, ZSt)

    def modes(self) -> tuple[Array, Array]:
        values, vectors = _eigenpairs(self.found.Z)
        _, ZSt, ill, (w, _) = self.found
        squares = jnp.sum(dot(ZSt.T, vectors) ** 2, axis=0)
        # In an ill-conditioned problem the weights are accurate, where Zs is not.
        refined = dot(dot(ZSt, w), vectors) ** 2 / jnp.maximum(squares, 1e-6)
        return values, jnp.where(
            ill, refined, squares * (values * dot(self.s, vectors)) ** 2
        )

    def chi_square(self) -> Array:
        Z, _, ill, (w, residual) = self.found
        refined = jnp.sum(w**2) + jnp.sum(residual**2)
        return jnp.where(ill, refined, jnp.sum(dot(Z, self.s) ** 2))

    def log_det(self) -> Array:
        return log_det_from_root(self.S.T, self.found.Z)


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
    if is_narrow(S):
        refine = functools.partial(_refined_in_observation_space, s, magnitude)
        return _InObservationSpace(S, s, inverse_root(S.T, refine))
    refine = functools.partial(_refined_in_ensemble_space, s, magnitude)
    return _InEnsembleSpace(S, s, inverse_root(S, refine))


@jax.jit  # so that it is traced once
def _refined_in_ensemble_space(
    s: Array, magnitude: Any, S: Array, Z: Array, ZS: Array
) -> Pair:
    w, residual = refined_solution(S, Z, ZS, (jnp.zeros(len(S), S.dtype), s))
    return unless_swamped(w, S, residual, magnitude, Z), residual


@jax.jit
def _refined_in_observation_space(
    s: Array, magnitude: Any, St: Array, Z: Array, ZSt: Array
) -> Pair:
    negated, w = refined_solution(St, Z, ZSt, (s, jnp.zeros(St.shape[1], St.dtype)))
    return unless_swamped(w, St.T, negated, magnitude), -negated
