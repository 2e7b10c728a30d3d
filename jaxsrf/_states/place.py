"""Where in an ensemble something went wrong."""

from typing import Any, Self, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._inputs.arrays import concrete, widest_float


@final
class Place(eqx.Module):
    """The place of a failure. An index that is unknown, or does not apply, is -1.

    Attributes:
        member: counted from 0.
        variable: an index into the flattened view.
        observation: a column of the record.
        value: what that member held or predicted there, if both are known.
    """

    member: Any = -1
    variable: Any = -1
    observation: Any = -1
    value: Any = 0.0

    @classmethod
    def unknown(cls) -> Self:
        """No place, as arrays that a loop can carry."""
        none = jnp.int32(-1)
        return cls(none, none, none, jnp.zeros((), widest_float()))

    @classmethod
    def of(
        cls,
        bad: Bool[Array, " columns"],
        blame: Float[Array, "members columns"],
        values: Float[Array, "members columns"],
        kind: str = "variable",
    ) -> Self:
        """The first bad column, and the member whose blame there is NaN or else largest."""
        if not bad.size:
            return cls()
        column = bad.argmax()
        member = abs(blame[:, column]).argmax()
        return cls(
            member, value=lax.stop_gradient(values[member, column]), **{kind: column}
        )

    def __str__(self) -> str:
        if concrete(self.member) is None or jnp.ndim(self.member):
            return repr(self)
        indices = {
            name: getattr(self, name) for name in ("member", "variable", "observation")
        }
        parts = [f"{name} {index}" for name, index in indices.items() if index >= 0]
        has_value = self.member >= 0 and len(parts) > 1
        return ", ".join(parts + [f"value {float(self.value):.7g}"] * bool(has_value))
