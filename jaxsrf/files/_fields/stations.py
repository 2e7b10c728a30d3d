"""The table of observations: where its rows lie, and what the members predict there."""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np

from ..._base.inputs import warn
from ..._observations.errors import BlockCovariance, members_of
from ..._observations.interpolation import Interpolation, interpolated
from ..._parts.search import Places
from .._columns import TEXT, Column, ReadOptions, Sheet, find, folded, likely_fill
from .._numbers import numbers_of
from .._reading import table_of
from .field import Field

_ALIASES = {"lat": "latitude", "lon": "longitude", "long": "longitude"}
_MOST_CORRELATIONS = 2**25


class Stations(NamedTuple):
    """The columns that every analysis reads. `label` is -1 for a row in no group."""

    table: Sheet
    variable: Column
    value: np.ndarray
    deviation: np.ndarray
    use: np.ndarray
    label: np.ndarray
    correlation: np.ndarray

    @classmethod
    def read(cls, source: Any) -> Self:
        """From a file or a DataFrame."""
        table = table_of(source, ReadOptions(time="value"), True)
        names = [column.name for column in table.columns]
        needed = ["variable", "value", "deviation"]
        variable, *measured = (
            table.columns[i] for i in find(names, needed, "An analysis", table.source)
        )
        value, deviation = (numbers_of(column, table).astype(float) for column in measured)
        present, labels = ~np.isnan(value), variable.cells.astype(TEXT)
        for name in np.unique(labels):
            row = likely_fill(np.where(labels == name, value, np.nan))
            if row is not None and value[row] < 0:
                problem = "is a code for a missing value. Leave its cell empty."
                raise measured[0].fault(row, problem)
        _require(measured[0], ~np.isinf(value), "is not finite.")
        is_positive = (deviation > 0) & (deviation < np.inf)
        _require(measured[1], is_positive | ~present, "is not a positive number.")
        use, correlation = np.ones(len(value)), np.zeros(len(value))
        if (column := _column(table, "use")) is not None:
            words = np.strings.lower(column.cells.astype(TEXT))
            words = np.where(words == "true", "1", np.where(words == "false", "0", words))
            use = numbers_of(column._replace(cells=words), table)
            _require(column, np.isin(use, (0, 1)) | ~present, "is neither 0 nor 1.")
        label = np.full(len(value), -1)
        if (column := _column(table, "correlation")) is not None:
            correlation = np.nan_to_num(numbers_of(column, table))
            is_valid = (correlation >= 0) & (correlation < 1)
            _require(column, is_valid, "is not a correlation from 0 to below 1.")
            group = _column(table, "group")
            words = (
                np.full(len(value), "", TEXT) if group is None else group.cells.astype(TEXT)
            )
            is_grouped = (words != "") & (words != "nan")
            _require(column, is_grouped | (correlation == 0), "needs a group in its row.")
            label = np.where(correlation > 0, np.unique(words, return_inverse=True)[1], -1)
        variable = variable._replace(cells=labels)
        return cls(table, variable, value, deviation, use != 0, label, correlation)

    def observed(self, known: list[str]) -> list[str]:
        """The variables that it names, which must be among these."""
        names = np.unique(self.variable.cells[~np.isnan(self.value)]).tolist()
        for name in set(names) - set(known):
            problem = f"is not a variable of the members, which have {', '.join(known)}."
            _require(self.variable, self.variable.cells != name, problem)
        return list(names)

    def places(self, field: Field, rows: np.ndarray, fields: list[Field]) -> dict[str, Any]:
        """The coordinates of these rows. A staggered field may use another's columns."""
        places = {}
        for role, name in enumerate((*field.grid.horizontal, field.grid.vertical)):
            alike = [
                x
                for x in fields
                if role < len(x.grid.horizontal) or _share_heights(x, field)
            ]
            names = [name, *((*x.grid.horizontal, x.grid.vertical)[role] for x in alike)]
            if field.coordinates.is_on_sphere and role < 2:
                plain = ("latitude", "longitude")[role]
                names += [plain, *(k for k, v in _ALIASES.items() if v == plain)]
            if name is None:
                continue
            is_optional = name == field.grid.vertical and len(field.heights) == 1
            names = names[:1] if is_optional else list(dict.fromkeys(filter(None, names)))
            columns = [x for x in (_column(self.table, str(n)) for n in names) if x]
            if not columns and not is_optional:
                raise ValueError(
                    f"{self.table.source} observes {field.name!r}, and so needs a column "
                    f"{name!r}, but has {', '.join(x.name for x in self.table.columns)}."
                )
            place = np.full(len(rows), np.nan)
            for column in columns:
                own = numbers_of(column, self.table)[rows]
                place = np.where(np.isnan(place), own, place)
            if not is_optional and not np.isfinite(place).all():
                problem = f"is not a coordinate, which {field.name!r} needs."
                raise columns[0].fault(rows[np.isfinite(place).argmin()], problem)
            places[name] = place
        return places

    def frame(self, results: dict[str, np.ndarray], fields: list[Field]) -> Any:
        """The table as a DataFrame, with these columns in place of any of their names."""
        import pandas

        coords = {folded(name) for field in fields for name in field.grid.coords}
        read = {"value", "deviation", "correlation", *coords, *_ALIASES, *_ALIASES.values()}
        columns = {}
        for position, column in enumerate(self.table.columns):
            name, cells = column.name or f"column {position + 1}", column.cells
            if folded(name) in read:
                cells = numbers_of(column, self.table)
            elif folded(name) == "use":
                cells = self.use.astype(int)
            if folded(name) not in (*results, "jaxsrf_format"):
                name += f" {position + 1}" * (name in columns)
                columns[name] = cells.astype(object) if cells.dtype.kind == "T" else cells
        return pandas.DataFrame(columns | results)


def _share_heights(*fields: Field) -> bool:
    units = {x.height_unit for x in fields}
    return len(units) == 1 and units.isdisjoint((None, "", "1"))


def _column(table: Sheet, name: str) -> Column | None:
    exact = [x for x in table.columns if x.name == name]
    return next(
        iter(exact or [x for x in table.columns if folded(x.name) == folded(name)]), None
    )


def _require(column: Column, is_right: np.ndarray, problem: str) -> None:
    if not is_right.all():
        raise column.fault(int(is_right.argmin()), problem)


class Network(NamedTuple):
    """For each field that is observed: its rows of the table, and their operator.

    `coords` has a row for each observation, which ends with its height or NaN.
    """

    parts: list[tuple[Field, np.ndarray, Interpolation]]
    coords: np.ndarray
    inside: np.ndarray

    @classmethod
    def of(cls, stations: Stations, fields: list[Field]) -> Self:
        """Locate every row that has a value."""
        parts, count = [], len(stations.value)
        coords = np.full((count, len(fields[0].grid.horizontal) + 1), np.nan)
        inside = np.zeros(count, bool)
        for field in fields:
            named = stations.variable.cells == field.name
            if not len(rows := np.flatnonzero(named & ~np.isnan(stations.value))):
                continue
            if others := field.coordinates.others:
                raise ValueError(
                    f"{field.name!r} is observed, but has the dimension {others[0]!r} "
                    "beside its grid. Keep one entry of that in the members."
                )
            places = stations.places(field, rows, fields)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # each row gets its own fate
                operator = field.grid.at(vector=field.is_vector, **places)
            parts.append((field, rows, operator))
            coords[rows], inside[rows] = operator.places, operator.inside
        return cls(parts, coords, inside)

    def predict(self, slots: list[int], most: int) -> np.ndarray:
        """`(members, p)` from the scratch files, with NaN off the grid or on its mask."""
        predicted = np.full((len(slots), len(self.coords)), np.nan)
        for field, rows, operator in self.parts:
            nodes, where = np.unique(operator.index, return_inverse=True)
            for own, slot in zip(predicted, slots, strict=True):
                values = field.scratch.take(slot, nodes, most).astype(np.float64)
                own[rows] = interpolated(values[where], operator.weight)
        return predicted

    def warn_of_constant_nodes(self, slots: list[int], most: int) -> None:
        """Land that is stored as a number would bias the stations beside it."""
        for field, _, operator in self.parts:
            nodes, where = np.unique(operator.index, return_inverse=True)
            values = np.array([field.scratch.take(slot, nodes, most) for slot in slots])
            span = np.where(operator.weight != 0, np.ptp(values, axis=0)[where], np.nan)
            if count := np.sum((span == 0).any(axis=1) & (span > 0).any(axis=1)):
                warn(
                    f"{count} observations of {field.name!r} are interpolated from some "
                    "nodes that are the same in all members. If those are land, mask them "
                    "with a _FillValue or NaN."
                )


class Assimilated(NamedTuple):
    """Those that enter the analysis, and which of them holds each row of the table."""

    places: Places
    predicted: np.ndarray
    values: np.ndarray
    R: Any
    of_row: np.ndarray


def superobservations(
    stations: Stations, rows: np.ndarray, points: np.ndarray, level: np.ndarray, side: float
) -> np.ndarray:
    """A label for each of these rows, shared by those of one variable, level and cell."""
    variable = np.unique(stations.variable.cells[rows], return_inverse=True)[1]
    alone = np.where(stations.label[rows] >= 0, rows, -1)
    keys = np.column_stack([variable, alone, level, np.floor(points / side)])
    _, first, label = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[label]  # in the table's order


def assimilated(
    stations: Stations,
    network: Network,
    predicted: np.ndarray,
    weight: np.ndarray,
    cell: float | None,
) -> Assimilated:
    """The rows with a weight, averaged by their precisions over cells of this size."""
    rows, domain = np.flatnonzero(weight > 0), network.parts[0][0].grid.domain
    points = domain.embed(network.coords[rows, :-1], "observations")
    label = np.arange(len(rows))
    if cell is not None:
        level = np.zeros(len(weight), int)
        for field, own, operator in network.parts:
            nearest = np.asarray(operator.index)[
                np.arange(len(own)), abs(operator.weight).argmax(1)
            ]
            level[own] = nearest // field.in_columns.shape[-1]
        label = superobservations(
            stations, rows, points, level[rows], domain.to_chord(cell)
        )
    precision = weight[rows] / stations.deviation[rows] ** 2
    total = np.bincount(label, precision)
    share = precision / total[label]

    def averaged(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(label, share * x) for x in values])

    first = rows[np.unique(label, return_index=True)[1]]
    error = _covariance(1 / total, stations.label[first], stations.correlation[first])
    values, heights = averaged(np.stack([stations.value, network.coords[:, -1]])[:, rows])
    of_row = np.full(len(weight), -1)
    of_row[rows] = label
    places = Places(averaged(points.T).T, heights)
    return Assimilated(places, averaged(predicted[:, rows]), values, error, of_row)


def _covariance(variances: np.ndarray, label: np.ndarray, correlation: np.ndarray) -> Any:
    """Each error has a part that its group shares, with `correlation` of its variance."""
    index: Any = members_of(label)
    if index.shape[1] == 1:
        return variances
    if index.size * index.shape[1] > _MOST_CORRELATIONS:
        raise ValueError(
            f"The observations have {len(index):,} groups of up to {index.shape[1]:,} "
            f"rows, but groups × rows² may be at most {_MOST_CORRELATIONS:,}. Split the "
            f"largest."
        )
    root = np.sqrt(correlation)[index]
    matrices = np.where(np.eye(index.shape[1]), 1, root[:, :, None] * root[:, None, :])
    return BlockCovariance(variances, matrices, label)
