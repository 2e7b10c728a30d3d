"""Initial states for the named experiments. As modules, new numbers never recompile."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.inputs import ENABLE_X64, widest_float
from .._base.model import Model, advance_member
from .._base.parameters import cast_leaves

#: An error within so many spreads is no divergence, however poor the filter or the network.
HONEST_SPREADS = 3.0


def as_dtype(dtype: DTypeLike | None) -> np.dtype:
    """The float type of an experiment: the widest, unless one is asked for."""
    chosen = widest_float() if dtype is None else np.dtype(dtype)
    if chosen not in (np.float32, widest_float()):
        raise ValueError(
            f"dtype is {chosen}, but must be float32, or float64 after {ENABLE_X64}."
        )
    return chosen


@final
class Gaussian(eqx.Module):
    """Independent normal draws about a mean."""

    mean: Float[np.ndarray, "..."]
    deviation: Float[np.ndarray, "..."]

    def __init__(self, mean: Any, deviation: Any, dtype: DTypeLike | None = None) -> None:
        self.mean = np.asarray(mean, as_dtype(dtype))
        self.deviation = np.asarray(deviation, as_dtype(dtype))

    def __call__(self, key: PRNGKeyArray) -> Array:
        return self.mean + self.deviation * jax.random.normal(
            key, self.mean.shape, self.mean.dtype
        )


@final
class SpunUp(eqx.Module):
    """A draw from the model's climate: a Gaussian draw, run freely for a while."""

    start: Gaussian
    model: Model
    interval: float = eqx.field(static=True)
    forecasts: int = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Array:
        model = cast_leaves(self.model, self.start.mean.dtype)

        def advance(state: Array, index: Array) -> tuple[Array, None]:
            t = index.astype(widest_float()) * self.interval
            return advance_member(model, state, t, t + self.interval, None)[0], None

        return lax.scan(advance, self.start(key), jnp.arange(self.forecasts))[0]


def usual_burn_in(cycles: int) -> int:
    """400 cycles, as in the tabulated scores, or a fifth of a shorter run."""
    return min(400, cycles // 5)
