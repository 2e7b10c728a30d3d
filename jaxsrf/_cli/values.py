"""The kinds of value that options take."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from .._inputs.arrays import MOST_MEMBERS
from ..files._atomic import check_writable


class Several(click.ParamType):
    """Values separated by commas."""

    def __init__(self, each: click.ParamType, name: str) -> None:
        self.each, self.name = each, f"{name}[,...]"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[Any, ...]:
        if isinstance(value, tuple):
            return value
        return tuple(self.each.convert(x.strip(), param, ctx) for x in value.split(","))


class Number(click.FloatRange):
    """A number in a range, which is neither infinite nor NaN."""

    name = "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        if not math.isfinite(number := super().convert(value, param, ctx)):
            self.fail(f"{value!r} is not a finite number.", param, ctx)
        return float(number)


class Count(click.IntRange):
    """A whole number in a range."""

    name = "count"


def name_or_position(text: str) -> str | int:
    """A column's name, or its position if it is written as a whole number."""
    return int(text) if re.fullmatch(r"0|-?[1-9]\d*", str(text)) else text


class Assignment(click.ParamType):
    """NAME=VALUE, or NAME=CENTRE,DEVIATION."""

    name = "name=value[,deviation]"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[str, Any]:
        name, equals, text = value.rpartition("=")
        if not (name and equals) or text.count(",") > 1:
            self.fail(f"{value!r} must look like x=1.5 or x=1.5,0.2.", param, ctx)
        numbers = Several(NUMBER, "number").convert(text, param, ctx)
        return name.strip(), numbers if len(numbers) == 2 else numbers[0]


class Limits(click.ParamType):
    """NAME=LOW,HIGH, where either end may be left out."""

    name = "name=low,high"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[str, Any]:
        name, _, text = value.rpartition("=")
        if not name or text.count(",") != 1:
            self.fail(f"{value!r} must look like x=0,1 or x=0, or x=,1.", param, ctx)
        ends = [
            NUMBER.convert(x, param, ctx) if x.strip() else None for x in text.split(",")
        ]
        return name.strip(), ends


class Destination(click.ParamType):
    """A file to write, checked before any computing."""

    name = "file"

    def __init__(self, suffixes: Sequence[str] = ()) -> None:
        self.suffixes = suffixes

    def convert(self, value: Any, param: Any, ctx: Any) -> Path:
        path = Path(value).expanduser()
        if self.suffixes and path.suffix.lower() not in self.suffixes:
            self.fail(f"{path} must end in one of {', '.join(self.suffixes)}.", param, ctx)
        try:
            check_writable(path)
        except OSError as error:
            self.fail(str(error), param, ctx)
        return path


NUMBER, POSITIVE = Number(-math.inf), Number(0, min_open=True)
POSITIVES, NAMES = Several(POSITIVE, "number"), Several(click.STRING, "name")
COLUMN = click.types.FuncParamType(name_or_position)
COLUMN.name = "name"
COLUMNS = Several(COLUMN, "name")
COUNT, MEMBERS = Count(1), Count(2, MOST_MEMBERS)
FIGURE = Destination([".png", ".pdf", ".svg"])
