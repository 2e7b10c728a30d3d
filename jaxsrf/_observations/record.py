"""A record of observations through time."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._inputs.arrays import ENABLE_X64, as_count, as_floats, as_numbers, concrete
from .._parameters.leaves import cast_leaves, is_number_list
from .._states.ensembles import Ensemble, Layout
from .._states.view import View, in_view
from .blocks import BlockCovariance
from .covariance import as_covariance, check_not_infinite
from .errors import factorized
from .long_form import pad_long_form
from .observation import Observation
from .operators import (
    LogScale,
    as_operator,
    check_operator,
    check_scale,
    operator_at,
    without_scale,
)
from .per_time import PerTime, at_row
from .times import as_times, lost_intervals, times_from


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
        names: a name for each column, for tables, plots and files.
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
            operator._check_length("observe", len(self.times))
        check_scale(self.observe, self.values, "values")
        names = [names] if isinstance(names, str) else names
        self.names = None if names is None else tuple(map(str, names))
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
        times, values, R, indices = pad_long_form(
            times, variables, values, variances, names
        )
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
        return _replace(record, times=times, values=values, use=use, _needs_float64=coarse)

    def padded(self, length: int) -> Self:
        """The record with its last time repeated, unobserved, up to `length` rows."""
        rows = np.arange(as_count(length, "length", len(self.times)))
        record = self._rows(np.minimum(rows, len(self.times) - 1))
        blank = np.where(rows < len(self.times), 0, np.nan).astype(self.values.dtype)
        return _replace(record, values=record.values + blank[:, None])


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


def _replace(record: Any, **fields: Any) -> Any:
    """Change fields without checking them again, since padding repeats a time."""
    record = copy.copy(record)
    for name, value in fields.items():
        object.__setattr__(record, name, value)
    return record


class Rows(eqx.Module):
    """A checked record, cast for one ensemble, without labels that would recompile."""

    times: Any
    values: Any
    R: Any
    observe: Any
    use: Any = None

    @classmethod
    def of(cls, data: Observations, ensemble: Ensemble, view: View | None, t0: Any) -> Self:
        """Check that `data` fits the ensemble and follows `t0`."""
        if not isinstance(data, Observations):
            raise TypeError(
                "data must be Observations(times, values, R), but is a "
                f"{type(data).__name__}."
            )
        if data.values.ndim != 2:
            raise ValueError(
                f"data is a batch with values of shape {data.values.shape}. Map over "
                "stacked records with jax.vmap."
            )
        check_operator(data.observe, ensemble, data.values.shape[1], view)
        dtype, times = Layout.of(in_view(view, ensemble)).dtype, times_from(t0, data.times)
        if data._needs_float64 and times.dtype != np.float64:
            raise ValueError(
                "The record's times are too far from zero for float32 to keep their "
                f"intervals. Count time from its start, or run {ENABLE_X64} first."
            )
        R = data.R
        if not isinstance(R, BlockCovariance):  # `eqx.tree_at` may have put an integer here
            R = jax.tree.map(lambda x: as_floats(x, "R"), R, is_leaf=is_number_list)
        return cls(times, *cast_leaves((data.values, R, data.observe), dtype), data.use)

    @property
    def width(self) -> int:
        """The number of observations in a row."""
        return int(self.values.shape[1])

    def first_columns(self, count: int) -> Self | None:
        """So many columns, if they pick variables and their errors are independent."""
        indices, R = at_row(self.observe, 0), at_row(self.R, 0)
        if not (eqx.is_array(indices) and eqx.is_array(R) and indices.ndim == 1 >= R.ndim):
            return None
        cut = functools.partial(jax.tree.map, lambda x: x[..., :count])
        values, observe, use = cut((self.values, self.observe, self.use))
        return type(self)(
            self.times, values, cut(self.R) if R.ndim else self.R, observe, use
        )

    def factorized(self) -> Self:
        """Before a scan: with a constant R factorized for the columns in use."""
        used = ~jnp.isnan(self.values) & (True if self.use is None else self.use)
        return dataclasses.replace(self, R=factorized(self.R, used.any(axis=0)))

    def advance(self, truth: None, key: Any, row: Array) -> tuple[None, bool]:
        """A record has no truth to move on, and so none that could fail."""
        return None, True

    def at(
        self, row: Array, view: View | None, truth: None = None, key: Any = None
    ) -> Observation:
        """The observations of one row."""
        operator = operator_at(self.observe, row)
        found = Observation.of(
            jnp.asarray(self.values)[row], at_row(self.R, row), operator, view
        )
        if self.use is None:
            return found
        use = jnp.asarray(self.use)[row]
        values, withheld = (jnp.where(x, found.values, jnp.nan) for x in (use, ~use))
        return dataclasses.replace(found, values=values, withheld=withheld)
