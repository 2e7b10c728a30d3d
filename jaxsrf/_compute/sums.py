"""Sums over a long run that keep their digits in float32."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax


class Sum(NamedTuple):
    """A compensated sum of pytrees (Kahan 1965)."""

    total: Any
    excess: Any  # what rounding has added to the total

    @classmethod
    def zeros(cls, like: Any) -> Self:
        """The empty sum of terms with these shapes."""
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
        return cls(zeros, zeros)

    def plus(self, term: Any) -> Self:
        """With one more term."""
        term = jax.tree.map(jnp.subtract, term, self.excess)
        total = jax.tree.map(jnp.add, self.total, term)
        excess = jax.tree.map(_excess, total, self.total, term)
        return type(self)(total, lax.stop_gradient(excess))


def _excess(total: Any, before: Any, term: Any) -> Any:
    return jnp.where(jnp.isinf(total), 0, (total - before) - term)
