"""Where a number may lie, and a map from there onto the whole real line."""

import abc
import dataclasses
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
from jaxtyping import Array


class AbstractRange(abc.ABC):
    """A range, with coordinates in which a change of one is large but not absurd."""

    #: +1 if a larger value guards a filter against divergence, and otherwise 0.
    _safe_direction: ClassVar[int] = 0

    @abc.abstractmethod
    def _contains(self, value: Any) -> Any:
        """Which entries of a NumPy or JAX array are allowed."""

    @abc.abstractmethod
    def _unconstrain(self, value: Array) -> Array:
        """From natural units to the real line."""

    @abc.abstractmethod
    def _constrain(self, free: Array) -> Array:
        """From the real line to natural units."""

    @abc.abstractmethod
    def __str__(self) -> str:
        """The range in words that complete "must be"."""


@final
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Real(AbstractRange):
    """Any finite number. `scale` is a typical change; None takes it from the value."""

    scale: float | None = None

    def _contains(self, value: Any) -> Any:
        return abs(value) < float("inf")

    def _unconstrain(self, value: Array) -> Array:
        return value / (self.scale or 1.0)

    def _constrain(self, free: Array) -> Array:
        return free * (self.scale or 1.0)

    def __str__(self) -> str:
        return "finite"


@final
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Positive(AbstractRange):
    """A number above zero, mapped by its logarithm over `scale`."""

    scale: float = 1.0

    def _contains(self, value: Any) -> Any:
        return value > 0

    def _unconstrain(self, value: Array) -> Array:
        return jnp.log(value) / self.scale

    def _constrain(self, free: Array) -> Array:
        return jnp.exp(free * self.scale)

    def __str__(self) -> str:
        return "positive"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Interval(AbstractRange):
    """A number from `lower` to `upper`, mapped by the logit."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        if not -float("inf") < self.lower < self.upper < float("inf"):
            raise ValueError(
                "Interval needs finite ends with lower < upper, but has "
                f"lower={self.lower} and upper={self.upper}."
            )

    def _contains(self, value: Any) -> Any:
        return (value >= self.lower) & (value <= self.upper)

    def _unconstrain(self, value: Array) -> Array:
        # Rounding can put a value on an end, where the logit is infinite.
        margin = jnp.finfo(value.dtype).eps
        fraction = (value - self.lower) / (self.upper - self.lower)
        free = jax.scipy.special.logit(jnp.clip(fraction, margin, 1 - margin))
        return jnp.where(self._contains(value), free, jnp.nan)

    def _constrain(self, free: Array) -> Array:
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(free)

    def __str__(self) -> str:
        return f"between {self.lower} and {self.upper}"


@final
class RelaxationWeight(Interval):
    """A share of the prior spread, which guards a filter as inflation does."""

    _safe_direction: ClassVar[int] = 1


@final
@dataclasses.dataclass(frozen=True)
class InflationFactor(AbstractRange):
    """A positive factor. Acts like log(factor − 1), but passes smoothly through 1."""

    _safe_direction: ClassVar[int] = 1
    _SMALL: ClassVar[float] = 0.01

    def _contains(self, value: Any) -> Any:
        return (value > 0) & (value < float("inf"))

    def _unconstrain(self, value: Array) -> Array:
        return jnp.arcsinh(jnp.log(value) / self._SMALL)

    def _constrain(self, free: Array) -> Array:
        return jnp.exp(self._SMALL * jnp.sinh(free))

    def __str__(self) -> str:
        return "positive and finite"


@final
@dataclasses.dataclass(frozen=True)
class Variance(AbstractRange):
    """Variances, mapped by their logarithms, or a covariance, by its log-Cholesky."""

    def _contains(self, value: Any) -> Any:
        finite = abs(value) < float("inf")
        return finite if value.ndim == 2 else finite & (value >= 0)

    def _unconstrain(self, value: Array) -> Array:
        if value.ndim != 2:
            return jnp.log(value)
        root = jnp.linalg.cholesky(value)
        diagonal = jnp.diag(root)
        return jnp.tril(root / diagonal[:, None], -1) + jnp.diag(2 * jnp.log(diagonal))

    def _constrain(self, free: Array) -> Array:
        if free.ndim != 2:
            return jnp.exp(free)
        unit = jnp.tril(free, -1) + jnp.eye(len(free), dtype=free.dtype)
        root = jnp.exp(jnp.diag(free) / 2)[:, None] * unit
        return jnp.matmul(root, root.T, precision="highest")

    def __str__(self) -> str:
        return "a finite variance of zero or more"
