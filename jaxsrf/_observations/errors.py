"""The covariance R of the observations' errors, whichever form it was given in."""

import abc
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.lapack import cholesky
from .._linalg.products import dot, identity_like
from .covariance import SYMMETRY_TOLERANCE, RelativeError


class AbstractCovariance(eqx.Module):
    """R for one time's observations."""

    R: Float[Array, "obs ..."]

    @property
    @abc.abstractmethod
    def variances(self) -> Float[Array, " obs"]:
        """The diagonal."""

    def variances_at(self, values: Float[Array, "... obs"]) -> Float[Array, "... obs"]:
        """The diagonal, had these been the values."""
        return jnp.broadcast_to(self.variances, values.shape)

    @abc.abstractmethod
    def scaled(self, factor: Float[Array, "*obs"]) -> Self:
        """With the variances multiplied, and the correlations kept."""

    @abc.abstractmethod
    def only(self, present: Bool[Array, " obs"]) -> Self:
        """With the identity in the rows and columns of the others."""

    @abc.abstractmethod
    def whiten(self, *arrays: Float[Array, "... obs"]) -> tuple[list[Array], Array, Array]:
        """Each row times L⁻ᵀ, for R = LLᵀ; log det R; and whether R is a covariance."""

    @abc.abstractmethod
    def colour(self, normals: Float[Array, " obs"]) -> Float[Array, " obs"]:
        """An error, from standard normal draws."""

    @abc.abstractmethod
    def joined(self) -> Self:
        """From a stack over independent times, R for their observations end to end."""


@final
class Independent(AbstractCovariance):
    """Variances, which never become a matrix."""

    law: RelativeError | None = None  # that gave them

    @property
    def variances(self) -> Array:
        return self.R

    def variances_at(self, values: Array) -> Array:
        return (
            super().variances_at(values) if self.law is None else self.law.variances(values)
        )

    def scaled(self, factor: Array) -> Self:
        law = jax.tree.map(lambda part: part * jnp.sqrt(factor), self.law)
        return type(self)(self.R * factor, law)

    def only(self, present: Array) -> Self:
        return type(self)(jnp.where(present, self.R, 1))

    def whiten(self, *arrays: Array) -> tuple[list[Array], Array, Array]:
        scale = 1 / jnp.sqrt(self.R)
        return [x * scale for x in arrays], jnp.sum(jnp.log(self.R)), jnp.asarray(True)

    def colour(self, normals: Array) -> Array:
        return normals * jnp.sqrt(self.R)

    def joined(self) -> Self:
        return type(self)(self.R.ravel())


@final
class Correlated(AbstractCovariance):
    """A dense covariance."""

    @property
    def variances(self) -> Array:
        return jnp.diag(self.R)

    def scaled(self, factor: Array) -> Self:
        root = jnp.broadcast_to(jnp.sqrt(factor), len(self.R))
        return type(self)(self.R * jnp.outer(root, root))

    def only(self, present: Array) -> Self:
        both = jnp.outer(present, present)
        return type(self)(jnp.where(both, self.R, identity_like(self.R)))

    def whiten(self, *arrays: Array) -> tuple[list[Array], Array, Array]:
        (L, inverse), deviations = cholesky(self.R), jnp.sqrt(self.variances)
        tolerance = SYMMETRY_TOLERANCE * jnp.outer(deviations, deviations)
        valid = jnp.all(abs(self.R - self.R.T) <= tolerance) & jnp.isfinite(inverse).all()
        inverse = jnp.where(valid, inverse, 0)
        log_det = 2 * jnp.sum(jnp.log(jnp.where(valid, jnp.diag(L), 1)))
        return [dot(x, inverse.T) for x in arrays], log_det, valid

    def colour(self, normals: Array) -> Array:
        return dot(normals, cholesky(self.R)[0].T)

    def joined(self) -> Self:
        return type(self)(jax.scipy.linalg.block_diag(*self.R))


def covariance_of(R: Any, values: Float[Array, " obs"]) -> AbstractCovariance:
    """From a checked scalar, vector, matrix or `RelativeError`."""
    if isinstance(R, RelativeError):
        return Independent(R.variances(jnp.where(jnp.isnan(values), 1, values)), R)
    R = jnp.asarray(R)
    return Correlated(R) if R.ndim == 2 else Independent(jnp.broadcast_to(R, values.shape))
