"""R, the covariance of the observations' errors, in each of its forms."""

import abc
import itertools
import math
from typing import Any, ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.ensembles import blanked
from .._base.inputs import as_floats, as_numbers, concrete, first_entry
from .._base.labels import check_no_labels
from .._base.linalg.inverse_root import inverse_root
from .._base.linalg.lapack import cholesky
from .._base.linalg.products import dot, identity_like
from .._base.loops import if_needed, select
from .._base.parameters import cast_leaves, fixed, replaced
from .._base.random import normals
from .operators import LogScale, PerTime

#: How far R may be from symmetric, as a correlation.
_SYMMETRY_TOLERANCE = 1e-5

#: Arrays after a change of variables, the log determinant, and whether it was possible.
Whitened = tuple[list[Array], Any, Any]


class AbstractErrors(eqx.Module):
    """A form of `R`. It gives each error's variance, and the correlations between them.

    By default the errors are Gaussian and independent.
    """

    #: Whether a whitened observation still lies where it was made, as localization needs.
    keeps_places: ClassVar[bool] = True
    #: Whether the variances depend on the true values.
    is_relative: ClassVar[bool] = False

    @abc.abstractmethod
    def variances_at(self, values: Float[Array, "... obs"]) -> Any:
        """The variances, had these been the values. One number may stand for all."""

    def deviations_at(self, values: Float[Array, "... obs"]) -> Any:
        """The roots of `variances_at`."""
        return jnp.sqrt(self.variances_at(values))

    def check(self, values: Any, name: str) -> None:
        """Raise unless it describes these values, which are `(p,)` or `(T, p)`."""

    def log_density(self, z: Float[Array, " obs"]) -> Float[Array, " obs"]:
        """That of each error, given in standard deviations."""
        return -(z**2 + math.log(2 * math.pi)) / 2

    def cdf(self, z: Array) -> Array:
        """The chance of an error below z standard deviations."""
        return ndtr(z)

    def quantile(self, level: Array) -> Array:
        """The inverse of `cdf`."""
        return ndtri(level)

    def draw(self, key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Float[Array, " size"]:
        """Errors, in standard deviations."""
        return normals(key, size, dtype)

    def correlations(self) -> Float[Array, "obs obs"] | None:
        """The correlation matrix C, or None if the errors are independent."""
        return None

    def decorrelated(self, arrays: list[Array], present: Bool[Array, " obs"]) -> Whitened:
        """Each row times an inverse root of C, among the observations that are present."""
        return arrays, 0, True

    def joined(self) -> "AbstractErrors":
        """From a stack over times, the correlations of their observations end to end."""
        return Variances(jnp.ones(()))

    def whitened(self, arrays: list[Array], variances: Array, present: Array) -> Whitened:
        """Each row times L⁻ᵀ, where LLᵀ is the covariance that has these variances."""
        variances = jnp.where(present, variances, 1)
        scale = 1 / jnp.sqrt(variances)
        arrays, log_det, valid = self.decorrelated([x * scale for x in arrays], present)
        return arrays, log_det + jnp.sum(jnp.log(variances)), valid


def errors_of(R: Any, usual: Bool[Array, " obs"] | None = None) -> AbstractErrors:
    """A checked R as an object. It is factorized at once for any `usual` columns."""
    if isinstance(R, AbstractErrors):
        return R
    if (R := jnp.asarray(R)).ndim < 2:
        R = R if usual is None else jnp.broadcast_to(R, usual.shape)
        return Variances(R, None if usual is None else jnp.sqrt(R))
    return DenseCovariance(R, None if usual is None else _Cholesky.of(R, usual))


@final
class Variances(AbstractErrors):
    """One variance, or one for each observation. They never become a matrix."""

    variances: Float[Array, "*obs"]
    known: Float[Array, " obs"] | None = eqx.field(default=None, compare=False)  # roots

    def variances_at(self, values: Array) -> Array:
        return self.variances

    def deviations_at(self, values: Array) -> Array:
        return super().deviations_at(values) if self.known is None else self.known


@final
class RelativeError(AbstractErrors):
    """An `R` whose standard deviation is `fraction` × |value| + `floor`, as for a gauge.

    The value is the true one. An analysis takes the variance that its forecast expects:
    that of the reading would trust low readings most, and bias the estimate. Each is one
    number, or one for each column.
    """

    is_relative: ClassVar[bool] = True
    fraction: Any = fixed()
    floor: Any = fixed()

    def __init__(self, fraction: Any, floor: Any = 0.0) -> None:
        check_no_labels(fraction, "fraction")
        check_no_labels(floor, "floor")
        self.fraction, self.floor = (
            as_floats(fraction, "fraction"),
            as_floats(floor, "floor"),
        )
        for name, part in ("fraction", self.fraction), ("floor", self.floor):
            known = concrete(part)
            if part.ndim > 1 or not (
                known is None or np.all((known >= 0) & (known < np.inf))
            ):
                raise ValueError(
                    f"RelativeError's {name} must be zero or more, in one number or one "
                    f"for each observation, but is {part}."
                )

    def variances_at(self, values: Any) -> Any:
        return (self.fraction * abs(values) + self.floor) ** 2

    def check(self, values: Any, name: str) -> None:
        for part in self.fraction, self.floor:
            check_R_shape(part.shape, values.shape[-1], name)
        if all(concrete(x) is not None for x in (self.fraction, self.floor, values)):
            known, values = jax.device_get((self, values))
            if (bad := known.variances_at(values) == 0).any():
                raise ValueError(
                    f"{first_entry('The value', values, bad)}, so its RelativeError is "
                    "zero. Give that a floor."
                )


class _Cholesky(NamedTuple):
    """Of the correlations between the observations that are `present`."""

    present: Bool[Array, " obs"]
    L: Float[Array, "obs obs"]
    inverse: Float[Array, "obs obs"]
    log_det: Float[Array, ""]
    valid: Bool[Array, ""]

    @classmethod
    def of(cls, covariance: Array, present: Array) -> Self:
        C = _correlations(_only(covariance, present))
        L, inverse = cholesky(C)
        valid = jnp.all(abs(C - C.T) <= _SYMMETRY_TOLERANCE) & jnp.isfinite(inverse).all()
        log_det = 2 * jnp.sum(jnp.log(jnp.where(valid, jnp.diag(L), 1)))
        return cls(present, L, jnp.where(valid, inverse, 0), log_det, valid)

    def decorrelated(self, arrays: list[Array]) -> Whitened:
        # One product reads the inverse once.
        rows = [jnp.atleast_2d(x) for x in arrays]
        ends = list(itertools.accumulate(map(len, rows[:-1])))
        parts = jnp.split(dot(jnp.concatenate(rows), self.inverse.T), ends)
        whitened = [part.reshape(x.shape) for part, x in zip(parts, arrays, strict=True)]
        return whitened, self.log_det, self.valid


def _only(matrix: Array, present: Array) -> Array:
    both = present[..., :, None] & present[..., None, :]
    return jnp.where(both, matrix, jnp.eye(matrix.shape[-1], dtype=matrix.dtype))


def _correlations(covariance: Array) -> Array:
    scale = 1 / jnp.sqrt(jnp.diag(covariance))
    return covariance * jnp.outer(scale, scale)


@final
class DenseCovariance(AbstractErrors):
    """A matrix. It is factorized anew unless `known` has the same observations."""

    matrix: Float[Array, "obs obs"]
    known: _Cholesky | None = eqx.field(default=None, compare=False)
    keeps_places: ClassVar[bool] = False

    def variances_at(self, values: Array) -> Array:
        return jnp.diag(self.matrix)

    def draw(self, key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Array:
        factor = self.known or _Cholesky.of(self.matrix, jnp.ones(size, bool))
        return blanked(factor.valid, dot(factor.L, normals(key, size, dtype)))

    def correlations(self) -> Array:
        return _correlations(self.matrix)

    def decorrelated(self, arrays: list[Array], present: Array) -> Whitened:
        def anew() -> Whitened:
            return _Cholesky.of(self.matrix, present).decorrelated(arrays)

        if self.known is None:
            return anew()
        differs, usual = (
            jnp.any(present != self.known.present),
            self.known.decorrelated(arrays),
        )
        return if_needed(differs, lambda usual: select(differs, anew(), usual), usual)

    def joined(self) -> AbstractErrors:
        return DenseCovariance(jax.scipy.linalg.block_diag(*self.matrix))


@final
class BlockCovariance(AbstractErrors):
    """An `R` whose errors are correlated within groups, such as the levels of a sounding.

    It never becomes a `p × p` array, and it works under localization. The inverse of each
    correlation matrix C is then C^-½ D C^-½, where D holds the taper's weights. That is
    exact if a group's observations share one weight.

    Args:
        variances: one number, or one for each observation.
        correlation: one number for every pair in a group; a matrix for all groups; or a
            matrix for each, by rising label. A group takes the first rows and columns, in
            the order of its observations.
        groups: an integer label for each observation. A negative one is in no group.
    """

    _count: int = eqx.field(static=True)
    _index: Int[Any, "groups size"]  # padded with -1
    variances: Float[Array, "*obs"] = fixed()
    correlation: Float[Array, "..."] = fixed()

    def __init__(self, variances: Any, correlation: Any, groups: Any) -> None:
        check_no_labels(variances, "variances")
        self.variances = as_floats(variances, "variances")
        self.correlation = as_floats(correlation, "correlation")
        labels = concrete(as_numbers(groups, "groups"))
        if labels is None or labels.ndim != 1 or labels.dtype.kind not in "iu":
            raise ValueError(
                f"groups must be a known vector of integers, but is {groups!r}."
            )
        self._count, self._index = len(labels), members_of(labels)
        count, size = self._index.shape
        if self.correlation.shape not in ((), (size, size), (count, size, size)):
            raise ValueError(
                f"correlation has shape {self.correlation.shape}, but for {count} groups "
                f"of up to {size} it must be (), {(size, size)} or {(count, size, size)}."
            )

    def variances_at(self, values: Array) -> Array:
        return self.variances

    def check(self, values: Any, name: str) -> None:
        if self._count != values.shape[-1] or self.variances.ndim > 1:
            raise ValueError(
                f"R has variances of shape {self.variances.shape} and {self._count} group "
                f"labels, but {name} has {values.shape[-1]} values, and each needs one."
            )
        as_covariance(self.variances, values, None, name)
        index, known = concrete(self._index), concrete(self.correlation)
        if index is not None and known is not None:
            matrices = np.asarray(self._matrices())
            is_one = abs(np.diagonal(matrices, 0, 1, 2) - 1) < _SYMMETRY_TOLERANCE
            if ((index >= 0) & ~is_one).any():
                raise ValueError(
                    f"R's correlation must have ones on its diagonal, but is {known}."
                )
            _check_dense(matrices, index >= 0)

    def _matrices(self) -> Float[Array, "groups size size"]:
        """The correlations of each group."""
        (groups, size), C = self._index.shape, self.correlation
        C = C if C.ndim else C + (1 - C) * np.eye(size, dtype=C.dtype)
        return C + np.zeros((groups, 1, 1), C.dtype)

    def _times(self, matrices: Array, x: Float[Array, "... obs"]) -> Array:
        """Each group of x, multiplied by its own matrix."""
        index = jnp.where(self._index < 0, self._count, self._index)
        grouped = jnp.take(x, index, axis=-1, mode="fill", fill_value=0)
        mixed = jnp.einsum("gij,...gj->...gi", matrices, grouped, precision="highest")
        return x.at[..., index].set(mixed, mode="drop")

    def draw(self, key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Array:
        L = jax.vmap(cholesky)(_only(self._matrices(), self._index >= 0))[0]
        return self._times(L, normals(key, size, dtype))

    def correlations(self) -> Array:
        matrices = _only(self._matrices(), self._index >= 0)
        return self._times(matrices, jnp.eye(self._count, dtype=matrices.dtype))

    def decorrelated(self, arrays: list[Array], present: Array) -> Whitened:
        matrices = _only(self._matrices(), (self._index >= 0) & present[self._index])
        roots, log_dets = jax.vmap(_symmetric_inverse_root)(matrices)
        valid = jnp.isfinite(roots).all()
        arrays = [self._times(jnp.where(valid, roots, 0), x) for x in arrays]
        return arrays, jnp.where(valid, log_dets.sum(), 0), valid

    def joined(self) -> AbstractErrors:
        starts = self._count * jnp.arange(len(self._index))[:, None, None]
        index = jnp.concatenate(jnp.where(self._index < 0, -1, self._index + starts))
        matrices = jnp.concatenate(jax.vmap(BlockCovariance._matrices)(self))
        count = len(starts) * self._count
        return replaced(self, _count=count, _index=index, correlation=matrices)


def members_of(labels: np.ndarray) -> np.ndarray:
    """A row for each label that is not negative, with its positions, padded with -1."""
    order = np.argsort(labels, stable=True)[np.count_nonzero(labels < 0) :]
    lengths = np.unique(labels[order], return_counts=True)[1]
    index = np.full((len(lengths), lengths.max(initial=1)), -1, np.int32)
    index[np.arange(index.shape[1]) < lengths[:, None]] = order
    return index


def _symmetric_inverse_root(C: Float[Array, "size size"]) -> tuple[Array, Array]:
    """C^-½ and log det C, or NaN unless C is positive definite.

    Of all ways to whiten, this keeps each observation nearest to itself, and so to its
    place (Kessy, Lewin and Strimmer 2018).
    """
    L, inverse = cholesky(C)
    below = jax.lax.stop_gradient(0.5 / jnp.sum(inverse**2))  # the least eigenvalue
    Z, _ = inverse_root(cholesky(C / below - identity_like(C))[0])
    return Z * jax.lax.rsqrt(below), 2 * jnp.sum(jnp.log(jnp.diag(L)))


def as_covariance(
    R: Any, values: Any, dtype: DTypeLike | None, name: str = "obs", observe: Any = None
) -> Any:
    """Check R against the values, `(p,)` or `(T, p)`, that it describes.

    Entries that belong only to missing values are never read, and may be anything.
    """
    if isinstance(R, RelativeError) and isinstance(observe, LogScale):
        raise ValueError(
            "R is a RelativeError, but under LogScale every error is relative already. "
            "Pass the variance of the logarithm."
        )
    if isinstance(R, AbstractErrors):
        R.check(values, name)
        return R if dtype is None else cast_leaves(R, dtype)
    per_time = isinstance(R, PerTime)
    if per_time and values.ndim == 1:
        raise TypeError("R is PerTime, but this is a single time. Pass that time's R.")
    if per_time:
        R.check_length("R", len(values))
    array = as_floats(R.values if per_time else R, "R", dtype)
    shape = array.shape[per_time:]
    check_R_shape(shape, values.shape[-1], name)

    known, seen = concrete(array), concrete(values)
    if known is not None:
        if seen is not None:
            used = ~np.isnan(seen)
            used = used if per_time or used.ndim == 1 else used.any(axis=0)
        elif shape:
            # Traced values may be missing wherever R is NaN.
            used = ~np.isnan(np.diagonal(known, 0, -2, -1) if len(shape) == 2 else known)
        else:
            used = ~np.isnan(known)[..., None]
        if len(shape) == 2:
            _check_dense(known, used)
        else:
            _check_variances(known, used if shape else used.any(axis=-1), "R")
    return PerTime(array) if per_time else array


def check_R_shape(shape: tuple[int, ...], p: int, name: str) -> None:
    """Raise unless an R of this shape serves p observations."""
    if shape not in ((), (p,), (p, p)):
        found = f"{shape[0]} variances" if len(shape) == 1 else f"shape {shape}"
        hint = " Wrap an R that changes with time in PerTime." if len(shape) > 1 else ""
        raise ValueError(
            f"R has {found} but {name} has {p} values. Pass a scalar, one variance for "
            f"each observation, or a {p} × {p} covariance.{hint}"
        )


def _check_variances(variances: np.ndarray, used: np.ndarray, name: str) -> None:
    bad = used & ~(np.isfinite(variances) & (variances > 0))
    if bad.any():
        raise ValueError(
            f"{first_entry(name, variances, bad)}, but a variance must be positive and "
            "finite. Use a small variance for a very accurate observation, and NaN "
            "among the observed values for a missing one."
        )


def _check_dense(R: np.ndarray, used: np.ndarray) -> None:
    variances = np.diagonal(R, 0, -2, -1)
    _check_variances(variances, used, "diag(R)")
    deviations = np.sqrt(np.where(used, variances, 1).astype(np.float64))
    correlation = np.where(
        used[..., :, None] & used[..., None, :],
        R / (deviations[..., :, None] * deviations[..., None, :]),
        np.eye(R.shape[-1]),
    )
    if not np.isfinite(correlation).all():
        bad = ~np.isfinite(correlation)
        raise ValueError(f"{first_entry('R', R, bad)}, but a covariance must be finite.")
    bad = np.abs(correlation - correlation.swapaxes(-1, -2)) > _SYMMETRY_TOLERANCE
    if bad.any():
        raise ValueError(
            f"R is not symmetric: {first_entry('R', R, bad)}, unlike its mirror image. "
            "Pass a covariance, not its square root."
        )
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError(
            "R is not positive definite: the least eigenvalue of its correlation matrix "
            f"is {np.linalg.eigvalsh(correlation).min():.3g}, but must be above zero."
        ) from None
