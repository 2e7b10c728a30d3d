"""The table of observations, and where its rows lie."""

import re
from typing import Any, NamedTuple, Self

import numpy as np

from .._columns import TEXT, Column, Sheet, find, folded, likely_fill
from .._numbers import numbers_of
from .field import Catalogue, Field
from .heights import (
    HECTOPASCALS,
    METRES,
    SURFACE_LAYER,
    Columns,
    Formula,
    Profile,
    Scale,
    axis_of,
    is_nominal,
    profile_of,
    scale_in,
    scale_of,
)

_ALIASES = {"lat": "latitude", "lon": "longitude", "long": "longitude"}
_HEIGHT = re.compile(r"(depth|height|altitude|pressure)(?:[ _(\[]+([a-z]+)[)\]]?)?")
_TRUE_HEIGHTS = {METRES: "'depth' or 'height' in metres", HECTOPASCALS: "'pressure' in hPa"}
_NO_TRUE_HEIGHTS = (
    " The members hold nothing that gives the heights or pressures of these levels. If "
    'another file does, name it as grid="mesh.nc".'
)


class Sighting(NamedTuple):
    """Some rows that observe one field, with their heights in one column of the table.

    Attributes:
        across: a vector for each horizontal coordinate.
        height: as the table gives it, or NaN.
        profile: the field's heights in `scale.kind`, or None if the rows need none.
        entry: each row's index along the field's other dimensions, taken as one.
    """

    field: Field
    rows: np.ndarray
    across: list[np.ndarray]
    height: np.ndarray
    scale: Scale
    profile: Profile | None
    entry: np.ndarray


class Stations(NamedTuple):
    """The columns that every analysis reads.

    Attributes:
        label: each row's group, or -1.
        excluded: the fate of a row that is not to be located, or "".
    """

    table: Sheet
    variable: Column
    value: np.ndarray
    deviation: np.ndarray
    use: np.ndarray
    label: np.ndarray
    correlation: np.ndarray
    excluded: np.ndarray

    @classmethod
    def of(cls, table: Sheet, excluded: np.ndarray, catalogue: Catalogue) -> Self:
        """Check the table."""
        names = [column.name for column in table.columns]
        needed = ["variable", "value", "deviation"]
        variable, *measured = (
            table.columns[i] for i in find(names, needed, "An analysis", table.source)
        )
        value, deviation = (numbers_of(column, table).astype(float) for column in measured)
        present, labels = ~np.isnan(value) & (excluded == ""), variable.cells.astype(TEXT)
        known = [x.name for x in catalogue.addresses]
        for name in np.unique(labels[present]).tolist():
            own, labels = labels == name, labels.copy()
            labels[own] = catalogue.full_name(name)
            if catalogue.full_name(name) not in known:
                listed = ", ".join(dict.fromkeys(known))
                _require(
                    variable,
                    ~(own & present),
                    f"is not a variable of the members, which have {listed}.",
                )
            row = likely_fill(np.where(own & present, value, np.nan))
            if row is not None and value[row] < 0:
                problem = "is a code for a missing value. Leave its cell empty."
                raise measured[0].fault(row, problem)
        _require(measured[0], ~np.isinf(value) | ~present, "is not finite.")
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
        return cls(
            table, variable, value, deviation, use != 0, label, correlation, excluded
        )

    def sightings(
        self, catalogue: Catalogue, analysed: list[Field], formulas: list[Formula]
    ) -> list[Sighting]:
        """Those of all the rows that have a value. Each tile of a field has its own."""
        present = ~np.isnan(self.value) & (self.excluded == "")
        names = set(np.unique(self.variable.cells[present]).tolist())
        observed = [catalogue.field(x) for x in catalogue.addresses if x.name in names]
        found = []
        for field in observed:
            rows = np.flatnonzero(present & (self.variable.cells == field.name))
            across = self._across(field, rows, observed + analysed)
            entry = self._entries(field, rows)
            for own, height, scale, profile in self._heights(
                field, rows, observed + analysed, formulas
            ):
                places = [x[own] for x in across]
                found.append(
                    Sighting(field, rows[own], places, height, scale, profile, entry[own])
                )
        return found

    def _columns(self, field: Field, names: list[Any], advice: str = "") -> list[Column]:
        found = [
            x for name in dict.fromkeys(names) if (x := _column(self.table, str(name)))
        ]
        if not found:
            raise ValueError(
                f"{self.table.source} observes {field.name!r}, and so needs a column "
                f"{names[0]!r}, but has "
                f"{', '.join(x.name for x in self.table.columns)}.{advice}"
            )
        return found

    def _across(
        self, field: Field, rows: np.ndarray, fields: list[Field]
    ) -> list[np.ndarray]:
        """A staggered field may use another's columns."""
        places = []
        for role in range(len(field.coordinates.horizontal)):
            names = [x.coordinates.horizontal[role].name for x in (field, *fields)]
            advice = (
                ' If the members lack their places, name a file of them as grid="mesh.nc".'
            )
            if field.coordinates.is_on_sphere:
                plain = ("latitude", "longitude")[role]
                aliases = [*(k for k, v in _ALIASES.items() if v == plain), plain]
                names, advice = (aliases if " " in names[0] else []) + names + aliases, ""
            columns, place = self._columns(field, names, advice), np.full(len(rows), np.nan)
            for column in columns:
                place = np.where(
                    np.isnan(place), numbers_of(column, self.table)[rows], place
                )
            _require_place(field, columns[0], rows[~np.isfinite(place)])
            places.append(place)
        return places

    def _entries(self, field: Field, rows: np.ndarray) -> np.ndarray:
        entry = np.zeros(len(rows), int)
        for dim, coords in field.entries.items():
            column, *_ = self._columns(field, list(coords)[::-1])
            values = next(x for k, x in coords.items() if folded(k) == folded(column.name))
            is_text = values.dtype.kind not in "fiu"
            cells = column.cells if is_text else numbers_of(column, self.table)
            is_same = cells[rows, None].astype(
                TEXT if is_text else np.float32
            ) == values.astype(TEXT if is_text else np.float32)
            _require_place(field, column, rows[~is_same.any(axis=1)])
            entry = entry * field.sizes[dim] + is_same.argmax(axis=1)
        return entry

    def _heights(
        self, field: Field, rows: np.ndarray, fields: list[Field], formulas: list[Formula]
    ) -> list[tuple[np.ndarray, np.ndarray, Scale, Profile | None]]:
        """The rows that each column of heights serves: their mask, heights and meaning."""
        left, found, level = (
            np.ones(len(rows), bool),
            list[Any](),
            field.coordinates.vertical,
        )
        usable = [
            (column, scale, profile)
            for column, scale, is_axis in self._height_columns([field, *fields])
            if (profile := _profile_for(field, column, scale, is_axis, formulas))
        ]
        for column, scale, profile in usable:
            height = numbers_of(column, self.table)[rows]
            if (given := left & np.isfinite(height)).any():
                found.append((given, height[given], scale, profile))
                left = left & ~given
        if left.any() and field.levels == 1:
            own = (np.nan, Scale("")) if level is None else (level.item(), scale_of(level))
            found.append((left, np.full(left.sum(), float(own[0])), own[1], None))
        elif left.any() and usable:
            _require_place(field, usable[0][0], rows[left])
        elif left.any():
            known = [
                x
                for kind, x in _TRUE_HEIGHTS.items()
                if _true_profile(field, kind, formulas)
            ]
            advice = f" It also takes {', or '.join(known)}." if known else _NO_TRUE_HEIGHTS
            self._columns(field, [level.name], advice)
        return found

    def _height_columns(self, fields: list[Field]) -> list[tuple[Column, Scale, bool]]:
        """Each with its scale, and whether it is named after an axis. Those come first."""
        found: dict[str, tuple[Column, Scale, bool]] = {}
        for level in (x.coordinates.vertical for x in fields):
            if level is not None and (column := _column(self.table, str(level.name))):
                found.setdefault(column.name, (column, scale_of(level), True))
        for column in self.table.columns:
            if named := _HEIGHT.fullmatch(folded(column.name)):
                unit = named[2] or ("hPa" if named[1] == "pressure" else "m")
                found.setdefault(
                    column.name, (column, scale_in(unit, named[1] == "depth"), False)
                )
        return list(found.values())

    def frame(self, results: dict[str, np.ndarray], fields: list[Field]) -> Any:
        """The table as a DataFrame, with the results in place of an earlier analysis's."""
        import pandas

        coords = [
            y for x in fields for y in (*x.coordinates.horizontal, x.coordinates.vertical)
        ]
        read = {"value", "deviation", "correlation", *_ALIASES, *_ALIASES.values()}
        read |= {folded(x.name) for x in coords if x is not None}
        names, columns = {folded(x.name) for x in self.table.columns}, dict[str, Any]()
        earlier = (*results, "jaxsrf_format") if names >= set(results) else ()
        for position, column in enumerate(self.table.columns):
            name, cells = column.name or f"column {position + 1}", column.cells
            if folded(name) in read:
                cells = numbers_of(column, self.table)
            elif folded(name) == "use":
                cells = self.use.astype(int)
            if folded(name) not in earlier:
                name += f" {position + 1}" * (name in (*columns, *results, "jaxsrf_format"))
                columns[name] = cells.astype(object) if cells.dtype.kind == "T" else cells
        return pandas.DataFrame(columns | results)


def _true_profile(field: Field, kind: str, formulas: list[Formula]) -> Profile | None:
    profile = profile_of(field, kind, formulas)
    is_axis = isinstance(profile, Columns)
    return None if is_axis and is_nominal(field.coordinates.vertical) else profile


def _profile_for(
    field: Field, column: Column, scale: Scale, is_axis: bool, formulas: list[Formula]
) -> Profile | None:
    """The field's heights as a column gives them, if they can be."""
    is_depth = scale.kind == METRES and scale.factor < 0
    if (level := field.coordinates.vertical) is None:
        is_surface = (
            is_depth and field.is_water and not re.search("bot|floor", field.described)
        )
        return (
            Columns(np.zeros((1, 1)), np.array([[-SURFACE_LAYER], [0]]))
            if is_surface
            else None
        )
    own = scale_of(level)
    if folded(column.name) == folded(level.name):
        return axis_of(field)
    if field.levels == 1:  # a station's altitude is not the 2 m of a field at screen level
        is_alike = scale.kind == own.kind == HECTOPASCALS or (is_depth and own.factor < 0)
        return axis_of(field) if is_alike else None
    if is_axis and own.kind == scale.kind != "":
        return axis_of(field)
    return _true_profile(field, scale.kind, formulas) if scale.is_physical else None


def _require_place(field: Field, column: Column, lacking: np.ndarray) -> None:
    if len(lacking):
        raise column.fault(lacking[0], f"is not a coordinate, which {field.name!r} needs.")


def _column(table: Sheet, name: str) -> Column | None:
    exact = [x for x in table.columns if x.name == name]
    return next(
        iter(exact or [x for x in table.columns if folded(x.name) == folded(name)]), None
    )


def _require(column: Column, is_right: np.ndarray, problem: str) -> None:
    if not is_right.all():
        raise column.fault(int(is_right.argmin()), problem)
