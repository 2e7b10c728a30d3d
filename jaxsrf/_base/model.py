"""What a model is, and the measured inputs that may drive one."""

import abc
import functools
import inspect
import zlib
from collections.abc import Callable
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .digests import reachable
from .ensembles import State, cast_like
from .inputs import advice_on_tracing, as_floats, as_sparse, concrete, first_entry
from .parameters import Checked, Fixed, fixed, parts_of, replaced, static_functions, tunable
from .random import Stream, fold, normals, require_key
from .ranges import Positive
from .times import as_times, rounding_of, times_from

Model = Callable[[State, Any, Any, Any], State]


class AbstractModel(eqx.Module):
    """A model that can tell a solver's failure from a state that blew up."""

    #: Whether it draws noise from its key.
    is_random: ClassVar[bool] = False

    @abc.abstractmethod
    def advance(
        self, state: State, t0: Array, t1: Array, key: PRNGKeyArray | None
    ) -> tuple[State, Bool[Array, ""]]:
        """The state at `t1`, and whether the solver succeeded."""


def advance_member(
    model: Model, member: State, t0: Array, t1: Array, key: PRNGKeyArray | None
) -> tuple[State, Bool[Array, ""]]:
    """One member at `t1`, in its own dtypes, and whether the model's solver succeeded."""
    model = with_drawn_inputs(model, key)
    with advice_on_tracing("the model"):
        if isinstance(model, AbstractModel):
            moved, ok = model.advance(member, t0, t1, key)
        else:
            moved, ok = model(member, t0, t1, key), jnp.asarray(True)
    for series in inputs_of(model):
        ok &= series.covers(t0, t1)
    advice = "A model is (state, t0, t1, key) -> state, on one member."
    return cast_like(moved, member, "The model", advice), ok


def check_is_model(model: Any) -> None:
    """Raise unless this is None, or can be called as a model."""
    expected = "model must be None or a function (state, t0, t1, key) -> state"
    if not (model is None or callable(model)):
        raise TypeError(
            f"{expected}, but is a {type(model).__name__}. Wrap a diffrax term in "
            "srf.ODEModel."
        )
    if isinstance(model, jax.tree_util.Partial) and not (model.args or model.keywords):
        model = model.func
    if inspect.isfunction(model):
        signature = inspect.signature(model, follow_wrapped=False)
        try:
            signature.bind(None, None, None, None)
        except TypeError:
            raise TypeError(
                f"{expected}, but takes {signature}. For a vector field, pass "
                "srf.ODEModel(diffrax.ODETerm(field), steps=...)."
            ) from None


def as_model(model: Any) -> Any:
    """The checked model, as a pytree that plain `jax.jit` takes if it is a function."""
    check_is_model(model)
    return (
        static_functions(model) if jax.tree_util.all_leaves([model]) else as_sparse(model)
    )


def as_required_model(model: Any) -> Any:
    """The same, for a filter that cannot do without one."""
    if not callable(model):
        raise TypeError(
            "model must be a function (state, t0, t1, key) -> state, such as "
            f"filt.model, but is a {type(model).__name__}."
        )
    return as_model(model)


@final
class Input(Checked):
    """A measured series, such as rainfall, that a vector field calls as `rain(t)`.

    Each value holds from its time until the next or, with `interpolate`, they are joined
    by straight lines. `values` has a leading time axis. Pass the input to the model in
    `args`.

    Args:
        interpolate: join the values by straight lines.
        extend: keep the first or last value outside its times. Without this, a run that
            goes there is refused. A last value that is not interpolated holds as long as
            the one before it.
        relative_deviation: makes it uncertain. In each forecast, each member multiplies
            each value by its own log-normal factor, of mean 1 and this standard deviation.
    """

    interpolate: bool = eqx.field(static=True)
    extend: bool = eqx.field(static=True)
    times: Float[Array, " time"] = fixed(Fixed.VERBATIM)
    values: Float[Array, "time ..."] = fixed()
    relative_deviation: Array | None = tunable(Positive())
    key: PRNGKeyArray | None = fixed(Fixed.VERBATIM)
    #: Keeps apart the inputs that are drawn with one key.
    _label: np.ndarray | None = fixed()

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
        row = self._row(t)
        if not self.interpolate or len(times) == 1:
            return self._at(row)
        row = jnp.minimum(row, len(times) - 2)
        fraction = jnp.clip((t - times[row]) / (times[row + 1] - times[row]), 0, 1)
        first, second = self._at(row), self._at(row + 1)
        return first + fraction.astype(first.dtype) * (second - first)

    def _row(self, t: Any) -> Array:
        """The last row that has begun, or the first."""
        row = jnp.maximum(jnp.searchsorted(self.times, t, side="right") - 1, 0)
        return row + (t >= self.start_of(row + 1))

    def start_of(self, row: Array) -> Array:
        """When a row begins, or infinity past the last: a rounding before its time."""
        times = jnp.asarray(self.times)
        time, before = times[row], times[jnp.maximum(row - 1, 0)]
        start = time - jnp.minimum(rounding_of(time), (time - before) / 16)
        return jnp.where(row < len(times), start, jnp.inf)

    def next_time(self, t: Array) -> Array:
        """That of the first row that has not begun, or infinity."""
        row = self._row(t) + 1
        return jnp.where(row < len(self.times), jnp.asarray(self.times)[row], jnp.inf)

    def covers(self, t0: Any, t1: Any) -> Any:
        """Whether it has values from `t0` to `t1`, or needs none."""
        if self.extend or len(times := self.times) < 2:
            return True
        step = times[-1] - times[-2]
        last = times[-1] + (0 if self.interpolate else step)
        return (t0 == t1) | ((t0 >= times[0] - step / 100) & (t1 <= last + step / 100))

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
    # JAX's own walk is the quicker, and leaves only the functions to look into.
    ends = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Input | functools.partial))
    return [x for x in reachable(list(filter(callable, ends))) if isinstance(x, Input)]


def is_random(model: Any) -> bool:
    """Whether a model is known to draw noise, or an uncertain input."""
    uncertain = any(x.relative_deviation is not None for x in inputs_of(model))
    return uncertain or (isinstance(model, AbstractModel) and model.is_random)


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


def check_inputs_cover(model: Any, t0: Any, t1: Any) -> None:
    """Raise if a forecast is known to read an input outside its times."""
    start, end = concrete(t0), concrete(t1)
    if start is None or end is None:
        return
    for series in inputs_of(model):
        if concrete(series.times) is None:
            continue
        known = replaced(series, times=np.asarray(series.times))
        if not np.all(known.covers(start, end)):
            raise ValueError(
                f"An Input covers the times from {known.times[0]:g} to "
                f"{known.times[-1]:g}, but the model runs from {start.min():g} to "
                f"{end.max():g}. Give it more values, or pass extend=True."
            )
