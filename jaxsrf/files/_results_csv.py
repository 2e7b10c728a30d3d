"""Results as one plain table, with a row for each time, realization, lead or member."""

import csv
import itertools
import math
import re
import urllib.parse
from pathlib import Path
from typing import Any

import numpy as np

from .._inputs.dates import calendar_date
from .._inputs.extras import import_extra
from ._datasets import FORMAT_VERSION, axes_of
from ._limits import check_bytes, check_size, check_version
from ._text import read_cells

_VERSION = "jaxsrf_format"
_WHOLE = "diverged", "failure_cause", "failure_cycle", "seeds", "obs_count", "failed_in"
_NUMBERED_AXES = {"level": float, "lead": int}
_CELLS_AT_ONCE = 2**16
# A label never starts a cell, whichever of these a spreadsheet splits at, so it stays text.
_UNSAFE = re.compile(r'[%,;|"\[\]\x00-\x1f\x7f]|[^\S ]|(?<= )[ =+@-]')


def _escaped(label: Any) -> str:
    return _UNSAFE.sub(lambda m: "".join(f"%{b:02X}" for b in m[0].encode()), str(label))


def write_csv(dataset: Any, path: Path, source: str) -> None:
    """Write columns such as `mean[x]`, whose numbers read back exactly."""
    outer = next(
        axis for axis in ("time", "realization", "lead", "member") if axis in dataset.dims
    )
    count = dataset.sizes[outer]
    variables = [
        dataset[name]
        for name in ("model_time", *dataset.data_vars)
        if name in dataset and outer in dataset[name].dims
    ]
    check_size(source, count, 2 + sum(variable.size // count for variable in variables))
    lead = dataset[outer].values
    header = [f"time[{lead[0].calendar}]" if lead.dtype == object else outer]
    if lead.dtype == object:
        lead = np.array([date.isoformat(" ") for date in lead])
    elif lead.dtype.kind == "M":
        unit = next(
            u for u in ("D", "s", "ms", "us") if (lead.astype(f"M8[{u}]") == lead).all()
        )
        lead = np.strings.replace(np.datetime_as_string(lead, unit), "T", " ")  # type: ignore[call-overload]

    blocks = [lead[:, None]]
    for variable in variables:
        labels = [list(map(_escaped, variable[dim].values)) for dim in variable.dims[1:]]
        header += [
            f"{variable.name}[{']['.join(entry)}]" if entry else variable.name
            for entry in itertools.product(*labels)
        ]
        values = variable.values.reshape(count, -1)
        blocks.append(values.astype(np.int8) if values.dtype == bool else values)
    header.append(_VERSION)
    blocks.append(np.full((count, 1), FORMAT_VERSION))

    # Excel needs the byte-order mark for other letters, but some programs stumble on it.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        step = 1 + _CELLS_AT_ONCE // len(header)
        for start in range(0, count, step):
            cells = np.hstack([block[start : start + step].astype(str) for block in blocks])
            writer.writerows(np.where(cells == "nan", "", cells).tolist())


def read_csv(path: Path) -> Any:
    """The dataset that `write_csv` wrote, without its attributes."""
    xarray = import_extra("xarray", "files")
    check_bytes(str(path), path.stat().st_size)
    foreign = (
        f"{path} was not written by save_results: its last column is not {_VERSION!r}. "
        "For a record of observations, use read_observations."
    )
    try:
        frame = read_cells(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise ValueError(
            f"{path} is damaged, or was not written by save_results ({str(error).strip()})."
        ) from None
    if frame.columns[-1] != _VERSION or min(frame.shape[0], frame.shape[1] - 2) < 1:
        raise ValueError(foreign)
    lead, *columns = frame.columns[:-1]
    if (cut := frame[_VERSION].isna().to_numpy()).any():
        raise ValueError(f"{path}, line {cut.argmax() + 2} is cut short.")
    check_version(path, first := frame[_VERSION].iloc[0], FORMAT_VERSION)
    if odd := [name for name in columns if frame[name].dtype.kind not in "fiu"]:
        raise ValueError(f"{path} has been changed: {odd[0]!r} holds more than numbers.")

    (outer, calendar), along = _parts(lead), frame[lead].to_numpy()
    if calendar:
        along = np.array([calendar_date(cell, calendar[0]) for cell in along])
    elif along.dtype.kind not in "fiu":
        along = along.astype("datetime64[us]")
    elif outer == "time":
        along = along.astype(np.float64)
    coords = {outer: along}
    variables = {}
    for name, group in itertools.groupby(columns, lambda column: _parts(column)[0]):
        members = list(group)
        entries = [_parts(column)[1] for column in members]
        labels = [list(dict.fromkeys(axis)) for axis in zip(*entries, strict=True)]
        if math.prod(map(len, labels)) != len(members):
            raise ValueError(f"{path} has lost some of the columns of {name!r}.")
        values = frame[members].to_numpy(np.float64)
        if name in _WHOLE or (name, outer) == ("count", "lead"):
            values = values.astype(bool if name == "diverged" else np.int64)
        axes = axes_of(name, outer, 1 + len(labels))
        variables[name] = axes, values.reshape(-1, *map(len, labels))
        for axis, words in zip(axes[1:], labels, strict=True):
            if words != list(map(str, range(len(words)))):
                coords[axis] = np.array(words, _NUMBERED_AXES.get(axis, object))
    dataset = xarray.Dataset(variables, coords, {_VERSION: int(first)})
    return dataset.set_coords("model_time") if "model_time" in dataset else dataset


def _parts(column: str) -> tuple[str, list[str]]:
    name, bracket, labels = column.partition("[")
    return name, [*map(urllib.parse.unquote, labels[:-1].split("]["))] if bracket else []
