"""Where a number may lie, and a map from there onto the whole real line."""

import abc
import dataclasses
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


class AbstractRange(abc.ABC):
    """A range, with coordinates in which a change of one is large but not absurd."""

    #: +1 if a larger value guards a filter against divergence, and otherwise 0.
    safe_direction: ClassVar[int] = 0

    @abc.abstractmethod
    def contains(self, value: Any) -> Any:
        """Which entries of a NumPy or JAX array are allowed."""

    @abc.abstractmethod
    def unconstrain(self, value: Array) -> Array:
        """From natural units to the real line."""

    @abc.abstractmethod
    def constrain(self, free: Array) -> Array:
        """From the real line to natural units."""

    def log_jacobian(self, free: Array) -> Array:
        """log |det| of the derivative of `constrain`."""
        return jnp.log(jax.jvp(self.constrain, (free,), (jnp.ones_like(free),))[1]).sum()

    def on_end(self, value: Any) -> Any:
        """Which entries have no image of their own."""
        return np.zeros(value.shape, bool)

    @abc.abstractmethod
    def __str__(self) -> str:
        """The range in words that complete "must be"."""


@final
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Real(AbstractRange):
    """Any finite number. `scale` is a typical change; None takes it from the value."""

    scale: float | None = None

    def contains(self, value: Any) -> Any:
        return abs(value) < float("inf")

    def unconstrain(self, value: Array) -> Array:
        return value / (self.scale or 1.0)

    def constrain(self, free: Array) -> Array:
        return free * (self.scale or 1.0)

    def __str__(self) -> str:
        return "finite"


@final
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Positive(AbstractRange):
    """A number above zero, mapped by its logarithm over `scale`."""

    scale: float = 1.0

    def contains(self, value: Any) -> Any:
        return value > 0

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(value) / self.scale

    def constrain(self, free: Array) -> Array:
        return jnp.exp(free * self.scale)

    def __str__(self) -> str:
        return "positive"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Interval(AbstractRange):
    """A number from `lower` to `upper`, mapped by the logit. The ends may be arrays."""

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        lower, upper = (np.asarray(end, float) for end in (self.lower, self.upper))
        if not np.all((-np.inf < lower) & (lower < upper) & (upper < np.inf)):
            raise ValueError(
                "Interval needs finite ends with lower < upper, but has "
                f"lower={self.lower} and upper={self.upper}."
            )
        for name in "lower", "upper":
            object.__setattr__(self, name, _hashable(getattr(self, name)))

    def _ends(self, value: Any) -> tuple[Any, Any]:
        dtype = (
            jnp.result_type(value.dtype, float)
            if value.dtype.kind in "iub"
            else value.dtype
        )
        return np.asarray(self.lower, dtype), np.asarray(self.upper, dtype)

    def contains(self, value: Any) -> Any:
        lower, upper = self._ends(value)
        rounding = 4 * jnp.finfo(lower.dtype).eps * np.maximum(abs(lower), abs(upper))
        return (value >= lower - rounding) & (value <= upper + rounding)

    def on_end(self, value: Any) -> Any:
        lower, upper = self._ends(value)
        return (value <= lower) | (value >= upper)

    def unconstrain(self, value: Array) -> Array:
        # Rounding can put a value on an end, where the logit is infinite.
        margin, (lower, upper) = jnp.finfo(value.dtype).eps, self._ends(value)
        fraction = (value - lower) / (upper - lower)
        free = jax.scipy.special.logit(jnp.clip(fraction, margin, 1 - margin))
        return jnp.where(self.contains(value), free, jnp.nan)

    def constrain(self, free: Array) -> Array:
        lower, upper = self._ends(free)
        return lower + (upper - lower) * jax.nn.sigmoid(free)

    def __str__(self) -> str:
        return f"between {self.lower} and {self.upper}"


def _hashable(numbers: Any) -> Any:
    numbers = np.asarray(numbers).tolist()
    return tuple(map(_hashable, numbers)) if isinstance(numbers, list) else numbers


@final
class RelaxationWeight(Interval):
    """A share of the prior spread, which guards a filter as inflation does."""

    safe_direction: ClassVar[int] = 1


@final
@dataclasses.dataclass(frozen=True)
class InflationFactor(AbstractRange):
    """A positive factor. Acts like log(factor − 1), but passes smoothly through 1."""

    safe_direction: ClassVar[int] = 1
    _SMALL: ClassVar[float] = 0.01

    def contains(self, value: Any) -> Any:
        return (value > 0) & (value < float("inf"))

    def unconstrain(self, value: Array) -> Array:
        return jnp.arcsinh(jnp.log(value) / self._SMALL)

    def constrain(self, free: Array) -> Array:
        return jnp.exp(self._SMALL * jnp.sinh(free))

    def __str__(self) -> str:
        return "positive and finite"


@final
@dataclasses.dataclass(frozen=True)
class Variance(AbstractRange):
    """Variances, mapped by their logarithms, or a covariance, by its log-Cholesky."""

    def contains(self, value: Any) -> Any:
        finite = abs(value) < float("inf")
        return finite if value.ndim == 2 else finite & (value >= 0)

    def unconstrain(self, value: Array) -> Array:
        if value.ndim != 2:
            return jnp.log(value)
        root = jnp.linalg.cholesky(value)
        diagonal = jnp.diag(root)
        return jnp.tril(root / diagonal[:, None], -1) + jnp.diag(2 * jnp.log(diagonal))

    def constrain(self, free: Array) -> Array:
        if free.ndim != 2:
            return jnp.exp(free)
        unit = jnp.tril(free, -1) + jnp.eye(len(free), dtype=free.dtype)
        root = jnp.exp(jnp.diag(free) / 2)[:, None] * unit
        return jnp.matmul(root, root.T, precision="highest")

    def log_jacobian(self, free: Array) -> Array:
        """Of a covariance's lower triangle. The unused entries get a standard normal."""
        if free.ndim != 2:
            return free.sum()
        return (len(free) + 1) / 2 * jnp.trace(free) - jnp.sum(jnp.triu(free, 1) ** 2) / 2

    def __str__(self) -> str:
        return "a finite variance of zero or more"
