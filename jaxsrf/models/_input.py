"""Measured inputs that drive a model."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.arrays import as_floats, concrete, first_entry
from .._observations.times import as_times, times_from
from .._parameters.leaves import Fixed, fixed


@final
class Input(eqx.Module):
    """A measured series, such as rainfall, that a vector field calls as `rain(t)`.

    Each value holds from its time until the next or, with `interpolate`, they are joined
    by straight lines. Outside its times the series keeps its first or last value.
    `values` has a leading time axis. Pass the input to the model in `args`.
    """

    interpolate: bool = eqx.field(static=True)
    times: Float[Array, " time"] = fixed(Fixed.VERBATIM)
    values: Float[Array, "time ..."] = fixed()

    def __init__(self, times: Any, values: Any, *, interpolate: bool = False) -> None:
        times = as_times(times, "Input.times")
        self.times = times_from(times[0], times, "Input.times")
        self.values, self.interpolate = as_floats(values, "Input.values"), interpolate
        if self.values.shape[:1] != times.shape:
            raise ValueError(
                f"Input.values has shape {self.values.shape}, but needs a leading axis "
                f"of length {len(times)}, one value for each time."
            )
        known = concrete(self.values)
        if known is not None and not np.isfinite(known).all():
            raise ValueError(
                f"{first_entry('Input.values', known, ~np.isfinite(known))}, but an input "
                "must be finite. Drop or fill the rows that are missing."
            )

    def __call__(self, t: Any) -> Array:
        """The value at one time."""
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        row = jnp.maximum(jnp.searchsorted(times, t, side="right") - 1, 0)
        if not self.interpolate or len(times) == 1:
            return values[row]
        row = jnp.minimum(row, len(times) - 2)
        fraction = jnp.clip((t - times[row]) / (times[row + 1] - times[row]), 0, 1)
        return values[row] + fraction.astype(values.dtype) * (values[row + 1] - values[row])
