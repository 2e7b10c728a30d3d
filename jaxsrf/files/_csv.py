"""Results as one plain table, in which users' text stays text."""

import csv
import itertools
import math
import re
import urllib.parse
from pathlib import Path
from typing import Any

import numpy as np

from .._base.atomic import check_version
from .._base.dates import calendar_date
from .._base.inputs import import_extra
from ._columns import check_bytes, check_size
from ._datasets import FORMAT_VERSION, declaration
from ._text import read_cells

_VERSION = "jaxsrf_format"
_NUMBERED_AXES = {"level": float, "lead": int}
_CELLS_AT_ONCE = 2**16
# A spreadsheet may split a line at any of these, and run a cell that starts with a sign.
_SEPARATORS, _SIGNS = r",;|\s", "=+@-"
_UNSAFE_IN_LABEL = re.compile(rf'(?! )[{_SEPARATORS}%"\[\]\x00-\x1f\x7f]|(?<= )[ {_SIGNS}]')
_FORMULA = re.compile(rf'(?:^|(?<=[{_SEPARATORS}]))(?="*[{_SIGNS}])(?![+-]?[\d.,]*$)')


def _escaped(label: Any) -> str:
    """A label for the brackets of a column's name, where it can never start a cell."""
    return _UNSAFE_IN_LABEL.sub(
        lambda m: "".join(f"%{b:02X}" for b in m[0].encode()), str(label)
    )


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
    _write_rows(path, header, blocks, FORMAT_VERSION)


def write_table(frame: Any, path: Path, version: int) -> None:
    """Write a DataFrame. Text that a spreadsheet would run gains an apostrophe."""
    blocks = []
    for _, column in frame.items():
        cells = column.to_numpy()
        if cells.dtype.kind not in "fiub":
            words = map(str, column.astype(object).where(column.notna(), ""))
            cells = np.array([_FORMULA.sub("'", word) for word in words], object)
        blocks.append(cells[:, None])
    _write_rows(path, [_FORMULA.sub("'", str(name)) for name in frame], blocks, version)


def _write_rows(
    path: Path, header: list[str], blocks: list[np.ndarray], version: int
) -> None:
    """Write blocks of columns whose text is safe, and a last column with the version."""
    blocks = [*blocks, np.full((len(blocks[0]), 1), version)]
    # Excel needs the byte-order mark for other letters, but some programs stumble on it.
    words = [*header, *(word for x in blocks if x.dtype == object for word in x.ravel())]
    encoding = "utf-8" if "".join(words).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*header, _VERSION])
        step = 1 + _CELLS_AT_ONCE // len(header)
        for start in range(0, len(blocks[0]), step):
            parts = [_as_text(block[start : start + step]) for block in blocks]
            writer.writerows(np.hstack(parts, dtype=object).tolist())


def _as_text(block: np.ndarray) -> np.ndarray:
    return (
        np.where(np.isnan(block), "", block.astype(str))
        if block.dtype.kind == "f"
        else block
    )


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
        axes, dtype = declaration(name, outer, 1 + len(labels))
        values = frame[members].to_numpy(np.float64).astype(dtype)
        variables[name] = axes, values.reshape(-1, *map(len, labels))
        for axis, words in zip(axes[1:], labels, strict=True):
            if words != list(map(str, range(len(words)))):
                coords[axis] = np.array(words, _NUMBERED_AXES.get(axis, object))
    dataset = xarray.Dataset(variables, coords, {_VERSION: int(first)})
    return dataset.set_coords("model_time") if "model_time" in dataset else dataset


def _parts(column: str) -> tuple[str, list[str]]:
    name, bracket, labels = column.partition("[")
    return name, [*map(urllib.parse.unquote, labels[:-1].split("]["))] if bracket else []
