"""Errors that are correlated within groups of observations."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs.arrays import as_floats, as_numbers, concrete
from .._linalg.inverse_root import inverse_root
from .._linalg.lapack import cholesky
from .._linalg.products import identity_like
from .._parameters.leaves import fixed


@final
class BlockCovariance(eqx.Module):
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

    def _matrices(self) -> Float[Array, "groups size size"]:
        """The correlations of each group."""
        size, correlation = self._index.shape[1], self.correlation
        if not correlation.ndim:
            correlation = correlation + (1 - correlation) * np.eye(
                size, dtype=correlation.dtype
            )
        return correlation + np.zeros((len(self._index), 1, 1), correlation.dtype)


def members_of(labels: np.ndarray) -> np.ndarray:
    """A row for each label that is not negative, with its positions, padded with -1."""
    order = np.argsort(labels, stable=True)[np.count_nonzero(labels < 0) :]
    lengths = np.unique(labels[order], return_counts=True)[1]
    index = np.full((len(lengths), lengths.max(initial=1)), -1, np.int32)
    index[np.arange(index.shape[1]) < lengths[:, None]] = order
    return index


def symmetric_inverse_root(C: Float[Array, "size size"]) -> tuple[Array, Array]:
    """C^-½ and log det C, or NaN unless C is positive definite.

    Of all ways to whiten, this keeps each observation nearest to itself, and so to its
    place (Kessy, Lewin and Strimmer 2018).
    """
    L, inverse = cholesky(C)
    below = jax.lax.stop_gradient(0.5 / jnp.sum(inverse**2))  # the least eigenvalue
    Z, _ = inverse_root(cholesky(C / below - identity_like(C))[0])
    return Z * jax.lax.rsqrt(below), 2 * jnp.sum(jnp.log(jnp.diag(L)))
