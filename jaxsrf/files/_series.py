"""Pick the times and the values from a NetCDF file or an xarray object, following CF."""

import itertools
import re
from typing import Any

import numpy as np

from .._base.dates import full_unit, is_gregorian, microseconds_in
from .._base.inputs import import_extra
from ._columns import (
    TEXT,
    TIME_WORDS,
    Column,
    Picked,
    ReadOptions,
    Sheet,
    as_names,
    check_no_fills,
    check_size,
    fills_by_column,
    find,
    folded,
    without_fills,
)
from ._packing import valid_values
from ._times import times_of

_UNNAMED = "value"
_REFERENCE = re.compile(
    r"(-?\d{1,4})-(\d\d?)-(\d\d?)(?:[ T_](\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r" ?(?:Z|UTC|GMT)?(?:([+-]|(?<= )(?=0?0:?00$))(\d\d?):?(\d\d)?)?"
)


def pick_from_dataset(dataset: Any, source: str, choices: ReadOptions) -> Picked:
    """A column for each entry of each variable that runs along the time."""
    xarray = import_extra("xarray", "files")
    if isinstance(dataset, xarray.DataArray):
        dataset = dataset.to_dataset(
            name=_UNNAMED if dataset.name is None else dataset.name
        )
    dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    time = dataset[_time_name(dataset, choices.time, source)]
    if time.ndim != 1 or not time.size:
        raise ValueError(
            f"The time {time.name!r} of {source} has shape {time.shape}, but must be a "
            "vector of at least one time."
        )
    (axis,) = time.dims

    def place(row: int) -> str:
        return f"Index {row} along {axis!r} of {source}"

    variables = _variables(dataset, time, choices.columns, source)
    check_size(source, time.size, sum(v.size // time.size for v in variables))
    columns: list[Column] = []
    positions = {}
    for variable in variables:
        variable = variable.transpose(axis, ...)
        values = valid_values(variable).reshape(time.size, -1)
        _check_range_fits(variable, values, source)
        positions[folded(variable.name)] = range(
            len(columns), len(columns) + values.shape[1]
        )
        columns += map(Column, _names(variable), values.T, itertools.repeat(place))
    if choices.columns is not None:
        wanted, names = as_names(choices.columns, "columns"), [c.name for c in columns]
        exact = [name for name in wanted if folded(name) not in positions]
        found = iter(find(names, exact, "columns", source))
        picks = [positions.get(folded(name)) or [next(found)] for name in wanted]
        columns = [columns[i] for pick in picks for i in pick]

    own = [str(variable.name) for variable in variables]
    fills = dict(zip(own, fills_by_column(choices.fill_value, own, source), strict=True))
    each = [fills.get(x.name) or fills[x.name.partition("[")[0]] for x in columns]
    columns = list(map(without_fills, columns, each))
    check_no_fills(columns, each)
    column = Column(str(time.name), decoded_times(time, choices.time_unit, source), place)
    column = column._replace(notes=str(time.attrs.get("units", "")).split()[:1])
    column, times = times_of([column], Sheet(source, []), choices)
    return Picked(column, times, columns, True, _stations(dataset, axis, place))


def _check_range_fits(variable: Any, valid: np.ndarray, source: str) -> None:
    """xarray keeps a range in packed units when it drops the packing."""
    limits = {k: x for k, x in variable.attrs.items() if str(k).startswith("valid_")}
    if (
        limits
        and np.isnan(valid).all()
        and not np.isnan(valid_values(variable.drop_attrs(deep=False))).all()
    ):
        raise ValueError(
            f"No value of {variable.name!r} in {source} lies within its {limits}, which "
            "may be that of another packing. Correct or remove that attribute."
        )


def _stations(dataset: Any, axis: str, place: Any) -> Column | None:
    """The station of each row, if the file is one of CF's ragged arrays."""
    for variable in dataset.variables.values():
        if variable.attrs.get("sample_dimension") == axis:
            (dim,), counts = variable.dims, np.nan_to_num(variable.values).astype(int)
            if counts.min() < 0 or counts.sum() != dataset.sizes[axis]:
                raise ValueError(
                    f"The stations have {counts.sum()} rows in all, but {axis!r} has "
                    f"{dataset.sizes[axis]}."
                )
            index = np.repeat(np.arange(len(counts)), counts)
        elif variable.dims == (axis,) and "instance_dimension" in variable.attrs:
            dim, index = variable.attrs["instance_dimension"], variable.values.astype(int)
        else:
            continue
        ids = [
            x
            for x in dataset.variables.values()
            if x.dims == (dim,) and "cf_role" in x.attrs
        ]
        names = texts_of(ids[0].values if ids else dataset[dim].values)
        return Column("", np.array(names, TEXT)[index], place)
    return None


def texts_of(values: np.ndarray) -> list[str]:
    """Labels, which a classic file holds as bytes."""
    return [
        (v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip()
        for v in values
    ]


def _time_name(dataset: Any, wanted: Any, source: str) -> Any:
    if wanted is not None:
        names = list(dict.fromkeys([*dataset.variables, *dataset.dims]))
        return names[find(list(map(str, names)), [wanted], "time", source)[0]]

    def likeness(name: Any) -> tuple[bool, ...]:
        variable = dataset.variables[name]
        attrs = variable.encoding | variable.attrs
        dated = variable.dtype.kind in "mM" or " since " in str(attrs.get("units")).lower()
        dated |= variable.dtype == object and hasattr(variable.values[0], "calendar")
        declared = attrs.get("standard_name") == "time" or attrs.get("axis") == "T"
        signs = declared, dated, folded(name) in TIME_WORDS
        return any(signs), *signs, name in dataset.dims

    vectors = [name for name, v in dataset.variables.items() if v.ndim == 1 and v.size]
    best = max(vectors, key=likeness, default=None)
    if best is None or not (likeness(best)[0] or [best] == list(dataset.dims)):
        raise ValueError(
            f"{source} has no coordinate that is marked or named as a time. Name one as "
            f"time, from: {', '.join(map(repr, vectors or dataset.dims))}."
        )
    return best


def _variables(dataset: Any, time: Any, wanted: Any, source: str) -> list[Any]:
    along = {
        str(name): variable
        for name, variable in dataset.data_vars.items()
        if time.dims[0] in variable.dims
        and name != time.name
        and variable.dtype.kind in "fiub"
        and "instance_dimension" not in variable.attrs
    }
    if wanted is None:
        # Bounds, quality flags and errors describe other variables, and are not observed.
        described = " ".join(
            str((variable.encoding | variable.attrs).get(role, ""))
            for variable in dataset.variables.values()
            for role in ("bounds", "climatology", "ancillary_variables")
        )
        names = [name for name in along if name not in described.split()]
    else:
        stems = [
            name if name in along else str(name).partition("[")[0]
            for name in as_names(wanted, "columns")
        ]
        names = list(along)
        names = [names[i] for i in dict.fromkeys(find(names, stems, "columns", source))]
    if not names:
        raise ValueError(f"{source} has no variable of numbers along {time.dims[0]!r}.")
    return [along[name] for name in names]


def _names(variable: Any) -> list[str]:
    """Such as "flow", "flow[Aswan]" or "sst[-5.0,120.0]"."""
    if variable.ndim == 1:
        return [str(variable.name)]

    def labels(dim: Any) -> list[str]:
        words = [
            c
            for c in variable.coords.values()
            if c.dims == (dim,) and c.dtype.kind in "OSUT"
        ]
        values = (variable[dim] if dim in variable.coords or not words else words[0]).values
        return texts_of(values)

    entries = itertools.product(*map(labels, variable.dims[1:]))
    return [f"{variable.name}[{','.join(entry)}]" for entry in entries]


def decoded_times(time: Any, time_unit: str | None, source: str) -> np.ndarray:
    """Dates or durations if the time's units make them so, and otherwise its values."""
    values = np.asarray(time)
    if values.dtype.kind in "SU" or isinstance(values[0], str | bytes):
        return np.strings.strip(values.astype(str).astype(TEXT))
    if values.dtype.kind not in "fiu":
        return values
    values, units = valid_values(time), " ".join(str(time.attrs.get("units", "")).split())
    if " as %" in units and not units.startswith("day as %Y%m%d"):
        raise ValueError(
            f"The time {time.name!r} of {source} is in {units!r}. Convert it with cdo -r."
        )
    word, since, reference = [
        *re.split(r"(?i) (since|after|from|ref|@) ", units, maxsplit=1),
        "",
        "",
    ][:3]
    unit, wanted = full_unit(word), time_unit and full_unit(time_unit)
    if np.isnan(values).any() or not (since or (unit and wanted and unit != wanted)):
        return values
    if unit in ("months", "years") and (
        not since or time.attrs.get("calendar") != "360_day"
    ):
        if wanted == unit:
            return values
        raise ValueError(
            f"The time {time.name!r} of {source} is in {units!r}, and {unit} have no fixed "
            f'length. Pass time_unit="{unit}" to take its numbers as they are.'
        )
    if not since:
        return np.rint(values * np.float64(microseconds_in(word))).astype("timedelta64[us]")
    calendar = str(time.attrs.get("calendar", "standard")).lower()
    # cftime passes over whatever it cannot parse, so it is given one spelling.
    try:
        if not (parts := _REFERENCE.fullmatch(reference)):
            raise ValueError("the date is not of a known form")
        *date, second, sign, hours, minutes = parts.groups("0")
        start = (
            "{}-{}-{} {}:{}".format(*date)
            + f":{second} {sign.strip('0') or '+'}{hours:0>2}:{minutes:0>2}"
        )
        zero = import_extra("cftime", "files").num2date(0, f"days since {start}", calendar)
        length = microseconds_in(word, calendar)
    except ValueError as error:
        raise ValueError(
            f"The time {time.name!r} of {source} is in {units!r}, which gives no dates "
            f'({error}). CF units read like "days since 2000-01-01 06:00".'
        ) from None
    is_whole = values.dtype.kind != "f"
    offsets = (
        values.astype(np.int64) * length
        if is_whole
        else np.rint(values * np.float64(length))
    )
    offsets = offsets.astype("timedelta64[us]")
    first = zero + offsets.min().item()
    if is_gregorian(first):
        return np.asarray(
            np.datetime64(first.isoformat(), "us") + (offsets - offsets.min())
        )
    return np.asarray(zero + offsets.astype(object))
