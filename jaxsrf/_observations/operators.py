"""Observation operators: the identity, indices, a matrix, a grid's or a function."""

import functools
import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._base.ensembles import Ensemble, dynamic_part, member_count
from .._base.inputs import (
    advice_on_tracing,
    as_floats,
    as_numbers,
    as_sparse,
    check_is_real,
    concrete,
    first_entry,
    is_sparse,
    warn,
)
from .._base.labels import check_no_labels
from .._base.linalg.products import dot
from .._base.parameters import fixed
from .._base.space import View, in_view
from .interpolation import Interpolation
from .masks import predict_around_mask


@final
class PerTime(eqx.Module):
    """A value for each observation time, stacked along a leading axis.

    Wraps `R`, `observe`, or the coordinates of a moving network. For a function, pass
    an equinox module or a `jax.tree_util.Partial` whose arrays have that axis.
    """

    values: Any

    def __init__(self, values: Any) -> None:
        check_no_labels(values, "PerTime")
        self.values = values if callable(values) else as_numbers(values, "PerTime")

    def check_length(self, name: str, times: int) -> None:
        """Raise unless there is one entry for each of `times` times."""
        shapes = [x.shape for x in jax.tree.leaves(self.values) if eqx.is_array(x)]
        if not shapes or any(shape[:1] != (times,) for shape in shapes):
            raise ValueError(
                f"{name} is PerTime with arrays of shapes {shapes}, but there are "
                f"{times} times. Each array needs a leading axis of length {times}."
            )


def at_row(value: Any, row: int | Array) -> Any:
    """What `value` is at one row: itself, unless it is `PerTime`."""
    if not isinstance(value, PerTime):
        return value

    def pick(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return leaf[row] if isinstance(row, int) else jnp.asarray(leaf)[row]

    return jax.tree.map(pick, value.values)


class AbstractScale(eqx.Module):
    """An operator, and which of its observations are not plain numbers."""

    observe: Any
    where: Bool[np.ndarray, "*obs"]

    def __check_init__(self) -> None:
        if self.where.dtype != bool or self.where.ndim > 1:
            raise ValueError(
                "where must be True, or one boolean for each observation, but has dtype "
                f"{self.where.dtype} and shape {self.where.shape}."
            )
        if isinstance(self.observe, AbstractScale):
            raise TypeError(
                f"{type(self).__name__} wraps {type(self.observe).__name__}, but takes a "
                "plain operator. Take any logarithms in the operator and the values "
                "instead."
            )


@final
class LogScale(AbstractScale):
    """An `observe` whose errors are Gaussian in the natural logarithm.

    The observed values stay in natural units. `R`, the innovations and the likelihood
    are those of their logarithms, so R = 0.01 is an error of about 10%. `where` picks
    the observations that this applies to, with one boolean for each.
    """

    def __init__(self, observe: Any = None, where: Any = True) -> None:
        self.observe, self.where = as_operator(observe), as_numbers(where, "where")


@final
class Angular(AbstractScale):
    """An `observe` of angles, so that a reading of 1° lies 2° from a prediction of 359°.

    `period` is one turn, such as 360. `where` is as in `LogScale`.
    """

    period: Any = fixed()

    def __init__(
        self, observe: Any = None, period: Any = 2 * math.pi, where: Any = True
    ) -> None:
        self.observe, self.where = as_operator(observe), as_numbers(where, "where")
        self.period = as_floats(period, "period")
        known = concrete(self.period)
        if self.period.ndim or (known is not None and not 0 < known < math.inf):
            raise ValueError(f"period must be one positive number, but is {period}.")


def as_operator(observe: Any) -> Any:
    """Check the kind of an operator, and make lists arrays."""
    if observe is None or callable(observe) or isinstance(observe, AbstractScale):
        return observe
    if is_sparse(observe):
        observe = as_sparse(observe)
        _check_finite(observe.data)
        return observe
    per_time = isinstance(observe, PerTime)
    if per_time and callable(observe.values):
        return observe
    array = as_numbers(observe.values if per_time else observe, "observe")
    ndim = array.ndim - per_time
    if ndim == 2:
        array = as_floats(array, "observe")
        _check_finite(array)
    elif ndim == 1 and (jnp.issubdtype(array.dtype, jnp.integer) or not array.size):
        array = array if array.size else np.zeros(array.shape, int)
    else:
        raise TypeError(
            f"observe has dtype {array.dtype} and shape {array.shape}. Pass None, a "
            "vector of integer indices, a matrix (observations, state), or a function "
            "of one member."
        )
    return PerTime(array) if per_time else array


def _check_finite(entries: Any) -> None:
    known = concrete(entries)
    if known is not None and not np.isfinite(known).all():
        where = first_entry("observe", known, ~np.isfinite(known))
        raise ValueError(f"{where}, but an observation matrix must be finite.")


def of_picked_variables(observe: Any, values: Array, count: int) -> Float[Array, " obs"]:
    """For each row of a linear operator, the value of the variable that it picks, or 0."""
    if observe is None:
        return jnp.broadcast_to(values, count)
    if observe.ndim == 1:
        return values[observe % len(values)]
    is_set = jax.tree.map(
        lambda x: abs(jnp.sign(x)) if eqx.is_inexact_array(x) else x, observe
    )
    ones = jnp.ones(observe.shape[1], values.dtype)
    picks = (is_set @ ones == 1) & (observe @ ones == 1)
    return jnp.where(picks, observe @ (values * ones), 0)


def without_scale(observe: Any) -> Any:
    """The operator in natural units."""
    return observe.observe if isinstance(observe, AbstractScale) else observe


def operator_at(observe: Any, row: int | Array) -> Any:
    """The operator of one row of a record."""
    if isinstance(observe, AbstractScale):
        inner = at_row(observe.observe, row)
        return eqx.tree_at(lambda o: o.observe, observe, inner, is_leaf=lambda x: x is None)
    return at_row(observe, row)


def check_scale(observe: Any, values: Any, name: str) -> None:
    """Raise if `where` misfits the values, or one on a log scale is not positive."""
    if not isinstance(observe, AbstractScale):
        return
    if observe.where.shape not in ((), values.shape[-1:]):
        raise ValueError(
            f"{type(observe).__name__}.where has {len(observe.where)} entries but {name} "
            f"has {values.shape[-1]} values."
        )
    known, where = concrete(values), concrete(observe.where)
    if not isinstance(observe, LogScale):
        return
    if known is not None and where is not None and (bad := where & (known <= 0)).any():
        raise ValueError(
            f"{first_entry(name, known, bad)}, but a value on a log scale must be "
            "positive. Use NaN to leave it out."
        )


def check_operator(
    observe: Any, ensemble: Ensemble, p: int | None, view: View | None = None
) -> int:
    """Raise unless `observe` takes these members to p values. Returns their number."""
    observe = without_scale(observe)
    first = at_row(observe, 0)
    if isinstance(first, Interpolation):
        ensemble = dynamic_part(in_view(view, ensemble))
    if callable(first):
        count, source = _function_size(first, ensemble), "observe returns"
    else:
        count, source = _linear_size(observe, in_view(view, ensemble))
    if p is not None and count != p:
        transposed = first is None and member_count(ensemble) == p
        hint = " The ensemble looks transposed." if transposed else ""
        raise ValueError(
            f"obs has {p} values, but {source} {count}.{hint} An ensemble is "
            "(members, state), and observe must give one value for each observation."
        )
    if isinstance(first, Interpolation):
        warn_if_on_land(observe.values if isinstance(observe, PerTime) else first, ensemble)
    return count


def _function_size(observe: Any, ensemble: Ensemble) -> int:
    member = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), ensemble)
    shape = eqx.filter_eval_shape(_call, observe, member).shape
    if len(shape) != 1:
        raise ValueError(
            f"observe returns shape {shape} for one member, but must return a vector."
        )
    return int(shape[0])


def _linear_size(observe: Any, ensemble: Ensemble) -> tuple[int, str]:
    leaves = jax.tree.leaves(dynamic_part(ensemble))
    if len(leaves) != 1:
        raise ValueError(
            f"The state has {len(leaves)} leaves, so observe must be a function of one "
            "member. JAX sorts dictionary keys, and an index could pick the wrong variable."
        )
    n = leaves[0].size // len(leaves[0])
    if observe is None:
        return n, "observe is None and the number of variables in ensemble is"
    first = at_row(observe, 0)
    if first.ndim == 2:
        if first.shape[1] != n:
            raise ValueError(
                f"observe has shape {first.shape}, but ensemble has shape "
                f"{leaves[0].shape}: {n} variables. Pass a matrix (observations, state) "
                "and an ensemble (members, state); one of them may be transposed."
            )
        return first.shape[0], "the number of rows of observe is"
    known = concrete(observe.values if isinstance(observe, PerTime) else observe)
    if known is not None and (bad := (known < -n) | (known >= n)).any():
        raise ValueError(
            f"{first_entry('observe', known, bad)}, which is out of range: ensemble has "
            f"{n} variables, so indices run from 0 to {n - 1}."
        )
    return len(first), "the number of indices in observe is"


def _call(observe: Any, member: Any) -> Array:
    with advice_on_tracing("observe"):
        predicted = jnp.atleast_1d(jnp.asarray(observe(member)))
    check_is_real(predicted, "observe")
    return predicted


def predict(
    observe: Any, ensemble: Ensemble, dtype: DTypeLike, view: View | None
) -> Float[Array, "members obs"]:
    """What each member predicts in natural units. Only a function sees beyond the view."""
    observe = without_scale(observe)
    if isinstance(observe, Interpolation):
        return jax.vmap(observe)(dynamic_part(in_view(view, ensemble))).astype(dtype)
    if callable(observe):
        return predict_around_mask(functools.partial(_call, observe), ensemble).astype(
            dtype
        )
    (leaf,) = jax.tree.leaves(dynamic_part(in_view(view, ensemble)))
    matrix = jnp.reshape(leaf, (len(leaf), -1)).astype(dtype)
    if observe is None:
        return matrix
    if observe.ndim == 1:
        return jnp.take(matrix, observe, axis=1, mode="fill", fill_value=float("inf"))
    if is_sparse(observe):
        rows, columns = observe.indices.T
        terms = jnp.where(
            observe.data == 0, 0, matrix[:, columns] * observe.data.astype(dtype)
        )
        return jax.ops.segment_sum(terms.T, rows, observe.shape[0]).T
    # Zero times NaN is NaN, so a masked variable would reach every observation.
    unknown = jnp.isnan(matrix)
    touched = jnp.any((observe != 0) & unknown.any(axis=0), axis=1)
    predicted = dot(jnp.where(unknown, 0, matrix), observe.astype(dtype).T)
    return jnp.where(touched, jnp.nan, predicted)


def to_error_scale(observe: Any, values: Array) -> Array:
    """Observed or predicted values, on the scale where their errors are Gaussian."""
    if not isinstance(observe, LogScale):
        return values
    # Only NaN may stay NaN: a negative value must fail, and not pass for missing.
    positive = observe.where & (values > 0)
    logarithm = jnp.where(positive, jnp.log(jnp.where(positive, values, 1)), -jnp.inf)
    return jnp.where(observe.where & ~jnp.isnan(values), logarithm, values)


def from_error_scale(observe: Any, values: Array) -> Array:
    """Undo `to_error_scale`."""
    if not isinstance(observe, LogScale):
        return values
    return jnp.where(observe.where, jnp.exp(jnp.where(observe.where, values, 0)), values)


def add_error(observe: Any, values: Array, error: Array) -> Array:
    """Values in natural units, with an error added on the error scale."""
    if not isinstance(observe, LogScale):
        return values + error
    factor = jnp.exp(jnp.where(observe.where, error, 0))
    return jnp.where(observe.where, values * factor, values + error)


def warn_if_on_land(observe: Interpolation, fields: Ensemble) -> None:
    """Warn of places within the grid that a concrete mask leaves without a value."""
    leaves = jax.tree.leaves((observe, fields))
    if not all(eqx.is_array(x) and concrete(x) is not None for x in leaves):
        return
    member = jax.tree.map(lambda leaf: np.asarray(leaf)[0], fields)
    with jax.ensure_compile_time_eval():
        lost = np.asarray(jnp.isnan(observe(member)) & observe.inside)
    if lost.any():
        warn(
            f"{lost.sum()} of {lost.size} places lie where the field is masked (NaN), and "
            f"so are left out. The first is observation {np.argwhere(lost)[0, -1]}."
        )
