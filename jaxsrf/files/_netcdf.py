"""Pick the times and the values from a NetCDF file or an xarray object, following CF."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._inputs.dates import full_unit, microseconds_in
from .._inputs.extras import import_extra
from ._columns import TEXT, TIME_WORDS, Column, as_names, find, folded
from ._limits import check_size
from ._numbers import DecimalMarks
from ._tables import Choices, Picked, parse_times

SIGNATURES = b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"
_UNNAMED = "value"


@contextlib.contextmanager
def open_netcdf(path: Path) -> Iterator[Any]:
    """The file as a lazy dataset, unpacked and masked, whose times are still numbers."""
    xarray = import_extra("xarray", "files")
    import_extra("netCDF4", "files")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multiple fill values")
            dataset = xarray.open_dataset(
                path.resolve(), engine="netcdf4", decode_times=False, decode_timedelta=False
            )
        with dataset:
            _check_whole(path)
            yield dataset
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} is cut short, damaged or not NetCDF ({error}).") from None


def _check_whole(path: Path) -> None:
    """The library reads zeros past the end of a classic file, and reports nothing."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
        netcdf = import_extra("netCDF4", "files")
        with netcdf.Dataset(path.resolve()) as raw:
            data = sum(v.size * v.dtype.itemsize for v in raw.variables.values())
            # Each name and each attribute takes at least this much of the header.
            header = 32 + sum(8 + len(name) for name in raw.dimensions)
            header += sum(28 + len(n) + 4 * v.ndim for n, v in raw.variables.items())
            for owner in (raw, *raw.variables.values()):
                for name, value in vars(owner).items():
                    size = (
                        len(value) if isinstance(value, str) else np.asarray(value).nbytes
                    )
                    header += 12 + len(name) + size
    if path.stat().st_size < header + data:
        raise OSError(f"it has {path.stat().st_size} bytes of at least {header + data}")


def pick_from_dataset(
    dataset: Any, source: str, choices: Choices, time_unit: str | None
) -> Picked:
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
        values = _valid_values(variable).reshape(time.size, -1)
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

    column = Column(str(time.name), _decoded(time, time_unit, source), place)
    marks = DecimalMarks([], None, choices.decimal)
    return Picked(column, parse_times(column, marks, choices.day_first), columns)


def _time_name(dataset: Any, wanted: Any, source: str) -> Any:
    if wanted is not None:
        names = list(dict.fromkeys([*dataset.variables, *dataset.dims]))
        return names[find(list(map(str, names)), [wanted], "time", source)[0]]

    def likeness(name: Any) -> tuple[bool, ...]:
        variable = dataset.variables[name]
        attrs = variable.encoding | variable.attrs
        dated = variable.dtype.kind in "mM" or " since " in str(attrs.get("units"))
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
        return [
            (v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip()
            for v in values
        ]

    entries = itertools.product(*map(labels, variable.dims[1:]))
    return [f"{variable.name}[{','.join(entry)}]" for entry in entries]


def _valid_values(variable: Any) -> np.ndarray:
    """The values, less those that CF calls missing and xarray leaves in."""
    values, attrs, encoding = np.asarray(variable), variable.attrs, variable.encoding
    stored = np.dtype(encoding.get("dtype", values.dtype))
    packed = values
    if "scale_factor" in encoding or "add_offset" in encoding:
        packed = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
        packed = packed if stored.kind == "f" else np.rint(packed)
    low, high = attrs.get("valid_min", -math.inf), attrs.get("valid_max", math.inf)
    bad = np.zeros(values.shape, bool)
    for limit, beyond in zip(
        attrs.get("valid_range", (low, high)), (np.less, np.greater), strict=True
    ):
        limit = np.asarray(limit)
        if str(encoding.get("_Unsigned")).lower() == "true" and limit.dtype.kind == "i":
            limit = limit.view(f"u{limit.itemsize}")
        # A limit is in stored units, unless it is a float and they are not.
        bad |= beyond(values if limit.dtype.kind == "f" != stored.kind else packed, limit)
    if "source" in encoding and encoding.get("_FillValue") is None and stored.itemsize > 1:
        # What was never written holds the library's own fill value.
        unwritten = import_extra("netCDF4", "files").default_fillvals.get(stored.str[1:])
        bad |= packed == unwritten
    return np.where(bad, np.nan, values) if bad.any() else values


def _decoded(time: Any, time_unit: str | None, source: str) -> np.ndarray:
    """Dates or durations if the time's units make them so, and otherwise its values."""
    xarray = import_extra("xarray", "files")
    values = np.asarray(time)
    if values.dtype.kind in "SU" or isinstance(values[0], str | bytes):
        return np.strings.strip(values.astype(str).astype(TEXT))
    if values.dtype.kind not in "fiu":
        return values
    values, units = _valid_values(time), str(time.attrs.get("units", ""))
    word, since, _ = units.partition(" since ")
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
    attrs = {name: time.attrs[name] for name in ("units", "calendar") if name in time.attrs}
    try:
        with warnings.catch_warnings():
            # It warns when it falls back on cftime's dates, which serve as well.
            warnings.simplefilter("ignore", xarray.SerializationWarning)
            return np.asarray(
                xarray.decode_cf(xarray.Dataset({"t": ("row", values, attrs)}))["t"]
            )
    except (ValueError, OverflowError):
        raise ValueError(
            f"The time {time.name!r} of {source} has {attrs}, which do not give dates. CF "
            'units read like "days since 2000-01-01".'
        ) from None
