"""Results that print as a tidy table, in a terminal and in a notebook."""

import abc
import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "±": r"$\pm$",
    "[": "{[}",  # at the start of a row, these two would be options of the line break
    "*": "{*}",
}


class Table(NamedTuple):
    """A title, a header, rows of cells, and notes that go underneath."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()

    def _cells(self) -> list[list[str]]:
        return [[format_cell(cell) for cell in row] for row in (self.header, *self.rows)]

    def _laid_out(self, style: str) -> str:
        from tabulate import tabulate

        header, *rows = self._cells()
        sides = ["left", *["right"] * (len(header) - 1)] if rows else None
        return str(tabulate(rows, header, style, disable_numparse=True, colalign=sides))

    def __str__(self) -> str:
        return "\n".join([self.title, self._laid_out("simple"), *self.notes])

    def latex(self) -> str:
        """The header and the rows, for the booktabs package. Every cell is escaped."""
        header, *rows = (" & ".join(map(_as_latex, row)) + r" \\" for row in self._cells())
        start = rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        lines = start, r"\toprule", header, r"\midrule", *rows, r"\bottomrule"
        return "\n".join([*lines, r"\end{tabular}"])

    def html(self) -> str:
        """The table for a notebook. Every cell is escaped, since users name things."""
        title, *notes = (f"<p>{html.escape(x)}</p>" for x in (self.title, *self.notes))
        return f"<div><b>{title}</b>{self._laid_out('html')}{''.join(notes)}</div>"


def _as_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def format_cell(cell: Any) -> str:
    """Text as it is, and a float to four significant digits."""
    if isinstance(cell, str | int):
        return str(cell)
    value = float(cell)
    if math.isnan(value):
        return "n/a"
    return f"{value:.1f}" if 1e3 <= abs(value) < 1e7 else f"{value:#.4g}"


class Tabular:
    """Prints as its `_table`."""

    @abc.abstractmethod
    def _table(self) -> Table: ...

    def __str__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        """IPython's hook for plain text."""
        printer.text(str(self))
