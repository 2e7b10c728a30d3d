"""Run a filter's inflation schemes, or its correction, around one analysis."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base.ensembles import Layout, is_sound
from .._base.random import fold
from .._base.status import Cause, Failure
from .interfaces import Evidence
from .neighbourhood import AbstractNeighbourhood
from .transforms.two_step import Scale


def schemes(inflation: Any) -> tuple[Any, ...]:
    """A filter's inflation, which is None, one scheme or several, as a tuple."""
    if inflation is None:
        return ()
    return inflation if isinstance(inflation, tuple) else (inflation,)


def like_inflation(inflation: Any, carries: list[Any]) -> Any:
    """The schemes' carries, in the structure of the filter's inflation."""
    return tuple(carries) if isinstance(inflation, tuple) else next(iter(carries), None)


class Inflater(NamedTuple):
    """Runs inflation schemes or a correction, on the variables that observations reach."""

    inflation: Any
    layout: Layout
    neighbourhood: AbstractNeighbourhood
    key: PRNGKeyArray | None

    def _parts(self, carry: Any) -> list[tuple[Any, Any, PRNGKeyArray | None]]:
        carries = carry if isinstance(self.inflation, tuple) else (carry,)
        pairs = zip(schemes(self.inflation), carries, strict=False)
        return [(part, carry, fold(self.key, i)) for i, (part, carry) in enumerate(pairs)]

    def _where_reached(self, present: Array, inflated: Array, original: Array) -> Array:
        reached = self.neighbourhood.reaches(present, self.layout.size)
        return jnp.where(reached & ~jnp.isnan(original), inflated, original)

    def checked(self, failure: Failure, plain: Array, inflated: Array) -> Failure:
        """The failure, or one for members that were lost, which would pass for a mask."""
        if all(part._stays_finite for part in schemes(self.inflation)):
            return failure
        return failure.unless(is_sound(inflated, jnp.isnan(plain[0])), Cause.ANALYSIS)

    def before(
        self, forecast: Array, carry: Any, present: Array, scale: Scale | None
    ) -> Array:
        if scale is not None:
            return scale.back(
                self.before(scale.forward(forecast), carry, present, None), forecast
            )
        for part, own, key in self._parts(carry):
            if part.acts_before:
                inflated = part.before(zero_for_nan(forecast), own, self.layout, key)
                forecast = self._where_reached(present, inflated, forecast)
        return forecast

    def after(
        self,
        posterior: Array,
        carry: Any,
        seen: tuple[Array, Array, Array, Array],
        scale: Scale | None,
    ) -> tuple[Array, Any]:
        if scale is not None and self.inflation is not None:
            seen = scale.forward(seen[0]), *seen[1:]
            inflated, carry = self.after(scale.forward(posterior), carry, seen, None)
            return scale.back(inflated, posterior), carry
        local_sum = functools.partial(self.neighbourhood.local_sum, size=self.layout.size)
        evidence, carries = Evidence(*seen, local_sum), []
        for part, own, key in self._parts(carry):
            inflated, own = part.after(
                zero_for_nan(posterior), own, evidence, self.layout, key
            )
            posterior = self._where_reached(evidence.present, inflated, posterior)
            carries.append(own)
        return posterior, like_inflation(self.inflation, carries)


def zero_for_nan(matrix: Array) -> Array:
    """Zeros for NaN, which would otherwise reach the gradient of a shared factor."""
    return jnp.where(jnp.isnan(matrix), 0, matrix)
