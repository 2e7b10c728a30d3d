"""Read the columns of a CSV or TSV file, with pandas."""

import csv
import datetime
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.inputs import import_extra, warn
from ._columns import LONGEST_LINE, Column, Sheet, check_bytes, check_size, find, text_cells
from ._dates import MONTH
from ._header import (
    COMMENT,
    MOST_LINES,
    Header,
    find_header,
    is_labelled,
    spaced,
    without_footer,
)

_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]  # for text with no byte-order mark
WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ENOUGH = 2**22  # characters by which to judge a table
_LINE = re.compile(".*\n|.+")


def text_of(raw: bytes | str, source: str, encoding: str | None) -> str:
    """The text, with newlines for any kind of line end."""
    from bs4 import UnicodeDammit

    check_bytes(source, len(raw))
    try:
        if isinstance(raw, bytes) and encoding is None:
            raw = UnicodeDammit(raw, user_encodings=_ENCODINGS).unicode_markup or ""
        text = raw if isinstance(raw, str) else raw.decode(str(encoding))
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"Cannot read {source} with that encoding: {error}.") from None
    if "\0" in text:
        raise ValueError(
            f"{source} is damaged or is not text, a workbook or NetCDF. For UTF-16 with no "
            'byte-order mark, pass encoding="utf-16-le" or "utf-16-be".'
        )
    text = io.IncrementalNewlineDecoder(None, True).decode(text, True).strip("\ufeff\x1a")
    start = 0
    while len(text) - start >= LONGEST_LINE:
        if (end := text.rfind("\n", start, start + LONGEST_LINE)) < 0:
            number, line = text.count("\n", 0, start) + 1, text[start:].partition("\n")[0]
            raise ValueError(
                f"{source}, line {number} has {len(line) + 1:,} characters, but the limit "
                f"is {LONGEST_LINE:,}. Convert a table so wide to NetCDF."
            )
        start = end + 1
    return text


def sheet_as_csv(raw: bytes, source: str, sheet: str | int | None) -> str:
    """One sheet of a workbook, by its name or position."""
    pandas, calamine = (import_extra(x, "files") for x in ("pandas", "python_calamine"))
    try:
        with pandas.ExcelFile(io.BytesIO(raw), "calamine") as book:
            filled = [x for x in book.sheet_names if book.book.get_sheet_by_name(x).height]
            (index,) = find(names := book.sheet_names, [sheet or 0], "sheet", source)
            cells = pandas.read_excel(
                book, index, header=None, dtype=object, na_filter=False
            )
    except calamine.CalamineError as error:
        raise ValueError(f"{source} is damaged, or is no workbook ({error}).") from None
    if sheet is None and len(filled) > 1:
        warn(f"{source} has the sheets {names}, and the first is read. Pick one as sheet.")
    for name, own in cells.items():  # a sheet holds a date as its midnight
        dates = own[[isinstance(x, datetime.datetime) for x in own]]
        if all(x.time() == datetime.time() for x in dates):
            cells.loc[dates.index, name] = [x.date() for x in dates]
        spans = own[[isinstance(x, datetime.timedelta) for x in own]]
        cells.loc[spans.index, name] = list(map(_as_clock, spans))
    return str(cells.to_csv(header=False, index=False))


def _as_clock(span: datetime.timedelta) -> str:
    minutes, seconds = divmod(span.total_seconds(), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


_COMMENTS = re.compile(rf'((?<![^\n,;|\t ])"[^"]*")|^{COMMENT}.*', re.MULTILINE)


def read_cells(text: str, **options: Any) -> Any:
    """`pandas.read_csv`, with every digit kept, and only an empty cell missing."""
    import pandas

    if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"
    options = {"keep_default_na": False, "na_values": [""], "low_memory": False} | options
    return pandas.read_csv(io.BytesIO(text.encode()), **options)


def read_table(
    text: str, source: str, line: int | None, as_text: bool, decimal: str | None
) -> Sheet:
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
        body = _COMMENTS.sub(
            lambda x: x[0] if x[1] or is_labelled(x[0], separator, header.labels) else "",
            body,
        )
    body = without_footer(body, header)
    if separator == " " and re.search(rf"(?i)[:(\[]|{MONTH}", body[:_ENOUGH]):
        body = spaced(body)
    # Until some number shows which mark is the decimal one, all stay as text.
    commas = re.search(
        r'"[-\d. ]+,\d' if separator == "," else r"\d,\d", body[: starts[-1]]
    )
    mark = decimal or header.mark
    in_doubt = (mark is None or separator == ",") and (separator == ";" or bool(commas))
    frame = _frame(body, header, source, as_text or in_doubt, mark)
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
    notes = [[row[i] for row in header.notes if i < len(row)] for i in range(len(names))]
    named = zip(names, cells, filled, notes, strict=False)
    columns = [
        Column(name, x[kept] if len(kept) < len(x) else x, place, notes=below)
        for name, x, full, below in named
        if name or full.any()
    ]
    return Sheet(source, columns, header.names is not None, separator, header.mark)


def _frame(body: str, header: Header, source: str, as_text: bool, mark: str | None) -> Any:
    """A row for each record, blank or not."""
    from pandas.errors import ParserError

    # pandas parses such times faster than it makes text, and keeps text if any row differs.
    # But it takes two words for the present time.
    stamp = re.match(r"\d{4}-(0\d|1[0-2])-\d\d[ T]\d\d:\d\d(:\d\d)?[,;\t]", body)
    is_dated = bool(stamp) and not (as_text or "now" in body or "today" in body)
    decimal = "," if mark == "," != header.separator else "."

    def read(most: int | None) -> Any:
        rows = itertools.islice(_lines(body, header, source), most)
        return read_cells(
            body, sep=r"\s+" if header.separator == " " else header.separator, header=None,
            names=range(max(header.width, *(width for _, width in rows))),
            dtype=object if as_text else None, skip_blank_lines=False,
            skipinitialspace=True, decimal=decimal,
            parse_dates=[0] if is_dated else False, date_format="ISO8601",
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
