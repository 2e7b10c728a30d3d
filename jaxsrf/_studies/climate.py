"""The rule for divergence in a twin that has no threshold."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._states.ensembles import State, repeated
from ..diagnostics._cycle import as_matrix

_SPREADS = 3


class Climate(NamedTuple):
    """The truth's running mean and sum of squares about it (Welford 1962)."""

    mean: Float[Array, " state"]
    squares: Float[Array, " state"]
    first_spread: Float[Array, ""]

    @classmethod
    def start(cls, size: int, dtype: DTypeLike) -> Self:
        """Before any cycle."""
        return cls(jnp.zeros(size, dtype), jnp.zeros(size, dtype), jnp.zeros((), dtype))

    def seeing(self, truth: State, spread: Array, seen: Array) -> Self:
        """With one more truth, after `seen` of them."""
        row = lax.stop_gradient(as_matrix(repeated(truth, 1))[0]).astype(self.mean.dtype)
        mean = self.mean + (row - self.mean) / jnp.maximum(seen + 1, 1).astype(row.dtype)
        squares = self.squares + (row - self.mean) * (row - mean)
        return type(self)(mean, squares, jnp.where(seen == 0, spread, self.first_spread))

    def threshold(self, spread: Array, seen: int) -> Array:
        """An error is worse than climatology past the truth's standard deviation.

        A truth that hardly moves has none to speak of, so the error must also be past what
        the filter's spread allows for, unless that has itself grown.
        """
        climate = jnp.sqrt(jnp.nanmean(self.squares) / seen)
        return jnp.maximum(climate, _SPREADS * jnp.minimum(spread, self.first_spread))
