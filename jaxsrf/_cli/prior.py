"""The initial members of a record's filter, from a centre and a deviation for each name."""

from collections.abc import Callable, Mapping
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._parameters.ranges import AbstractRange, Real
from .._states.bounds import Bound
from .._states.ensembles import Augmented


@final
class Normal(eqx.Module):
    """Independent draws, normal in the space where the filter analyses them.

    Under `Positive()` they are log-normal, with the centre as their median.
    """

    centre: Float[np.ndarray, "..."]
    deviation: Float[np.ndarray, "..."]
    bound: AbstractRange = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Array:
        start = jnp.asarray(self.centre), jnp.asarray(self.deviation)
        centre, deviation = jax.jvp(self.bound._unconstrain, start[:1], start[1:])
        return self.bound._constrain(
            centre + deviation * jax.random.normal(key, centre.shape)
        )


@final
class WithConstants(eqx.Module):
    """A draw of the state, and of each constant that is to be estimated."""

    state: Callable[[PRNGKeyArray], Any]
    constants: dict[str, Normal]

    def __call__(self, key: PRNGKeyArray) -> Augmented:
        first, *keys = jax.random.split(key, 1 + len(self.constants))
        pairs = zip(sorted(self.constants), keys, strict=True)
        return Augmented(self.state(first), {n: self.constants[n](k) for n, k in pairs})


@final
class Stacked(eqx.Module):
    """A vector whose entries have different bounds."""

    entries: list[Normal]

    def __call__(self, key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, len(self.entries))
        return jnp.stack([draw(k) for draw, k in zip(self.entries, keys, strict=True)])


def state_prior(priors: Mapping[str, Any], bounds: Any) -> Normal | Stacked:
    """The draw of a vector, with an entry for each name, under one bound or a list."""
    own = bounds if isinstance(bounds, list) else [bounds] * len(priors)
    each = list(map(scalar_prior, priors, priors.values(), own))
    if len({draw.bound for draw in each}) > 1:
        return Stacked(each)
    return jax.tree.map(lambda *entries: np.stack(entries), *each)


def scalar_prior(name: str, prior: Any, bound: Bound | None) -> Normal:
    """The draw of one number, from a pair (centre, deviation) or a known value."""
    try:
        centre, deviation = map(float, (prior, 0) if np.ndim(prior) == 0 else prior)
    except (TypeError, ValueError):
        centre = deviation = np.nan
    if not (np.isfinite(centre) and 0 <= deviation < np.inf):
        raise ValueError(
            f"{name} starts as {prior!r}, but needs a finite centre and a deviation "
            "that is not negative, as in (1.5, 0.2)."
        )
    bound = bound if isinstance(bound, AbstractRange) else Real()  # the filter clips
    if not np.all(bound._contains(np.array(centre))):
        raise ValueError(f"{name} starts at {centre:g}, but by its bounds must be {bound}.")
    return Normal(np.array(centre), np.array(deviation), bound)
