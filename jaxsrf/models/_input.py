"""Measured inputs that drive a model."""

import zlib
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._inputs.arrays import as_floats, concrete, first_entry
from .._inputs.warning import warn
from .._observations.times import as_times, times_from
from .._parameters.leaves import Checked, Fixed, fixed, parts_of, tunable
from .._parameters.ranges import Positive
from .._parameters.reachable import reachable
from .._random.keys import Stream, fold, require_key
from .._random.normals import normals


@final
class Input(Checked):
    """A measured series, such as rainfall, that a vector field calls as `rain(t)`.

    Each value holds from its time until the next or, with `interpolate`, they are joined
    by straight lines. `values` has a leading time axis. Pass the input to the model in
    `args`.

    Args:
        interpolate: join the values by straight lines.
        extend: keep the first or last value outside its times. Without this, a run that
            goes there warns. A last value that is not interpolated holds as long as the one
            before it.
        relative_deviation: makes it uncertain. In each forecast, each member multiplies
            each value by its own log-normal factor, of mean 1 and this standard deviation.
    """

    interpolate: bool = eqx.field(static=True)
    extend: bool = eqx.field(static=True)
    times: Float[Array, " time"] = fixed(Fixed.VERBATIM)
    values: Float[Array, "time ..."] = fixed()
    relative_deviation: Array | None = tunable(Positive())
    key: PRNGKeyArray | None = fixed(Fixed.VERBATIM)
    _label: np.ndarray | None = (
        fixed()
    )  # keeps apart the inputs that are drawn with one key

    def __init__(
        self,
        times: Any,
        values: Any,
        *,
        interpolate: bool = False,
        extend: bool = False,
        relative_deviation: Any = None,
    ) -> None:
        self.extend, self.relative_deviation, self.key = extend, relative_deviation, None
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
        label = np.array(0 if known is None else zlib.crc32(known.tobytes()), np.uint32)
        self._label = None if relative_deviation is None else label

    def drawn(self, key: PRNGKeyArray | None) -> Self:
        """One member's own input. A filter draws those in its model's fields by itself."""
        if self.relative_deviation is None:
            return self
        return self._with_key(fold(key, self._label))

    def _with_key(self, key: PRNGKeyArray | None) -> Self:
        key = require_key(key, "An uncertain Input")
        drawn: Self = eqx.tree_at(lambda x: x.key, self, key, is_leaf=lambda x: x is None)
        return drawn

    def __call__(self, t: Any) -> Array:
        """The value at one time."""
        times = jnp.asarray(self.times)
        row = jnp.maximum(jnp.searchsorted(times, t, side="right") - 1, 0)
        if not self.interpolate or len(times) == 1:
            return self._at(row)
        row = jnp.minimum(row, len(times) - 2)
        fraction = jnp.clip((t - times[row]) / (times[row + 1] - times[row]), 0, 1)
        first, second = self._at(row), self._at(row + 1)
        return first + fraction.astype(first.dtype) * (second - first)

    def _at(self, row: Array) -> Array:
        value = jnp.asarray(self.values)[row]
        if self.relative_deviation is None:
            return value
        if self.key is None:
            raise ValueError(
                "This Input is uncertain, but has no member's key. Pass it to the model in "
                "args, or call rain.drawn(key)(t) with the model's key."
            )
        variance = jnp.log1p(self.relative_deviation**2).astype(value.dtype)
        draws = normals(fold(self.key, row), value.size, value.dtype).reshape(value.shape)
        return value * jnp.exp(jnp.sqrt(variance) * draws - variance / 2)


def inputs_of(tree: Any) -> list[Input]:
    """The inputs that a model holds or closes over."""
    return [leaf for leaf in reachable(tree, Input) if isinstance(leaf, Input)]


def with_drawn_inputs(model: Any, key: PRNGKeyArray | None) -> Any:
    """The model, with one member's draw of each uncertain input in its fields."""

    def places(model: Any) -> list[Input]:
        return [parts_of(model, Input)[i] for i in found]

    every = parts_of(model, Input)
    found = [i for i, x in enumerate(every) if x.relative_deviation is not None]
    if not found:
        return model
    drawn = [every[i]._with_key(fold(key, Stream.INPUT, i)) for i in found]
    return eqx.tree_at(places, model, drawn)


def with_inputs_until(tree: Any, end: Any) -> Any:
    """The tree, with the inputs in its fields cut to what is read by this time."""

    def cut(node: Any) -> Any:
        if not isinstance(node, Input):
            return node
        side: Any = "left" if node.interpolate else "right"
        rows = np.searchsorted(node.times, np.asarray(end, node.times.dtype), side)
        node = jax.tree.map(lambda x: None if x is node._label else x, node)
        kept = slice(max(1, rows + node.interpolate))
        return eqx.tree_at(
            lambda x: (x.times, x.values), node, (node.times[kept], node.values[kept])
        )

    return jax.tree.map(cut, tree, is_leaf=lambda node: isinstance(node, Input))


def warn_if_inputs_end(model: Any, t0: Any, t1: Any) -> None:
    """Warn if a forecast is known to read an input outside its times."""
    start, end = concrete(t0), concrete(t1)
    if start is None or end is None or np.all(start == end):
        return
    for series in inputs_of(model):
        if series.extend or (times := concrete(series.times)) is None or len(times) < 2:
            continue
        step = times[-1] - times[-2]
        last = times[-1] + (0 if series.interpolate else step)
        if np.any((start < times[0] - step / 100) | (end > last + step / 100)):
            warn(
                f"An Input covers the times from {times[0]:g} to {last:g}, but the model "
                f"runs from {start.min():g} to {end.max():g}, and repeats its first or "
                "last value there. Give it more values, or pass extend=True."
            )
