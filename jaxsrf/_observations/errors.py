"""The covariance R of the observations' errors, whichever form it was given in."""

import abc
import dataclasses
import itertools
import math
from typing import Any, ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._compute.loops import if_needed, select
from .._linalg.lapack import cholesky
from .._linalg.products import dot
from .._random.normals import normals
from .blocks import BlockCovariance, symmetric_inverse_root
from .covariance import SYMMETRY_TOLERANCE, RelativeError
from .distributions import AbstractErrorDistribution


class AbstractCovariance(eqx.Module):
    """R for one time's observations."""

    #: The shape of the whitened errors, or None for a Gaussian.
    distribution: AbstractErrorDistribution | None = eqx.field(default=None, kw_only=True)
    #: Whether a whitened observation still lies where it was made, as localization needs.
    keeps_places: ClassVar[bool] = True

    def log_density(self, errors: Float[Array, " obs"], present: Array) -> Float[Array, ""]:
        """That of the errors that are present, or NaN if R is not a covariance."""
        (z,), log_det, valid = self.only(present).whiten(jnp.where(present, errors, 0))
        if self.distribution is None:
            terms = -(z**2 + math.log(2 * math.pi)) / 2
        else:
            terms = self.distribution.log_density(z).astype(z.dtype)
        return jnp.where(valid, jnp.where(present, terms, 0).sum() - log_det / 2, jnp.nan)

    def draw(self, key: PRNGKeyArray, like: Float[Array, " obs"], scale: Array) -> Array:
        """Errors, times `scale`."""
        standard = normals if self.distribution is None else self.distribution.draw
        return self.colour(scale * standard(key, len(like), like.dtype).astype(like.dtype))

    @property
    @abc.abstractmethod
    def R(self) -> Float[Array, "obs ..."]:
        """The variances, or the matrix."""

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
        """An error, from independent draws of unit variance."""

    @abc.abstractmethod
    def joined(self) -> Self:
        """From a stack over independent times, R for their observations end to end."""


@final
class Independent(AbstractCovariance):
    """Variances, which never become a matrix."""

    diagonal: Float[Array, " obs"]
    law: RelativeError | None = None  # that gave them
    deviations: Float[Array, " obs"] | None = None  # if they are known already

    @property
    def R(self) -> Array:
        return self.diagonal

    @property
    def variances(self) -> Array:
        return self.diagonal

    def variances_at(self, values: Array) -> Array:
        return (
            super().variances_at(values) if self.law is None else self.law.variances(values)
        )

    def scaled(self, factor: Array) -> Self:
        law = jax.tree.map(lambda part: part * jnp.sqrt(factor), self.law)
        return type(self)(self.diagonal * factor, law, distribution=self.distribution)

    def only(self, present: Array) -> Self:
        return type(self)(jnp.where(present, self.diagonal, 1))

    def whiten(self, *arrays: Array) -> tuple[list[Array], Array, Array]:
        scale = 1 / jnp.sqrt(self.diagonal)
        return (
            [x * scale for x in arrays],
            jnp.sum(jnp.log(self.diagonal)),
            jnp.asarray(True),
        )

    def colour(self, normals: Array) -> Array:
        return normals * (
            jnp.sqrt(self.diagonal) if self.deviations is None else self.deviations
        )

    def joined(self) -> Self:
        return type(self)(self.diagonal.ravel())


class _Cholesky(NamedTuple):
    """Of a covariance with the identity in the rows and columns that are not `present`."""

    present: Bool[Array, " obs"]
    L: Float[Array, "obs obs"]
    inverse: Float[Array, "obs obs"]
    log_det: Float[Array, ""]
    valid: Bool[Array, ""]

    @classmethod
    def of(cls, matrix: Array, present: Array) -> Self:
        matrix = _only(matrix, present)
        (L, inverse), deviations = cholesky(matrix), jnp.sqrt(jnp.diag(matrix))
        tolerance = SYMMETRY_TOLERANCE * jnp.outer(deviations, deviations)
        valid = jnp.all(abs(matrix - matrix.T) <= tolerance) & jnp.isfinite(inverse).all()
        log_det = 2 * jnp.sum(jnp.log(jnp.where(valid, jnp.diag(L), 1)))
        return cls(present, L, jnp.where(valid, inverse, 0), log_det, valid)

    def whiten(self, arrays: list[Array]) -> tuple[list[Array], Array, Array]:
        # One product reads the inverse once.
        rows = [jnp.atleast_2d(x) for x in arrays]
        ends = list(itertools.accumulate(map(len, rows[:-1])))
        parts = jnp.split(dot(jnp.concatenate(rows), self.inverse.T), ends)
        whitened = [part.reshape(x.shape) for part, x in zip(parts, arrays, strict=True)]
        return whitened, self.log_det, self.valid


def _only(matrix: Array, present: Array) -> Array:
    both = present[..., :, None] & present[..., None, :]
    return jnp.where(both, matrix, jnp.eye(matrix.shape[-1], dtype=matrix.dtype))


@final
class Correlated(AbstractCovariance):
    """A dense covariance. It is factorized anew unless `known` has these observations."""

    matrix: Float[Array, "obs obs"]
    scale: Float[Array, " obs"]  # of the standard deviations
    present: Bool[Array, " obs"]
    known: _Cholesky | None = None
    keeps_places: ClassVar[bool] = False

    @classmethod
    def of(cls, matrix: Array, usual: Bool[Array, " obs"] | None = None) -> Self:
        """Factorized at once for the observations that are `usual`, if those are given."""
        ones = jnp.ones(len(matrix), matrix.dtype)
        return cls(
            matrix, ones, ones > 0, None if usual is None else _Cholesky.of(matrix, usual)
        )

    @property
    def R(self) -> Array:
        scale = self.scale[..., :, None] * self.scale[..., None, :]
        return _only(self.matrix * scale, self.present)

    @property
    def variances(self) -> Array:
        return jnp.where(self.present, jnp.diag(self.matrix) * self.scale**2, 1)

    def scaled(self, factor: Array) -> Self:
        return dataclasses.replace(self, scale=self.scale * jnp.sqrt(factor))

    def only(self, present: Array) -> Self:
        return dataclasses.replace(self, present=self.present & present)

    def whiten(self, *arrays: Array) -> tuple[list[Array], Array, Array]:
        scale = jnp.where(self.present, self.scale, 1)
        scaled = [x / scale for x in arrays]

        def anew() -> tuple[list[Array], Array, Array]:
            return _Cholesky.of(self.matrix, self.present).whiten(scaled)

        if self.known is None:
            whitened, log_det, valid = anew()
        else:
            differs = jnp.any(self.present != self.known.present)
            whitened, log_det, valid = if_needed(
                differs,
                lambda usual: select(differs, anew(), usual),
                self.known.whiten(scaled),
            )
        return whitened, log_det + 2 * jnp.sum(jnp.log(scale)), valid

    def colour(self, normals: Array) -> Array:
        L = cholesky(self.matrix)[0] if self.known is None else self.known.L
        return dot(L, normals) * self.scale

    def joined(self) -> Self:
        return type(self).of(jax.scipy.linalg.block_diag(*self.R))


@final
class Grouped(AbstractCovariance):
    """Variances, and a correlation matrix for each group."""

    diagonal: Float[Array, " obs"]
    correlations: Float[Array, "groups size size"]
    index: Int[Array, "groups size"]  # padded with -1

    def _blocks(self) -> tuple[Array, Array]:
        """The index, padded past the end, and the correlations without the padding's."""
        index = jnp.where(self.index < 0, len(self.diagonal), self.index)
        return index, _only(self.correlations, self.index >= 0)

    def _times(self, matrices: Array, x: Float[Array, "... obs"]) -> Array:
        index = self._blocks()[0]
        grouped = jnp.take(x, index, axis=-1, mode="fill", fill_value=0)
        mixed = jnp.einsum("gij,...gj->...gi", matrices, grouped, precision="highest")
        return x.at[..., index].set(mixed, mode="drop")

    @property
    def R(self) -> Array:
        deviations, identity = (
            jnp.sqrt(self.diagonal),
            jnp.diag(jnp.ones_like(self.diagonal)),
        )
        return self._times(self._blocks()[1], identity) * jnp.outer(deviations, deviations)

    @property
    def variances(self) -> Array:
        return self.diagonal

    def scaled(self, factor: Array) -> Self:
        return dataclasses.replace(self, diagonal=self.diagonal * factor)

    def only(self, present: Array) -> Self:
        index = jnp.where(present[self.index], self.index, -1)
        return type(self)(jnp.where(present, self.diagonal, 1), self.correlations, index)

    def whiten(self, *arrays: Array) -> tuple[list[Array], Array, Array]:
        roots, log_dets = jax.vmap(symmetric_inverse_root)(self._blocks()[1])
        valid, scale = jnp.isfinite(roots).all(), 1 / jnp.sqrt(self.diagonal)
        whitened = [self._times(jnp.where(valid, roots, 0), x * scale) for x in arrays]
        log_det = jnp.where(valid, log_dets.sum(), 0) + jnp.sum(jnp.log(self.diagonal))
        return whitened, log_det, valid

    def colour(self, normals: Array) -> Array:
        L = jax.vmap(cholesky)(self._blocks()[1])[0]
        return self._times(L, normals) * jnp.sqrt(self.diagonal)

    def joined(self) -> Self:
        times, count = self.diagonal.shape
        starts = count * jnp.arange(times, dtype=self.index.dtype)[:, None, None]
        index = jnp.where(self.index < 0, -1, self.index + starts)
        return type(self)(*map(jnp.concatenate, (self.diagonal, self.correlations, index)))


def factorized(R: Any, usual: Bool[Array, " obs"]) -> Any:
    """A record's R, factorized if it is the same at all times."""
    if not eqx.is_array(R):
        return R
    if R.ndim == 2:
        return Correlated.of(R, usual)
    variances = jnp.broadcast_to(R, usual.shape)
    return Independent(variances, None, jnp.sqrt(variances))


def covariance_of(R: Any, values: Float[Array, " obs"]) -> AbstractCovariance:
    """From a checked scalar, vector, matrix, or any `ErrorLaw`."""
    if isinstance(R, BlockCovariance):
        variances = jnp.broadcast_to(R.variances, values.shape)
        return Grouped(variances, jnp.asarray(R._matrices()), jnp.asarray(R._index))
    if isinstance(R, RelativeError):
        return Independent(R.variances(jnp.where(jnp.isnan(values), 1, values)), R)
    if isinstance(R, AbstractErrorDistribution):
        return Independent(jnp.broadcast_to(R.variance, values.shape), distribution=R)
    if isinstance(R, AbstractCovariance):
        return R
    R = jnp.asarray(R)
    return (
        Correlated.of(R) if R.ndim == 2 else Independent(jnp.broadcast_to(R, values.shape))
    )
