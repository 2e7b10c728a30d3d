"""The options that several commands share, and the kinds of value that they take."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from .. import files
from .models import BUILT_IN
from .output import results_apart
from .records import name_or_position
from .setups import EXPERIMENTS
from .user_files import QUALITY_CONTROLS, TRANSFORMS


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
            files.check_writable(path)
        except OSError as error:
            self.fail(str(error), param, ctx)
        return path


NUMBER, POSITIVE = Number(-math.inf), Number(0, min_open=True)
POSITIVES, NAMES = Several(POSITIVE, "number"), Several(click.STRING, "name")
COLUMN = click.types.FuncParamType(name_or_position)
COLUMN.name = "name"
COLUMNS = Several(COLUMN, "name")
COUNT, MEMBERS = Count(1), Count(2, 10**7)
FIGURE = Destination([".png", ".pdf", ".svg"])

Decorator = Callable[[Any], Any]

SOURCES = f"""SOURCE is one of three things:

\b
  a record, as text, a workbook or NetCDF, with --model and --deviation;
  a Python file that defines `experiment`, a Twin or a Record;
  a named experiment: {", ".join(list(EXPERIMENTS)[:3])},
    {", ".join(list(EXPERIMENTS)[3:])}.
"""


class _Option(click.Option):
    def __init__(self, *names: Any, section: str, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.section = section


class Command(click.Command):
    """A command whose help lists its options under headings."""

    def invoke(self, ctx: click.Context) -> Any:
        with results_apart(ctx):
            return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (entry := param.get_help_record(ctx)):
                sections.setdefault(getattr(param, "section", "Options"), []).append(entry)
        for heading, entries in sections.items():
            with formatter.section(heading):
                formatter.write_dl(entries)


def section(heading: str) -> Callable[..., Decorator]:
    """`click.option`, for options under this heading."""

    def option(*names: str, **settings: Any) -> Decorator:
        return click.option(*names, cls=_Option, section=heading, **settings)

    return option


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


filter_option, _record, _model = map(section, ("The filter", "A record", "Its model"))

FILTER_HELP = f"One of {', '.join(TRANSFORMS)}; or FILE.py[:CLASS] for your own."

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print JSON in place of tables."
)
plot_option = click.option(
    "--plot", type=FIGURE, help="Save a figure, as .png, .pdf or .svg."
)
seed_option = click.option(
    "--seed",
    type=Count(0, 2**32 - 1),
    default=0,
    show_default=True,
    metavar="INTEGER",
    help="The root of all random numbers.",
)
report_options = _together(plot_option, json_option, seed_option)


# fmt: off
def transform_option(option: Callable[..., Decorator]) -> Decorator:
    """`--filter` for one transform, in this section."""
    return option("--filter", "-f", "transform", default="etkf", show_default=True,
                  metavar="NAME", help=FILTER_HELP)


def members_option(option: Callable[..., Decorator]) -> Decorator:
    """`--members` for one size, in this section."""
    return option("--members", "-m", type=MEMBERS, metavar="COUNT",
                  help="The ensemble's size: 100, unless SOURCE is named.")


one_filter_options = _together(
    transform_option(filter_option),
    members_option(filter_option),
    filter_option("--inflation", "-i", type=POSITIVE,
                  help="A factor for the anomalies: 1, unless SOURCE is named."),
)

source_options = _together(
    click.argument("source"),
    click.option("--cycles", type=COUNT, metavar="COUNT",
                 help="The length of a named experiment."),
    _record("--deviation", "-d", type=POSITIVES,
            help="The standard deviation of the errors: one, or one for each column."),
    _record("--variance", "-R", type=POSITIVES, help="Their variance, instead."),
    _record("--relative-deviation", type=Several(NUMBER, "share"),
            help="A share of each value, such as 0.05, that adds to --deviation."),
    _record("--log-scale", is_flag=True,
            help="Errors are in the logarithm, so a deviation of 0.1 is about 10%."),
    _record("--time", type=COLUMNS,
            help="The time column, or a date's and a clock's; by default the first."),
    _record("--columns", type=COLUMNS,
            help="The observed columns, by name or position from 0; by default the rest."),
    _record("--inputs", type=NAMES,
            help="Columns that drive the model, beside those that its file names."),
    _record("--withhold", type=NAMES,
            help="Observed columns that are compared with the estimates, but not used."),
    _record("--time-unit", metavar="UNIT",
            help="The model's unit of time, such as days. Dates need one."),
    _record("--fill-value", type=NAMES, metavar="[COLUMN=]VALUE[,...]",
            help="Numbers or words that mean missing, such as -999 or wind=99."),
    _record("--decimal", type=click.Choice([".", ","]),
            help="The decimal mark, if the file leaves it in doubt."),
    _record("--day-first/--month-first", default=None,
            help="How to read 01/02/2024, if the file leaves it in doubt."),
    _record("--header", type=COUNT, metavar="LINE", help="The line that holds the names."),
    _record("--encoding", metavar="NAME", help="Such as cp1251."),
    _record("--date-format", metavar="FORMAT", help="As in strptime, such as %y/%m/%d."),
    _record("--time-zone", type=COLUMN, help="Such as Europe/Oslo, or a column."),
    _record("--sheet", type=COLUMN, help="A workbook's sheet."),
    _record("--variable", type=COLUMN,
            help="With a row for each measurement, the column that says what each is."),
    _record("--sort", is_flag=True, help="Put the rows in order of time."),
    _record("--burn-in", type=Count(0), metavar="ROWS",
            help="How many rows the scores and checks leave out."),
    _model("--model", metavar="FILE.py|NAME",
           help=f"Your model file, or one of {', '.join(BUILT_IN)}."),
    _model("--observe", type=NAMES,
           help="The variable that each column measures; by default its namesake."),
    _model("--initial", type=Assignment(), multiple=True, metavar="NAME=CENTRE,DEVIATION",
           help="A variable's prior at the first row. Repeat it for others."),
    _model("--constant", type=Assignment(), multiple=True,
           help="Set a constant or, with a deviation, estimate it. Repeat it for others."),
    _model("--max-step", type=POSITIVE, help="The longest step of the RK4 solver."),
)

setup_options = _together(
    filter_option("--rotate", is_flag=True,
                  help="Follow each analysis with a mean-preserving random rotation."),
    filter_option("--half-width", type=POSITIVE,
                  help="Localize a ring model, with this half-width in grid points."),
    filter_option("--model-noise", type=POSITIVES,
                  help="A variance per unit of time: one, or one for each variable."),
    filter_option("--constant-inflation", type=POSITIVE,
                  help="A factor for the estimated constants, so that they keep learning."),
    filter_option("--quality-control", type=click.Choice(list(QUALITY_CONTROLS)),
                  help="Down-weight or reject improbable observations."),
    source_options,
)
