"""Read the columns of a CSV or TSV file, with pandas."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ._columns import Column, Table, text_cells
from ._dates import MONTH
from ._header import COMMENT, MOST_LINES, Header, find_header, spaced
from ._limits import check_size

_ENOUGH = 2**22  # characters by which to judge a table
_LINE = re.compile(".*\n|.+")
_COMMENTS = re.compile(rf'((?<![^\n,;|\t ])"[^"]*")|^{COMMENT}.*', re.MULTILINE)


def read_cells(text: str, **options: Any) -> Any:
    """`pandas.read_csv`, with every digit kept, and only an empty cell missing."""
    import pandas

    if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"
    options = {"keep_default_na": False, "na_values": [""], "low_memory": False} | options
    return pandas.read_csv(io.BytesIO(text.encode()), **options)


def read_table(text: str, source: str, line: int | None, as_text: bool) -> Table:
    """The columns that have a name or a cell. Plain values are parsed unless `as_text`."""
    opening, size, starts = {}, 0, [0]
    for number, found in enumerate(_LINE.finditer(text), 1):
        starts.append(found.end())
        if number >= (line or 1) and (own := found[0].rstrip("\n")).strip():
            opening[number] = own
            size += 0 if re.match(COMMENT, own) else max(len(own), _ENOUGH // MOST_LINES)
        if size > _ENOUGH and len(opening) > 8:
            break
    header = find_header(opening, source, line)
    check_size(source, text.count("\n"), header.width)
    body, separator = text[starts[header.first_line - 1] :].rstrip(), header.separator
    if any(mark in body for mark in ("#", "%", "//", "`")):
        body = _COMMENTS.sub(r"\1", body)
    if separator == " " and re.search(rf"(?i)[:(\[]|{MONTH}", body[:_ENOUGH]):
        body = spaced(body)
    # Where a comma may be the decimal mark, a point is in doubt, and stays as text.
    commas = re.search(
        r'"[-\d. ]+,\d' if separator == "," else r"\d,\d", body[: starts[-1]]
    )
    frame = _frame(body, header, source, as_text or separator == ";" or bool(commas))
    cells = [
        x.to_numpy() if x.dtype.kind in "fiuM" else text_cells(x) for _, x in frame.items()
    ]
    filled = [x != "" if x.dtype.kind == "T" else x == x for x in cells]
    kept = np.flatnonzero(np.any(filled, axis=0))
    is_short = separator == " " and not filled[header.width - 1][kept].all()
    if is_short or np.any(filled[header.width :]) or len(frame) <= body.count("\n"):
        list(_lines(body, header, source))

    def place(row: int) -> str:
        number, _ = next(
            itertools.islice(_lines(body, header, source), int(kept[row]), None)
        )
        return f"{source}, line {number}"

    names = [" ".join(name.split()) for name in header.names or [""] * header.width]
    named = zip(names, cells, filled, strict=False)
    columns = [
        Column(name, x[kept] if len(kept) < len(x) else x, place)
        for name, x, full in named
        if name or full.any()
    ]
    return Table(source, columns, header.names is not None, separator)


def _frame(body: str, header: Header, source: str, as_text: bool) -> Any:
    """A row for each record, blank or not."""
    from pandas import notna, to_datetime
    from pandas.errors import ParserError

    # pandas parses such times faster than it makes text, and keeps text if any row differs.
    stamp = not as_text and re.match(r"(\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?),", body)
    is_dated = bool(
        stamp and notna(to_datetime(stamp[1], format="ISO8601", errors="coerce"))
    )

    def read(most: int | None) -> Any:
        rows = itertools.islice(_lines(body, header, source), most)
        return read_cells(
            body, sep=r"\s+" if header.separator == " " else header.separator, header=None,
            names=range(max(header.width, *(width for _, width in rows))),
            dtype=object if as_text else None, skip_blank_lines=False,
            skipinitialspace=True, parse_dates=[0] if is_dated else False,
        )  # fmt: skip

    try:
        return read(1)
    except ParserError:  # a longer row, which is fine if it adds only empty cells
        return read(None)


def _lines(body: str, header: Header, source: str) -> Iterator[tuple[int, int]]:
    """Each record's line and width, which pandas does not tell. A faulty one raises."""
    separator, number = header.separator, header.first_line
    lines = (
        " ".join(x[0].split()) if separator == " " else x[0] for x in _LINE.finditer(body)
    )
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if "".join(row[header.width :]).strip() or (
                separator == " " and 0 < len(row) < header.width
            ):
                advice = (
                    "Write NA for a missing value"
                    if separator == " "
                    else "Name every column"
                )
                raise ValueError(
                    f"{source}, line {number} has {len(row)} cells, but the table has "
                    f"{header.width} columns. {advice}, quote any cell that holds "
                    f"{separator!r}, or pass the line of the names as header."
                )
            yield number, len(row)
            number = header.first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"{source}, line {number}: a quotation mark is stray or never closed, or a "
            f"cell is too long ({error})."
        ) from None
