"""From the bytes of a text file or a workbook to text."""

import datetime
import io

from .._inputs.extras import import_extra
from .._inputs.warning import warn
from ._columns import find
from ._limits import LONGEST_LINE, check_bytes

_NARROW, _WIDE = (
    ["utf_8", "cp1252", "latin_1"],
    ["utf_16", "utf_16_be", "utf_16_le", "utf_32"],
)
WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def text_of(raw: bytes | str, source: str, encoding: str | None) -> str:
    """The text, with newlines for any kind of line end."""
    from charset_normalizer import from_bytes

    check_bytes(source, len(raw))
    try:
        if isinstance(raw, bytes) and encoding is None:
            # To the detector a table is no tidy text, and "θ" may look less so than "Î¸".
            kinds = _WIDE if b"\0" in raw else _NARROW
            found = from_bytes(raw, threshold=10, cp_isolation=kinds)
            raw = str(
                min(
                    found,
                    key=lambda x: "utf_8" not in x.could_be_from_charset,
                    default="\0",
                )
            )
        text = raw if isinstance(raw, str) else raw.decode(str(encoding))
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"Cannot read {source} with that encoding: {error}.") from None
    if "\0" in text:
        raise ValueError(f"{source} is damaged or is not text, a workbook or NetCDF.")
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
            (index,) = find(names := book.sheet_names, [sheet or 0], "sheet", source)
            cells = pandas.read_excel(
                book, index, header=None, dtype=object, na_filter=False
            )
    except calamine.CalamineError as error:
        raise ValueError(f"{source} is damaged, or is no workbook ({error}).") from None
    if sheet is None and len(names) > 1:
        warn(f"{source} has the sheets {names}, and the first is read. Pick one as sheet.")
    for name, own in cells.items():  # a sheet holds a date as its midnight
        dates = own[[isinstance(x, datetime.datetime) for x in own]]
        if all(x.time() == datetime.time() for x in dates):
            cells.loc[dates.index, name] = [x.date() for x in dates]
    return str(cells.to_csv(header=False, index=False))
