"""Pick the times and the values from a NetCDF file or an xarray object, following CF."""

import contextlib
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._inputs.dates import full_unit, microseconds_in
from .._inputs.extras import import_extra
from ._columns import (
    TEXT,
    TIME_WORDS,
    Choices,
    Column,
    Picked,
    Table,
    as_names,
    find,
    folded,
)
from ._fills import fills_by_column, without_fills
from ._limits import check_size
from ._packing import valid_values
from ._times import times_of

SIGNATURES = b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"
_UNNAMED = "value"


@contextlib.contextmanager
def open_netcdf(path: Path) -> Iterator[Any]:
    """The file as a lazy dataset, unpacked and masked, whose times are still numbers."""
    xarray = import_extra("xarray", "files")
    try:
        with import_extra("netCDF4", "files").Dataset(path.resolve()) as raw:
            _check_whole(path, raw)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multiple fill values")
            dataset = xarray.open_dataset(
                path.resolve(), engine="netcdf4", decode_times=False, decode_timedelta=False
            )
        with dataset:
            yield dataset
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} is cut short, damaged or not NetCDF ({error}).") from None


def _check_whole(path: Path, raw: Any) -> None:
    """xarray loads each axis at once, and a classic file reads as zeros past its end."""
    for name in raw.dimensions.keys() & raw.variables.keys():
        check_size(str(path), len(raw.dimensions[name]), 1)
    if not raw.data_model.startswith("NETCDF3"):
        return
    data = sum(v.size * v.dtype.itemsize for v in raw.variables.values())
    # Each name and each attribute takes at least this much of the header.
    header = 32 + sum(8 + len(name) for name in raw.dimensions)
    header += sum(28 + len(n) + 4 * v.ndim for n, v in raw.variables.items())
    for owner in (raw, *raw.variables.values()):
        for name, value in vars(owner).items():
            size = len(value) if isinstance(value, str) else np.asarray(value).nbytes
            header += 12 + len(name) + size
    if path.stat().st_size < header + data:
        raise OSError(f"it has {path.stat().st_size} bytes of at least {header + data}")


def pick_from_dataset(dataset: Any, source: str, choices: Choices) -> Picked:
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
    columns = [
        without_fills(x, fills.get(x.name) or fills[x.name.partition("[")[0]])
        for x in columns
    ]
    column = Column(str(time.name), _decoded(time, choices.time_unit, source), place)
    column, times = times_of([column], Table(source, []), choices)
    return Picked(column, times, columns, True, _stations(dataset, axis, place))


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
        names = _words(ids[0].values if ids else dataset[dim].values)
        return Column("", np.array(names, TEXT)[index], place)
    return None


def _words(values: np.ndarray) -> list[str]:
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
        return _words(values)

    entries = itertools.product(*map(labels, variable.dims[1:]))
    return [f"{variable.name}[{','.join(entry)}]" for entry in entries]


def _decoded(time: Any, time_unit: str | None, source: str) -> np.ndarray:
    """Dates or durations if the time's units make them so, and otherwise its values."""
    xarray = import_extra("xarray", "files")
    values = np.asarray(time)
    if values.dtype.kind in "SU" or isinstance(values[0], str | bytes):
        return np.strings.strip(values.astype(str).astype(TEXT))
    if values.dtype.kind not in "fiu":
        return values
    values, units = valid_values(time), str(time.attrs.get("units", ""))
    units = re.sub(
        r"^\s*(\S+)\s+(?:since|after|from|ref|@)\s+",
        lambda x: f"{x[1].lower()} since ",
        units,
        flags=re.IGNORECASE,
    )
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
    attrs = {"units": units, "calendar": time.attrs.get("calendar", "standard")}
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
