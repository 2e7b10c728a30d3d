"""Numbers as people spell them, and the doubt between a decimal and a thousands mark."""

import re
from collections.abc import Collection

import numpy as np

from ._columns import Column, Sheet

MISSING = {"", "na", "nan", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "missing"}
MISSING |= {"-", "--", "–", "—", "."}
_RESPELL = str.maketrans("−–－．\u00a0\u202f\u2009’dD", "---.   'ee", "\u200b\ufeff")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{groups} ']\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:e[+-]?\d+)?|nan|inf|infinity)",
        re.IGNORECASE,
    )
    for mark, groups in (".,", ",.")
}


def is_number(cell: str, marks: str = ".,") -> bool:
    """Whether this is a number with one of these decimal marks."""
    return any(_NUMBER[mark].fullmatch(cell.translate(_RESPELL)) for mark in marks)


def mark_of(cell: str) -> str | None:
    """The decimal mark of a number that could have no other."""
    marks = [x for x in ".," if ("." in cell or "," in cell) and is_number(cell, x)]
    return marks[0] if len(marks) == 1 and marks[0] in cell else None


def _evidence(column: Column) -> tuple[str | None, int | None]:
    """The mark that the first telling cell has, or else the first row such as 1,234."""
    doubtful = None
    for row, cell in enumerate(column.cells if column.cells.dtype.kind == "T" else ()):
        marks = [x for x in ".," if ("." in cell or "," in cell) and is_number(cell, x)]
        if len(marks) == 1:
            return marks[0], None
        doubtful = row if marks and doubtful is None else doubtful
    return None, doubtful


def _mark(column: Column, table: Sheet) -> str:
    """By its own cells, or else the table's. Only both it and its custom make thousands."""
    mark, row = _evidence(column)
    if row is None:
        return mark or "."
    others = table.mark or next(
        filter(None, (_evidence(x)[0] for x in table.columns)), None
    )
    usual = "," if table.separator == ";" else "."
    if (others or usual) not in column.cells[row] and others != usual:
        raise column.fault(
            row,
            "could have a decimal mark or a thousands mark, and no other cell settles "
            'which. Pass decimal="." or decimal=",".',
        )
    return others or usual


def numbers_of(
    column: Column,
    table: Sheet,
    mark: str | None = None,
    missing: Collection[str] = MISSING,
    advice: str = "",
) -> np.ndarray:
    """The column as numbers, with NaN for the `missing` words."""
    if column.cells.dtype.kind != "T":
        return column.cells
    mark, numbers = mark or _mark(column, table), np.full(len(column.cells), np.nan)
    plain = str.maketrans(mark, ".", " '" + ".,".replace(mark, ""))
    cells, replace = column.cells, np.strings.replace
    digits = replace(replace(cells, mark, "", 1), "-", "", 1)
    usual = np.strings.isdecimal(digits) & (np.strings.find(cells, "-") < 1)
    numbers[usual] = replace(cells[usual], mark, ".").astype(float)
    for row in np.flatnonzero(~usual):
        if (cell := cells[row]).lower() not in missing:
            if not _NUMBER[mark].fullmatch(spelled := cell.translate(_RESPELL)):
                other = f" with the decimal mark {mark!r}" * is_number(cell)
                raise column.fault(row, f"is not a number{other}.{advice}")
            numbers[row] = float(spelled.translate(plain))
    return numbers
