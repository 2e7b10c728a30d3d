"""Apply a filter's inflation schemes."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._kernel.neighbourhood import AbstractNeighbourhood
from .._random.keys import fold
from .._states.ensembles import Layout
from .base import Evidence


def schemes(inflation: Any) -> tuple[Any, ...]:
    """A filter's inflation, which is None, one scheme or several, as a tuple."""
    if inflation is None:
        return ()
    return inflation if isinstance(inflation, tuple) else (inflation,)


def like_inflation(inflation: Any, carries: list[Any]) -> Any:
    """The schemes' carries, in the structure of the filter's inflation."""
    return tuple(carries) if isinstance(inflation, tuple) else next(iter(carries), None)


class Inflater(NamedTuple):
    """Runs the filter's inflation schemes, on the variables that observations reach."""

    inflation: Any
    layout: Layout
    neighbourhood: AbstractNeighbourhood
    key: PRNGKeyArray | None

    def parts(self, carry: Any) -> list[tuple[Any, Any, PRNGKeyArray | None]]:
        carries = carry if isinstance(self.inflation, tuple) else (carry,)
        pairs = zip(schemes(self.inflation), carries, strict=False)
        return [(part, carry, fold(self.key, i)) for i, (part, carry) in enumerate(pairs)]

    def where_reached(self, present: Array, inflated: Array, original: Array) -> Array:
        reached = self.neighbourhood.reaches(present, self.layout.size)
        return jnp.where(reached & ~jnp.isnan(original), inflated, original)

    def before(self, forecast: Array, carry: Any, present: Array) -> Array:
        for part, own, key in self.parts(carry):
            if part.acts_before:
                inflated = part.before(unmasked(forecast), own, self.layout, key)
                forecast = self.where_reached(present, inflated, forecast)
        return forecast

    def after(
        self, posterior: Array, carry: Any, seen: tuple[Array, Array, Array, Array]
    ) -> tuple[Array, Any]:
        local_sum = functools.partial(self.neighbourhood.local_sum, size=self.layout.size)
        evidence, carries = Evidence(*seen, local_sum), []
        for part, own, key in self.parts(carry):
            inflated, own = part.after(unmasked(posterior), own, evidence, self.layout, key)
            posterior = self.where_reached(evidence.present, inflated, posterior)
            carries.append(own)
        return posterior, like_inflation(self.inflation, carries)


def unmasked(matrix: Array) -> Array:
    """Zeros for NaN, which would otherwise reach the gradient of a shared factor."""
    return jnp.where(jnp.isnan(matrix), 0, matrix)
