"""Observation errors that are not Gaussian."""

import abc
import math
from typing import Any, final

import jax
import jax.numpy as jnp
from jax.scipy import stats
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._inputs.arrays import concrete
from .._parameters.leaves import Checked, tunable
from .._parameters.ranges import Positive


class AbstractErrorDistribution(Checked):
    """An `R` for independent errors with a mean of zero and a shape of their own.

    A subclass describes an error of unit variance. A twin draws from it, and
    `Observation.log_density` evaluates it. All else takes the Gaussian of that variance.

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
