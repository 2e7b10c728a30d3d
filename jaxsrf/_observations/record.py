"""A record of observations through time."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._base.dates import dates_of
from .._base.inputs import ENABLE_X64, as_count, as_floats, as_numbers, concrete
from .._base.labels import errors_in_order, in_order, labels_of
from .._base.parameters import cast_leaves, is_number_list, replaced
from .._base.space import View
from .._base.times import as_times, lost_intervals, times_from
from .errors import BlockCovariance, as_covariance
from .observation import Observation, check_not_infinite
from .operators import (
    LogScale,
    PerTime,
    as_operator,
    at_row,
    check_scale,
    operator_at,
    without_scale,
)


@final
class Observations(eqx.Module):
    """Observed values at increasing times, with their errors and their operator.

    Args:
        times: `(T,)`, in the model's unit of time.
        values: `(T, p)`. NaN means missing.
        R: error variances: a scalar, `(p,)` or `(p, p)`, or `PerTime` of these; a
            `RelativeError`; a `BlockCovariance`; or a distribution, such as `StudentT`.
        observe: None (every variable), integer indices, a matrix `(p, n)`, which may be
            sparse, or a function of one member; or `PerTime`, `LogScale` or `Angular` of
            these.
        use: booleans, `(p,)` or `(T, p)`. Where False, a value is compared with the
            estimates but not assimilated.
        names: a name for each column, for tables, plots and files; by default a
            DataFrame's. A labelled `R`, `observe` or `use` is matched to them.
        origin: the date of time zero in ISO 8601 form, if the times stand for dates.
        time_unit: the unit of the times, such as "days".
        calendar: the CF calendar of `origin`, if it is not the standard one.

    `data[a:b]` is the record of those rows.
    """

    times: Float[Array, " time"]
    values: Float[Array, "time obs"]
    R: Any
    observe: Any
    use: Bool[Array, "time obs"] | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    origin: str | None = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)
    calendar: str | None = eqx.field(static=True)
    # On its way into `jit` a record's times are rounded, and can no longer be checked.
    _needs_float64: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        times: Any,
        values: Any,
        R: Any,
        observe: Any = None,
        *,
        use: Any = None,
        names: Sequence[str] | None = None,
        origin: str | None = None,
        time_unit: str | None = None,
        calendar: str | None = None,
    ) -> None:
        names = [names] if isinstance(names, str) else names
        self.names = None if names is None else tuple(map(str, names))
        labels = labels_of(values) if getattr(values, "ndim", None) == 2 else None
        if labels and self.names and set(labels) == set(self.names):
            values, labels = in_order(values, self.names, "values", "names"), self.names
        self.names = self.names or labels
        R = errors_in_order(R, labels or self.names, "the record")
        observe = in_order(observe, labels or self.names, "observe", "the record", 0)
        use = in_order(use, labels or self.names, "use", "the record")
        self.times = as_times(times)
        self._needs_float64 = _needs_float64(self.times)
        self.values = as_floats(values, "values")
        if self.values.ndim != 2 or len(self.values) != len(self.times):
            raise ValueError(
                f"values has shape {self.values.shape}, but must be (times, observations) "
                f"with {len(self.times)} rows. For a single series, pass values[:, None]."
            )
        check_not_infinite(self.values, "values")
        self.R = as_covariance(R, self.values, None, "each row of values", observe)
        self.use = None if use is None else _as_use(use, self.values.shape)
        self.observe = as_operator(observe)
        if isinstance(operator := without_scale(self.observe), PerTime):
            operator.check_length("observe", len(self.times))
        check_scale(self.observe, self.values, "values")
        if self.names is not None and len(self.names) != self.values.shape[1]:
            raise ValueError(
                f"names has {len(self.names)} entries, but values has "
                f"{self.values.shape[1]} columns."
            )
        self.origin, self.time_unit, self.calendar = origin, time_unit, calendar

    @classmethod
    def from_long_form(
        cls,
        times: Any,
        variables: Any,
        values: Any,
        variances: Any,
        *,
        names: Sequence[Any] | None = None,
        observe: Any = None,
    ) -> Self:
        """A record from one row for each measurement, in any order, padded with NaN.

        `variables` says what each row measures. Without `names` it holds indices into
        the state, and the record gets as many columns as its busiest time needs, which
        each time fills from the left by rising index. With `names` it holds entries of
        `names`, such as stations; the record then has a column for each name, and
        `observe` says how a member predicts those columns. Either way,
        `observe=LogScale()` puts every error on a log scale.
        """
        times, values, R, indices = _padded(times, variables, values, variances, names)
        if indices is not None:
            observe = _by_index(PerTime(indices), observe)
        return cls(times, values, PerTime(R), observe, names=names)

    @classmethod
    def stack(cls, records: Sequence[Self]) -> Self:
        """Records of any lengths as one batch, for `jax.vmap` or `eqx.filter_vmap`.

        A shorter record repeats its last time with nothing observed, which changes
        neither the ensemble nor the likelihood.
        """
        if not records:
            raise ValueError("records is empty, but must hold at least one record.")
        length = max(len(record.times) for record in records)
        padded = [record.padded(length) for record in records]

        def form(record: Self) -> Any:
            arrays, rest = eqx.partition(record, eqx.is_array)
            return jax.tree.map(np.shape, jax.tree.leaves(arrays)), jax.tree.flatten(rest)

        for index, record in enumerate(padded):
            times_from(None, record.times, f"The times of record {index}")
            if form(record) != form(padded[0]):
                raise ValueError(
                    f"Record {index} differs from record 0 in more than its length. "
                    "Stacked records need the same columns and forms of R and observe."
                )
        stacked: Self = jax.tree.map(
            lambda *leaves: np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0],
            *padded,
        )
        return stacked

    def __getitem__(self, rows: slice) -> Self:
        if not isinstance(rows, slice) or (rows.step or 1) < 0:
            raise TypeError(f"Index a record with a rising slice, not with {rows!r}.")
        picked = np.arange(len(self.times))[rows]
        if not picked.size:
            raise ValueError(f"{rows} picks none of the {len(self.times)} rows.")
        return self._rows(picked)

    def _rows(self, rows: np.ndarray) -> Self:
        def take(node: Any) -> Any:
            if not isinstance(node, PerTime):
                return node
            return jax.tree.map(lambda x: x[rows] if eqx.is_array(x) else x, node)

        record = jax.tree.map(take, self, is_leaf=lambda x: isinstance(x, PerTime))
        times, values = self.times[rows], self.values[rows]
        coarse = self._needs_float64 and (concrete(times) is None or _needs_float64(times))
        use = None if self.use is None else self.use[rows]
        return replaced(record, times=times, values=values, use=use, _needs_float64=coarse)

    def padded(self, length: int) -> Self:
        """The record with its last time repeated, unobserved, up to `length` rows."""
        rows = np.arange(as_count(length, "length", len(self.times)))
        record = self._rows(np.minimum(rows, len(self.times) - 1))
        blank = np.where(rows < len(self.times), 0, np.nan).astype(self.values.dtype)
        return replaced(record, values=record.values + blank[:, None])

    def at(self, row: int | Array, view: View | None = None) -> Observation:
        """One row, as a filter with this view meets it."""
        values, R = jnp.asarray(self.values)[row], at_row(self.R, row)
        found = Observation.of(values, R, operator_at(self.observe, row), view)
        if self.use is None:
            return found
        use = jnp.asarray(self.use)[row]
        values, withheld = (jnp.where(x, found.values, jnp.nan) for x in (use, ~use))
        return dataclasses.replace(found, values=values, withheld=withheld)

    @property
    def dates(self) -> np.ndarray | None:
        """The date of each row, if the record has an `origin` and a `time_unit`."""
        if self.origin is None or self.time_unit is None:
            return None
        return dates_of(self.times, self.origin, self.time_unit, self.calendar)

    def measured_variables(self, size: int) -> np.ndarray | None:
        """Which of `size` variables each value measures directly, or -1.

        It is `(p,)`, or `(T, p)` under `PerTime`, or None if `observe` is a function.
        """
        observe = without_scale(self.observe)
        per_time = isinstance(observe, PerTime)
        observe = observe.values if per_time else observe
        if callable(observe):
            return None
        operator = np.asarray(range(self.values.shape[1]) if observe is None else observe)
        if operator.ndim - per_time == 1:
            return operator % size
        picks = (np.count_nonzero(operator, axis=-1) == 1) & (operator.sum(axis=-1) == 1)
        return np.where(picks, operator.argmax(axis=-1), -1)


def check_is_record(data: object) -> None:
    """Raise unless this is an `Observations`."""
    if not isinstance(data, Observations):
        raise TypeError(
            f"data must be Observations(times, values, R), but is a {type(data).__name__}."
        )


def cast_record(data: Observations, t0: Any, dtype: DTypeLike) -> Observations:
    """A record that follows `t0`, in this dtype and without labels that would recompile."""
    if data.values.ndim != 2:
        raise ValueError(
            f"data is a batch with values of shape {data.values.shape}. Map over stacked "
            "records with jax.vmap."
        )
    times = times_from(t0, data.times)
    if data._needs_float64 and times.dtype != np.float64:
        raise ValueError(
            "The record's times are too far from zero for float32 to keep their intervals. "
            f"Count time from its start, or run {ENABLE_X64} first."
        )
    R = data.R
    if not isinstance(R, BlockCovariance):  # `eqx.tree_at` may have put an integer here
        R = jax.tree.map(lambda x: as_floats(x, "R"), R, is_leaf=is_number_list)
    values, R, observe = cast_leaves((data.values, R, data.observe), dtype)
    return replaced(
        data, times=times, values=values, R=R, observe=observe,
        names=None, origin=None, time_unit=None, calendar=None, _needs_float64=False,
    )  # fmt: skip


def _as_use(use: Any, shape: tuple[int, ...]) -> Any:
    use = as_numbers(use, "use")
    if use.dtype != bool or use.shape not in (shape, shape[1:]):
        raise ValueError(
            f"use has dtype {use.dtype} and shape {use.shape}, but must hold booleans of "
            f"shape {shape[1:]} or {shape}."
        )
    return use & np.ones(shape, bool)


def _needs_float64(times: Any) -> bool:
    known = concrete(times)
    return known is not None and bool(lost_intervals(known).any())


def _by_index(indices: PerTime, observe: Any) -> Any:
    if observe is None:
        return indices
    if isinstance(observe, LogScale) and observe.observe is None and not observe.where.ndim:
        return LogScale(indices, observe.where)
    raise ValueError(
        "observe needs names, to fix the order of its outputs. Without names, variables "
        "holds indices into the state."
    )


def widened(
    times: np.ndarray, labels: np.ndarray, count: int, *columns: tuple[np.ndarray, Any]
) -> tuple[np.ndarray, list[np.ndarray], int | None]:
    """From a row for each measurement to one for each time, and a column for each label.

    `labels` are below `count`, and each of `columns` comes with the value that pads it.
    Returns the distinct times, the tables, and the first row that repeats a cell, if any.
    """
    distinct, rows = np.unique(times, return_inverse=True)
    tables = []
    for column, fill in columns:
        tables.append(
            np.full((len(distinct), count, *column.shape[1:]), fill, column.dtype)
        )
        tables[-1][rows, labels] = column
    repeated = _places_in_row(rows * count + labels, labels) > 0
    return distinct, tables, int(repeated.argmax()) if repeated.any() else None


def _padded(
    times: Any, variables: Any, values: Any, variances: Any, names: Sequence[Any] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """The distinct times, then values, variances and (without names) state indices."""
    times = np.asarray(as_floats(times, "times", float))
    values = np.asarray(as_floats(values, "values", float))
    variances = np.asarray(as_floats(variances, "variances", float))
    variables = np.asarray(variables)
    variances = variances if variances.ndim else np.full(times.shape, variances)
    shapes = [column.shape for column in (times, variables, values, variances)]
    if times.ndim != 1 or not times.size or len(set(shapes)) != 1:
        raise ValueError(
            "times, variables, values and variances must be vectors of one length, but "
            f"have shapes {shapes}."
        )
    for name, column, good, expected in (
        ("times", times, np.isfinite(times), "finite"),
        ("values", values, ~np.isinf(values), "finite, or NaN if missing"),
        ("variances", variances, np.isnan(values) | (variances > 0), "positive"),
    ):
        if not good.all():
            row = int(np.argmin(good))
            raise ValueError(
                f"Row {row} of {name} is {column[row]}, but must be {expected}."
            )

    if names is None and variables.dtype.kind not in "iu":
        raise TypeError(
            f"variables has dtype {variables.dtype}, but must hold integer indices into "
            "the state. To use labels, list them in order in names."
        )

    filled = (values, np.nan), (variances, 1.0)
    if names is None:
        labels = _places_in_row(times, variables)
        times, tables, _ = widened(times, labels, labels.max() + 1, *filled, (variables, 0))
        return times, tables[0], tables[1], tables[2]
    distinct, tables, again = widened(
        times, _positions(variables, names), len(names), *filled
    )
    if again is not None:
        raise ValueError(
            f"Row {again} repeats {variables.tolist()[again]!r} at time {times[again]}. "
            "Average repeated measurements, or pass state indices and no names, which "
            "keeps them all."
        )
    return distinct, tables[0], tables[1], None


def _places_in_row(rows: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """For each entry, how many of its own row come before it in rank."""
    order = np.lexsort((rank, rows))
    columns = np.empty(len(rows), int)
    columns[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    return columns


def _positions(variables: np.ndarray, names: Sequence[Any]) -> np.ndarray:
    position = {name: index for index, name in enumerate(names)}
    if len(position) != len(names):
        raise ValueError(f"names must be distinct, but is {list(names)}.")
    labels = variables.tolist()
    columns = np.array([position.get(label, -1) for label in labels])
    if (columns < 0).any():
        row = int(np.argmin(columns))
        raise ValueError(
            f"Row {row} of variables is {labels[row]!r}, which is not in names "
            f"{list(names)}."
        )
    return columns
