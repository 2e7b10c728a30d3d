"""How a result describes itself, once, for its table, dataset, CSV and JSON."""

import abc
import html
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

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


class Variable(NamedTuple):
    """One of a result's arrays, or a pytree of them.

    In the name of a pytree's variable, {} stands for each leaf's label.

    Attributes:
        axes: their names, with spaces between. A leaf may have further axes of its own.
        meaning: in words.
        attribute: where the result holds it, if that is not under its own name.
        dtype: what it is read back as from CSV.
        leaf_axes: the name of those further axes, if it is not the variable's own.
    """

    axes: str
    meaning: str
    attribute: str = ""
    dtype: type = float
    leaf_axes: str = ""


class Result:
    """A result that prints as its `table`, and is saved as its `_variables`."""

    _variables: ClassVar[dict[str, Variable]] = {}

    @abc.abstractmethod
    def table(self) -> Table:
        """What it prints. That also gives HTML and LaTeX."""

    def __str__(self) -> str:
        return str(self.table())

    def _repr_html_(self) -> str:
        return self.table().html()

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        """IPython's hook for plain text."""
        printer.text(str(self))


def variables_of(kind: type) -> dict[str, Variable]:
    """The variables that a kind of result declares, by name."""
    return getattr(kind, "_variables", {})


def arrays_of(result: Any) -> Iterator[tuple[str, Variable, Any]]:
    """The name, declaration and value of each variable that this result has kept."""
    for name, variable in variables_of(type(result)).items():
        value = result
        for part in (variable.attribute or name.strip("{}_")).split("."):
            value = None if value is None else getattr(value, part)
        if value is not None:
            yield name, variable, value


def unfinished_table(kind: str, name: str, array: Any) -> Table:
    """What stands for a result that is traced, or is a batch."""
    return Table(
        f"A traced or batched {kind}", ["field", "shape"], [[name, str(array.shape)]]
    )
