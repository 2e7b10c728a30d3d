"""Observation errors that are not Gaussian."""

import abc
import math
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.inputs import concrete
from .._base.parameters import Checked, check_leaves, tunable
from .._base.ranges import Positive
from .errors import AbstractErrors, check_R_shape

#: Errors, in standard deviations, at which a density is integrated. The tails are sparser.
_NODES = np.sinh(np.linspace(-12, 12, 8193))


class AbstractErrorDistribution(AbstractErrors, Checked):
    """An `R` for independent errors with a mean of zero and a shape of their own.

    A subclass describes an error of unit variance. A twin draws from it, and the
    particle and variational filters and every band follow its density. A Kalman update,
    which is the best linear one for any errors, takes only the variance.

    Attributes:
        variance: one number, or one for each observation.
    """

    variance: Any = tunable(Positive())

    def __check_init__(self) -> None:
        if (shape := getattr(self.variance, "shape", None)) is None or len(shape) > 1:
            raise ValueError(
                f"{type(self).__name__}.variance must be one number, or one for each "
                f"observation, but is {self.variance!r}."
            )

    def variances_at(self, values: Array) -> Array:
        return self.variance

    def check(self, values: Any, name: str) -> None:
        check_leaves(self)  # again, since a sweep may have changed it
        self.__check_init__()
        check_R_shape(np.shape(self.variance), values.shape[-1], name)

    def joined(self) -> AbstractErrors:
        return jax.tree.map(lambda x: x[0], self)

    def cdf(self, z: Array) -> Array:
        return jnp.interp(z, *self._table(z.dtype))

    def quantile(self, level: Array) -> Array:
        return jnp.interp(level, *self._table(level.dtype)[::-1])

    def _table(self, dtype: DTypeLike) -> tuple[Array, Array]:
        """Errors, and the chance of one below each, by the midpoint rule."""
        nodes = jnp.asarray(_NODES, dtype)
        shares = jnp.exp(self.log_density((nodes[1:] + nodes[:-1]) / 2)) * jnp.diff(nodes)
        totals = jnp.cumsum(jnp.pad(shares.astype(dtype), (1, 0)))
        return nodes, totals / totals[-1]

    @abc.abstractmethod
    def log_density(self, z: Float[Array, " obs"]) -> Float[Array, " obs"]:
        """That of each error, given in standard deviations."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Float[Array, " size"]:
        """Errors, in standard deviations."""


@final
class StudentT(AbstractErrorDistribution):
    """Errors with heavy tails, as from an instrument with outliers.

    Attributes:
        variance: one number, or one for each observation.
        degrees_of_freedom: above 2. The fewer, the heavier the tails.
    """

    degrees_of_freedom: Any = tunable(Positive(), default=4.0)

    def __check_init__(self) -> None:
        known = concrete(self.degrees_of_freedom)
        if jnp.ndim(self.degrees_of_freedom) or not (known is None or known > 2):
            raise ValueError(
                f"degrees_of_freedom is {self.degrees_of_freedom}, but must be one number "
                "above 2, for the variance to be finite."
            )

    @property
    def _scale(self) -> Array:
        return jnp.sqrt(1 - 2 / self.degrees_of_freedom)

    def log_density(self, z: Array) -> Array:
        return stats.t.logpdf(z, self.degrees_of_freedom, scale=self._scale)

    def draw(self, key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Array:
        return self._scale * jax.random.t(key, self.degrees_of_freedom, (size,), dtype)


@final
class Laplace(AbstractErrorDistribution):
    """Errors whose density falls exponentially each way.

    Attributes:
        variance: one number, or one for each observation.
    """

    def log_density(self, z: Array) -> Array:
        return stats.laplace.logpdf(z, scale=math.sqrt(0.5))

    def draw(self, key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Array:
        return math.sqrt(0.5) * jax.random.laplace(key, (size,), dtype)
