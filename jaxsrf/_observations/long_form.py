"""Pad a table with one row for each measurement into one row for each time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs.arrays import as_floats


def pad_long_form(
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

    distinct, rows = np.unique(times, return_inverse=True)
    if names is None:
        columns = _next_free_columns(rows, variables)
    else:
        columns = _named_columns(variables, names, rows, times)
    shape = len(distinct), int(columns.max()) + 1 if names is None else len(names)

    def scatter(column: np.ndarray, fill: float) -> np.ndarray:
        table = np.full(shape, fill, column.dtype)
        table[rows, columns] = column
        return table

    indices = scatter(variables, 0) if names is None else None
    return distinct, scatter(values, np.nan), scatter(variances, 1.0), indices


def _next_free_columns(rows: np.ndarray, rank: np.ndarray) -> np.ndarray:
    order = np.lexsort((rank, rows))
    columns = np.empty_like(rows)
    columns[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    return columns


def _named_columns(
    variables: np.ndarray, names: Sequence[Any], rows: np.ndarray, times: np.ndarray
) -> np.ndarray:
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
    repeated = _next_free_columns(rows * len(names) + columns, columns) > 0
    if repeated.any():
        row = int(np.argmax(repeated))
        raise ValueError(
            f"Row {row} repeats {labels[row]!r} at time {times[row]}. Average repeated "
            "measurements, or pass state indices and no names, which keeps them all."
        )
    return columns
