"""The table of observations, with a row for each measurement."""

from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ..files._columns import TEXT, Choices, Column, Table, find, folded
from ..files._numbers import numbers_of
from ..files._reading import table_of
from .field import Field

FORMAT_VERSION = 1
_ALIASES = {"lat": "latitude", "lon": "longitude", "long": "longitude"}


class Stations(NamedTuple):
    """The columns that every analysis reads. `label` is -1 for a row in no group."""

    table: Table
    variable: Column
    value: np.ndarray
    deviation: np.ndarray
    use: np.ndarray
    label: np.ndarray
    correlation: np.ndarray

    @classmethod
    def read(cls, source: Any) -> Self:
        """From a file or a DataFrame."""
        table = table_of(source, Choices(time="value"), True)
        names = [column.name for column in table.columns]
        needed = ["variable", "value", "deviation"]
        variable, *measured = (
            table.columns[i] for i in find(names, needed, "An analysis", table.source)
        )
        value, deviation = (numbers_of(column, table).astype(float) for column in measured)
        present = ~np.isnan(value)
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
        variable = variable._replace(cells=variable.cells.astype(TEXT))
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


def _column(table: Table, name: str) -> Column | None:
    exact = [x for x in table.columns if x.name == name]
    return next(
        iter(exact or [x for x in table.columns if folded(x.name) == folded(name)]), None
    )


def _require(column: Column, is_right: np.ndarray, problem: str) -> None:
    if not is_right.all():
        raise column.fault(int(is_right.argmin()), problem)


def write_stations(frame: Any, path: Path) -> None:
    """As CSV. Text that a spreadsheet would run as a formula gains an apostrophe."""
    formula = r"^(?=[=+@\t\r-])(?![+-]?[\d.,]*$)"
    text = frame.select_dtypes(["object", "string"]).columns
    safe = frame.assign(jaxsrf_format=FORMAT_VERSION)
    safe[text] = safe[text].astype(object).replace(formula, "'", regex=True)
    safe.columns = safe.columns.astype(object).str.replace(formula, "'", regex=True)
    safe.to_csv(path, index=False)
