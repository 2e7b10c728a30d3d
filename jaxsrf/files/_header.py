"""Where a table starts and ends in its text, and how its cells are separated."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ._columns import TIME_WORDS, folded
from ._dates import DATE, MONTH
from ._numbers import MISSING, is_number, mark_of

MOST_LINES, _JUDGED = 1000, 40  # in which a table must start; and rows or cells looked at
# A spreadsheet's errors, such as #N/A, #REF! and ####, are cells and not comments.
COMMENT = r"[ \t]*(?:(?!#N/A|#[A-Z/0]+[!?]|#{3,}[,;\t]-?\d)#+|%+|//+|```)"
#: A unit alone, a statistic or a column's format; and not a name with its unit.
_UNIT = re.compile(
    r"|[-1%]|[(\[].*[)\]]|(?![^\W\d]{3,}[ ,]|\w+ ?[(\[]).*[/°^%²³].*|.*\bsince\b.*"
    r"|[ymd]{2,4}\W.*|[kcmμuhn]?(?:m|g|s|l|pa|k|w|v|hz|bar|mol)\d?|[cfhd]|units?|utc|ts|rn"
    r"|(?:second|minute|hour|day|year|volt)s?|pp[mb]|deg\w*|rad|psu|sec|yr|mo|dy|hr|mn"
    r"|min|max|avg|smp|tot|std|\d+[sdn]"
)
_SUMMARY = re.compile(r"(?i)(?:(?:grand )?totals?|sum|mean|average|min\w*|max\w*|count)\b")
#: What is one cell between spaces: a date with its clock, or a name with its unit.
_PHRASE = re.compile(
    rf'"[^"]*"|(?<!\S)((?:\d\d? {MONTH} \d{{4}}|{MONTH} \d\d?, \d{{4}}'
    r"|\S+(?= +\d\d?:\d\d| [(\[]))"
    r"(?: +\d\d?:\d\d\S*(?: [ap]m\b)?(?: UTC\b)?| [(\[][^)\]\n]{1,40}[)\]])?)",
    re.IGNORECASE,
)


class Header(NamedTuple):
    """How to read a table. `names` is None if it has no header."""

    separator: str
    names: list[str] | None
    first_line: int
    width: int
    #: The rows between the names and the table, which may hold units.
    notes: list[list[str]]
    #: The decimal mark of the first number that leaves no doubt of it.
    mark: str | None
    #: The words in the first column, if it holds no times or values.
    labels: set[str]


class _Row(NamedTuple):
    line: int
    cells: list[str]
    kinds: str  # of the first cells: v for a value, t for text, and - if missing


def spaced(text: str) -> str:
    """Text between spaces or tabs, with quotes around each cell that holds a space."""
    return _PHRASE.sub(lambda x: f'"{x[1]}"' if x[1] else x[0], text.replace("\t", " "))


def _kind(cell: str) -> str:
    if cell.lower() in MISSING or not cell.strip("-=_"):
        return "-"
    return "v" if len(cell) < 65 and (is_number(cell) or DATE.fullmatch(cell)) else "t"


def _rows(lines: dict[int, str], separator: str) -> Iterator[_Row]:
    numbers, start = list(lines), 0
    texts = ((spaced(x).strip() if separator == " " else x) + "\n" for x in lines.values())
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    with contextlib.suppress(csv.Error):  # a cell too long, as a wrong separator makes
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield _Row(numbers[start], cells, "".join(map(_kind, cells[:_JUDGED])))
            start = reader.line_num


def _fit(rows: list[_Row]) -> float:
    """The share of digits that a separator leaves in values. Even rows break a tie."""
    score = 0.0
    for age, (_, cells, kinds) in enumerate(rows[: -_JUDGED - 1 : -1]):
        pairs = [
            x
            for x in zip(cells, kinds, strict=False)
            if x[1] == "v" or not x[0][:1].isalpha()
        ]
        digits = [kind for cell, kind in pairs for x in cell[:64] if x.isdigit()]
        score += 0.9**age * digits.count("v") / max(len(digits), 1) * (len(cells) > 1)
    widths = [len(row.cells) for row in rows if "v" not in row.kinds]
    is_named = bool(rows) and len(rows[-1].cells) in widths
    is_even = len({len("\t".join(row.cells).rstrip().split("\t")) for row in rows}) == 1
    return score * (1 + (is_named + (is_named and is_even)) / 1000)


def find_header(lines: dict[int, str], source: str, given: int | None) -> Header:
    """From the opening lines by their numbers. Names are on the `given` one, if any."""
    comments = {n: x[m.end() :] for n, x in lines.items() if (m := re.match(COMMENT, x))}
    plain = {n: x for n, x in lines.items() if n not in comments}
    split = {separator: list(_rows(plain, separator)) for separator in "\t;|, "}
    separator = max(split, key=lambda separator: _fit(split[separator]))
    if not _fit(rows := split[separator]):
        raise ValueError(
            f"{source} has no rows of a time and at least one value, separated by commas, "
            f"semicolons, tabs or spaces, in its first {MOST_LINES} lines. If the table "
            "starts later, pass the line of its names as header."
        )
    first, numeric, width = _body([x for x in rows if x.line != given] or rows)
    above = [row for row in rows if row.line < first.line]
    last = [n for n in comments if n < first.line and given in (None, n)][-2:]
    marks = {n: separator if separator in comments[n] else " " for n in last}
    noted = [row for n in last for row in _rows({n: comments[n]}, marks[n])]
    if above and len(above[-1].cells) == width - 1 and lines[first.line][:3] == '"1"':
        line, cells, kinds = above.pop()  # R writes no name above its row numbers
        above.append(_Row(line, ["", *cells], "-" + kinds))
    if separator == " ":
        above, noted = ([*_as_wide(x, width)] for x in (above, noted))
    noted = [x for x in noted if len(x.cells) == width and x.kinds.lstrip("-")[:1] == "t"]
    if given is not None:
        names = next((row for row in above + noted if row.line == given), None)
    elif [row for row in rows if not row.cells[0]] == rows[:1] == [first] != rows:
        names = first  # numbers as names, above an index without one, as pandas writes
    else:
        names = _names(above, numeric) or _names(
            [x for x in noted if _units(x) < 1], numeric
        )
    # Whatever holds a value below the names is data, so that no faulty row is passed over.
    below = [row for row in rows if row.line > (names.line if names else given or 0)]
    first = next(
        (x for x in below if "v" in x.kinds and (_units(x) < 1 or "t" not in x.kinds)),
        first,
    )
    widths = [
        len(x.cells) for x in ([names] if names else below) if names or x.line >= first.line
    ]
    data, start = [x for x in below if x.line >= first.line], first.line
    while (
        names
        and 0 not in numeric
        and start - 1 > names.line
        and is_labelled(lines.get(start - 1, ""), separator, {x.cells[0] for x in data})
    ):
        start -= 1
    return Header(
        separator,
        names and names.cells,
        start,
        width if separator == " " else max(widths),
        [
            x.cells
            for x in sorted(above + noted)
            if names and names.line < x.line < first.line
        ],
        next(filter(None, (mark_of(x) for row in data for x in row.cells[:_JUDGED])), None),
        set() if 0 in numeric else {row.cells[0] for row in data if "v" in row.kinds},
    )


def is_labelled(line: str, separator: str, labels: set[str]) -> bool:
    """Whether a line is a row with a label such as %RH, not a comment or a struck row."""
    row = next(_rows({0: line}, separator), None)
    if not (labels and row and re.match(COMMENT, line)):
        return False
    label = row.cells[0].lstrip("#%/ ")
    return bool(label) and row.kinds.count("v") > 1 and label not in labels


def without_footer(body: str, header: Header) -> str:
    """Less any last lines that start with words, if they are notes, totals or set apart."""
    rest, *last = body.rsplit("\n", _JUDGED)
    end, is_apart, footer = len(last), False, []
    for row in reversed(list(_rows(dict(enumerate(last)), header.separator))):
        if row.kinds[0] != "t" or (header.labels and "v" in row.kinds):
            break
        footer.append(row)
    if footer:
        is_apart = not (last[footer[-1].line - 1] if footer[-1].line else "-").strip(
            f" {header.separator}"
        )
    for row in footer:
        if not (is_apart or "v" not in row.kinds or _SUMMARY.match(row.cells[0])):
            break
        end = row.line
    return "\n".join([rest, *last[:end]]).rstrip()


def _body(rows: list[_Row]) -> tuple[_Row, list[int], int]:
    """The first row that is surely data, the positions of values, and the usual width."""
    least = min(2, max(row.kinds.count("v") for row in rows[-_JUDGED:]))
    body = [
        row for row in rows if row.kinds.count("v") >= least and len(row.cells) > 1
    ] or rows
    counts = [Counter(x.kinds[i : i + 1] for x in body[-_JUDGED:]) for i in range(_JUDGED)]
    numeric = [i for i, count in enumerate(counts) if count["v"] >= max(count["t"], 1)]
    clean = (row for row in body if all(row.kinds[i : i + 1] != "t" for i in numeric))
    widths = Counter(len(row.cells) for row in body[: -_JUDGED - 1 : -1])
    return next(clean, body[-1]), numeric, widths.most_common(1)[0][0]


def _as_wide(rows: list[_Row], width: int) -> Iterator[_Row]:
    """Between spaces, names match the cells, though a date and its clock may have two."""
    for line, cells, kinds in rows:
        if len(cells) == width + 1 and folded(" ".join(cells[:2])) == "date time":
            yield _Row(line, [" ".join(cells[:2]), *cells[2:]], kinds[1:])
        elif len(cells) == width:
            yield _Row(line, cells, kinds)


def _units(row: _Row) -> float:
    return sum(bool(_UNIT.fullmatch(folded(x))) for x in row.cells[:_JUDGED]) / len(
        row.kinds
    )


def _names(above: list[_Row], numeric: list[int]) -> _Row | None:
    """The last row that names every column of values, unless it only describes the last."""
    worded = [
        x for x in above if x.kinds[0] == "t" or ("t" in x.kinds and "v" not in x.kinds)
    ]
    full = [
        row
        for row in worded
        if all(i < len(row.cells) and (row.cells[i] or not i) for i in numeric)
        and len(row.cells) > 1
        and ("v" not in row.kinds or folded(row.cells[0]) in TIME_WORDS)
    ]
    if timed := [i for i, x in enumerate(full) if folded(x.cells[0]) == "timestamp"]:
        return full[timed[-1]]  # a logger's, above its units and statistics
    while len(full) > 1 and full[-2].line + 1 == full[-1].line:
        upper, lower = (folded(row.cells[0]) for row in full[-2:])
        is_details = all(re.search(r"\w ?(?:: |=)", x) for x in full[-2].cells[:_JUDGED])
        describes = _units(full[-1]) > 0.5 or (
            upper in TIME_WORDS and lower not in TIME_WORDS
        )
        is_time = lower in ("t", "time") or (lower == "date" and upper not in TIME_WORDS)
        if is_details or not describes or is_time:
            break
        full.pop()
    # Failing that, names may be numbers, such as depths, or some may be blank.
    return next(reversed(full or [x for x in worded if sum(map(bool, x.cells)) > 1]), None)
