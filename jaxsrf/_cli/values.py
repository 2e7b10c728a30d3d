"""The kinds of value that options take."""

import math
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


class Number(click.ParamType):
    """A finite number, which may have to be positive."""

    name = "number"

    def __init__(self, *, positive: bool) -> None:
        self.positive = positive

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not math.isfinite(number) or (self.positive and number <= 0):
            kind = "positive number" if self.positive else "number"
            self.fail(f"{value!r} is not a {kind}.", param, ctx)
        return number


class Count(click.ParamType):
    """A whole number in a range."""

    name = "count"

    def __init__(self, least: int, most: float = math.inf) -> None:
        self.least, self.most = least, most

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        if not (str(value).isdecimal() and self.least <= int(value) <= self.most):
            limit = "up" if self.most == math.inf else f"to {self.most}"
            self.fail(
                f"{value!r} is not a whole number from {self.least} {limit}.", param, ctx
            )
        return int(value)


class Assignment(click.ParamType):
    """NAME=VALUE, or NAME=CENTRE,DEVIATION."""

    name = "name=value[,deviation]"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[str, Any]:
        name, equals, text = value.rpartition("=")
        if not (name and equals) or text.count(",") > 1:
            self.fail(f"{value!r} must look like x=1.5 or x=1.5,0.2.", param, ctx)
        numbers = Several(NUMBER, "number").convert(text, param, ctx)
        return name.strip(), numbers if len(numbers) == 2 else numbers[0]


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


NUMBER, POSITIVE = Number(positive=False), Number(positive=True)
POSITIVES, NAMES = Several(POSITIVE, "number"), Several(click.STRING, "name")
COUNT, MEMBERS = Count(1), Count(2, MOST_MEMBERS)
FIGURE = Destination([".png", ".pdf", ".svg"])
