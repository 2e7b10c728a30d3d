"""One table from any files of observations, in the members' own names and units."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.atomic import as_path
from ..._base.inputs import import_extra
from .._columns import TEXT, Column, ReadOptions, Sheet, folded
from .._netcdf import is_netcdf, open_netcdf
from .._numbers import is_number, numbers_of
from .._reading import table_of, table_of_frame
from .._series import texts_of
from . import formats
from .field import Catalogue, Field
from .formats import DEPTH, HEIGHT, PRESSURE
from .heights import HECTOPASCALS, SURFACE_LAYER, scale_of
from .units import unit_named

#: The standard names that serve for a quantity, and models' usual names for it.
_SYNONYMS = {
    r"sea_water_(\w+_)?temperature": r"temp|toce|thetao|votemper|tn|to|temperature",
    r"sea_water_(practical_)?salinity": r"salt|soce|so|vosaline|sn|s|salinity",
    r"surface_air_pressure": r"ps|psfc|sp|surface_pressure|pres_sfc",
}
_MEANINGS = "standard_name", "units", "is_aloft", "is_good"


def paths_among(sources: Any) -> list[Path]:
    """The files that observations are read from."""
    each = (
        x if isinstance(x, os.PathLike) else getattr(x, "name", x) for x in _listed(sources)
    )
    return [as_path(x) for x in each if isinstance(x, str | os.PathLike)]


def _listed(sources: Any) -> list[Any]:
    return list(sources) if isinstance(sources, list | tuple) else [sources]


def read_all(sources: Any) -> list[Any]:
    """A `Sheet` for each table, and DataFrames for each file of another format."""
    if not (listed := _listed(sources)):
        raise ValueError("observations is empty, but must hold at least one table or file.")
    found: list[Any] = []
    for source in listed:
        path = as_path(source) if isinstance(source, str | os.PathLike) else None
        if path and is_netcdf(path):
            with open_netcdf(path) as dataset:
                found += _in_netcdf(dataset, str(path))
        elif path and formats.is_sequence(path):
            found += formats.read_sequence(path)
        else:
            found.append(table_of(source, ReadOptions(time="value"), True))
    return found


def _in_netcdf(dataset: Any, source: str) -> list[Any]:
    if formats.is_argo(dataset):
        return formats.read_argo(dataset)
    if not {"variable", "value"} <= set(dataset.variables):
        return formats.read_features(dataset, source)
    decoded = import_extra("xarray", "files").decode_cf(dataset)
    columns = {
        name: texts_of(x.values) if x.dtype.kind in "SO" else x.values
        for name, x in decoded.variables.items()
        if x.dims == decoded["value"].dims
    }
    frame = import_extra("pandas", "files").DataFrame(columns)
    return [table_of_frame(frame, True)._replace(source=source)]


def one_table(
    tables: list[Any], catalogue: Catalogue, observed: Any, deviations: Any
) -> tuple[Sheet, np.ndarray, list[str]]:
    """The table, the fates of rows that are not to be located, and notes of the matches."""
    pandas = import_extra("pandas", "files")
    for argument, given in ("observed", observed), ("deviations", deviations):
        if not isinstance(given, Mapping | None):
            raise TypeError(
                f"{argument} must be a dictionary by observed name, but is {given!r}."
            )
    own = [x for x in tables if not isinstance(x, Sheet) and len(x)]
    sheets = [x for x in tables if isinstance(x, Sheet)]
    whole = (
        pandas.concat(own, ignore_index=True) if own else pandas.DataFrame({"observed": []})
    )
    names = list(whole["observed"].unique())
    for argument, given in ("observed", observed or {}), ("deviations", deviations or {}):
        if unknown := set(given) - set(names):
            raise ValueError(
                f"{argument} names {unknown.pop()!r}, but the Argo, CF and DART files have "
                f"{', '.join(names) or 'no values'}."
            )
    if len(tables) == len(sheets) == 1:
        return sheets[0], np.full(len(sheets[0].columns[0].cells), "", TEXT), []
    frames = [
        pandas.DataFrame({x.name: _cells(x, own) for x in own.columns}) for own in sheets
    ]
    fates: list[np.ndarray] = [np.full(len(x), "", TEXT) for x in frames]
    notes, matched = [], []
    for (name, meaning, unit, is_aloft), rows in (
        whole.groupby(["observed", *_MEANINGS[:3]], sort=False) if own else ()
    ):
        field = _counterpart(catalogue, name, meaning, is_aloft, (observed or {}).get(name))
        if name in (deviations or {}):
            rows = rows.assign(deviation=deviations[name])
        fate: np.ndarray = np.full(len(rows), "unmatched", TEXT)
        if field is not None:
            rows, fate, note = _as_in(field, rows, name, meaning, unit)
            notes.append(note)
        variable = {"variable": field.name if field else ""}
        matched.append(rows.drop(columns=list(_MEANINGS)).assign(**variable))
        fates.append(fate)
    if not notes and not sheets:
        known = ", ".join(dict.fromkeys(x.name for x in catalogue.addresses))
        example = f' Name one, as in observed={{"{names[0]}": "NAME"}}.' if names else ""
        raise ValueError(
            f"The observations have {', '.join(names) or 'no values'}, and no variable of "
            f"the members is known to be that: {known}.{example}"
        )
    table = pandas.concat(frames + matched, ignore_index=True)
    if "use" in table:
        table["use"] = table["use"].astype(object).where(table["use"].notna(), 1)
    return (
        table_of_frame(table, True)._replace(source="The observations"),
        np.concatenate(fates),
        notes,
    )


def _cells(column: Column, table: Sheet) -> np.ndarray:
    """Each table has a decimal mark of its own."""
    if column.cells.dtype.kind != "T":
        return column.cells
    if any("," in cell and is_number(cell) for cell in column.cells):
        return numbers_of(column, table)
    return column.cells.astype(object)


def _counterpart(
    catalogue: Catalogue, name: str, meaning: str, is_aloft: bool, given: Any
) -> Field | None:
    """The one variable that is surely the same quantity."""
    if given is not None:
        return catalogue.field(catalogue.named(given, "observed")[0])
    fields = [
        catalogue.field(x) for x in catalogue.addresses if not catalogue.why_not_field(x)
    ]
    if meaning.startswith(("air_", "specific_")) or meaning.endswith("_wind"):
        is_deep = [x.levels > 1 or _has_pressure(x) for x in fields]
        fields = [
            x for x, own in zip(fields, is_deep, strict=True) if own == is_aloft
        ] or fields
    alike, usual = next(
        (x for x in _SYNONYMS.items() if re.fullmatch(x[0], meaning)),
        (re.escape(meaning), ""),
    )
    stated = {x.name: str(x.attrs.get("standard_name", "")) for x in fields}
    # A name alone counts only where no standard name or description says otherwise.
    unstated = [x for x in fields if not (meaning and "_" in stated[x.name])]
    if meaning.startswith("sea_"):
        unstated = [x for x in unstated if not re.search(r"\bair\b", x.described)]
    for found in (
        [x for x in fields if meaning and re.fullmatch(alike, stated[x.name])],
        [x for x in unstated if folded(x.address.key) == folded(name)],
        [x for x in unstated if re.fullmatch(usual, folded(x.address.key))],
    ):
        if len(choices := list(dict.fromkeys(x.name for x in found))) > 1:
            raise ValueError(
                f"The observations' {name} could be {' or '.join(choices)}. Say which, as "
                f'in observed={{"{name}": "{choices[0]}"}}.'
            )
        if found:
            return found[0]
    return None


def _has_pressure(field: Field) -> bool:
    level = field.coordinates.vertical
    return level is not None and scale_of(level).kind == HECTOPASCALS


def _as_in(
    field: Field, rows: Any, name: str, meaning: str, unit: str
) -> tuple[Any, np.ndarray, str]:
    """The rows in the field's unit, their fates so far, and a note of what was done."""
    note, wanted = f"{name} observes {field.name}", str(field.attrs.get("units", ""))
    value, deviation = rows["value"], rows["deviation"]
    is_good = rows["is_good"].to_numpy(bool)
    if (is_good & value.notna() & ~(deviation > 0)).any():
        raise ValueError(
            f"The observations give no error for some values of {name}. Give its standard "
            f'deviation in {unit or "their unit"}, as in deviations={{"{name}": 0.5}}.'
        )
    # A salinity of no unit, or of the unit 1, is in parts per thousand.
    spelled = (
        x if x.strip("1") or "salinity" not in meaning else "psu" for x in (unit, wanted)
    )
    (old, new), depth = map(unit_named, spelled), rows.get(DEPTH, 0 * value).fillna(0)
    is_in_situ = re.search(r"situ|sea_water_temp", field.described)
    if meaning == "sea_water_temperature" and old.kind == "K" and not is_in_situ:
        celsius = value * old.size + old.zero - 273.15
        cooling = celsius - formats.potential_temperature(celsius, 35, 1.01 * depth)
        value, note = value - cooling / old.size, note + " as a potential temperature"
    if old.kind and new.kind and old != new:
        if old.kind != new.kind:
            raise ValueError(
                f"{name} is in {unit}, which cannot be converted to the {wanted} of "
                f"{field.name!r}. Convert it, or name another variable as observed."
            )
        value = (value * old.size + old.zero - new.zero) / new.size
        deviation, note = deviation * old.size / new.size, note + f", in {wanted or 'psu'}"
    is_off = rows[[x for x in (DEPTH, HEIGHT, PRESSURE) if x in rows]].isna().all(axis=1)
    if field.levels == 1:
        is_off = rows["is_aloft"] & (not _has_pressure(field))
        is_off |= (depth > SURFACE_LAYER) & (field.coordinates.vertical is None)
    is_off |= rows["lat"].isna() | rows["lon"].isna()
    fate = np.where(~is_good, "flagged", np.where(is_off, "outside", "")).astype(TEXT)
    note += f", with errors of {deviation.median():.3g}"
    return rows.assign(value=value, deviation=deviation), fate, note
