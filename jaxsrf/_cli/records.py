"""Read the record that SOURCE names, and join its columns to the model's variables."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, final

import click
import numpy as np

import jaxsrf as srf

from .. import files
from .models import Description, column_names, listed


@final
@dataclasses.dataclass(frozen=True)
class Choices:
    """The values of `setup_options`."""

    source: str
    cycles: int | None = None
    rotate: bool = False
    half_width: float | None = None
    model_noise: Sequence[float] | None = None
    quality_control: str | None = None
    constant_inflation: float | None = None
    # The rest describe a record and its model.
    model: str | None = None
    deviation: Sequence[float] | None = None
    variance: Sequence[float] | None = None
    relative_deviation: Sequence[float] | None = None
    inputs: Sequence[str] | None = None
    withhold: Sequence[str] | None = None
    log_scale: bool = False
    time: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    time_unit: str | None = None
    fill_value: Sequence[str] | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sort: bool = False
    header: int | None = None
    encoding: str | None = None
    date_format: str | None = None
    time_zone: str | int | None = None
    sheet: str | int | None = None
    variable: str | int | None = None
    burn_in: int | None = None
    observe: Sequence[str] | None = None
    initial: Sequence[tuple[str, Any]] = ()
    constant: Sequence[tuple[str, Any]] = ()
    max_step: float | None = None

    def refuse_record_options(self) -> None:
        """Raise if an option would be ignored, since SOURCE is no record."""
        fields = dataclasses.fields(self)
        for field in fields[[field.name for field in fields].index("model") :]:
            if getattr(self, field.name) != field.default:
                raise ValueError(
                    f"--{field.name.replace('_', '-')} describes a record file, but "
                    f"{self.source} is a whole experiment."
                )


# The reader's advice names its keywords, which are options here.
_AS_OPTIONS: dict[str, Any] = {
    r"=\{'(.*)\}": lambda x: "='" + x[1].replace("': ", "=").replace(", '", ",") + "'",
    r"(?<= )(date_format|time_zone)\b": lambda x: "--" + x[1].replace("_", "-"),
    r"(?<= as )(header|sheet|variable)\b": r"--\1",
    r"\bday_first=True\b": "--day-first",
    r"\bday_first=False\b": "--month-first",
    r"\bsort=True\b": "--sort",
    r"\bdecimal=": "--decimal=",
    r"(?<= )fill_value\b": "--fill-value",
    r"(?:^|(?<= ))time_unit\b": "--time-unit",
    r"(?:^|(?<=it as )|(?<=column as )|(?<=out of ))(time|columns)\b": r"--\1",
}


def read_record(
    path: Path, choices: Choices, inputs: Mapping[str, float]
) -> tuple[srf.Observations, dict[str, srf.Input]]:
    """The observed columns, before their errors and operator are known, and the inputs."""
    extra = inputs if choices.variable is None else ()  # in long form, they are labels
    data = _read(
        path, choices, choices.columns and [*dict.fromkeys([*choices.columns, *extra])]
    )
    columns, values = column_names(data), np.asarray(data.values)
    found = {name: _column(name, columns, "An input") for name in inputs}
    for name, j in found.items():
        if np.isnan(values[:, j]).any():
            raise ValueError(
                f"The input {name!r} is missing in row "
                f"{np.isnan(values[:, j]).argmax() + 1} of the data in {path}, but the "
                "model needs it in every row."
            )
    rest = [j for j in range(len(columns)) if j not in found.values()]
    if not rest:
        raise ValueError(f"Every column of {path} is an input, so nothing is observed.")
    return _like(data, values[:, rest], 1.0, names=[columns[j] for j in rest]), {
        name: srf.Input(data.times, values[:, j], relative_deviation=inputs[name] or None)
        for name, j in found.items()
    }


def _column(name: str, columns: Sequence[str], role: str) -> int:
    alike = [j for j, column in enumerate(columns) if column == name] or [
        j for j, column in enumerate(columns) if _alike(column, [name])
    ]
    if len(alike) != 1:
        raise ValueError(f"{role} is {name!r}, but the columns are {listed(columns)}.")
    return alike[0]


def _like(data: srf.Observations, *parts: Any, **options: Any) -> srf.Observations:
    """A record at the same times."""
    return srf.Observations(
        data.times, *parts, origin=data.origin, time_unit=data.time_unit,
        calendar=data.calendar, **options,
    )  # fmt: skip


def _read(path: Path, choices: Choices, columns: Sequence[str] | None) -> srf.Observations:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            data = files.read_observations(
                path,
                R=1.0,
                time=choices.time,
                columns=columns,
                time_unit=choices.time_unit,
                fill_value=_fills(choices.fill_value),
                decimal=choices.decimal,
                day_first=choices.day_first,
                sort=choices.sort,
                header=choices.header,
                encoding=choices.encoding,
                date_format=choices.date_format,
                time_zone=choices.time_zone,
                sheet=choices.sheet,
                variable=choices.variable,
            )
        except ValueError as error:
            raise ValueError(_in_options(str(error))) from error
    for warning in caught:
        if warning.category is UserWarning:
            click.echo(f"jaxsrf: warning: {_in_options(str(warning.message))}", err=True)
    return data


def _fills(given: Sequence[str] | None) -> Any:
    """For every column, or by column if each is written as COLUMN=VALUE."""
    if not any("=" in fill for fill in given or ()):
        return given
    fills: dict[Any, list[str]] = {}
    for name, equals, value in (fill.rpartition("=") for fill in given or ()):
        if not equals:
            raise ValueError(
                f"--fill-value has {value!r}, but once one names its column, all must."
            )
        fills.setdefault(name_or_position(name), []).append(value)
    return fills


def _in_options(message: str) -> str:
    for keyword, option in _AS_OPTIONS.items():
        message = re.sub(keyword, option, message)
    return message


def as_observed_by(
    model: Description, data: srf.Observations, choices: Choices
) -> srf.Observations:
    """The record with its errors, and with the operator that predicts its columns."""
    columns = column_names(data)
    for option in "deviation", "variance", "relative_deviation":
        if len(numbers := getattr(choices, option) or [0]) not in (1, len(columns)):
            raise ValueError(
                f"--{option.replace('_', '-')} has {len(numbers)} numbers, but needs one, "
                f"or one for each column: {listed(columns)}."
            )
    R: Any = np.squeeze(choices.variance or np.square(choices.deviation or 0.0))
    if choices.relative_deviation is not None:
        R = srf.RelativeError(np.squeeze(choices.relative_deviation), np.sqrt(R))
    withheld = [_column(name, columns, "--withhold") for name in choices.withhold or ()]
    use = ~np.isin(np.arange(len(columns)), withheld) if withheld else None
    observe = _operator(columns, choices.observe, model)
    observe = srf.LogScale(observe) if choices.log_scale else observe
    return _like(data, data.values, R, observe, use=use, names=columns)


def _operator(
    columns: Sequence[str], given: Sequence[str] | None, model: Description
) -> Any:
    if given is None and model.observe is not None:
        return model.build_observe()
    if (variables := model.variables) is None:
        if given is not None:
            raise ValueError(f"--observe needs names, but {model.label} defines none.")
        return None
    if given is not None and len(given) != len(columns):
        raise ValueError(
            f"--observe has {len(given)} names, but needs one for each column: "
            f"{listed(columns)}. --columns picks fewer."
        )
    exact = {name: index for index, name in enumerate(variables)}
    indices = []
    for name in given or columns:
        alike = [exact[name]] if name in exact else _alike(name, variables)
        if len(alike) != 1:
            advice = "Name the variable of each column with --observe, or pick --columns."
            raise ValueError(
                f"{name!r} is not a variable of {model.label}, which has "
                f"{listed(variables)}. {'' if given else advice}"
            )
        indices += alike
    return np.array(indices)


def _alike(column: str, variables: Sequence[str]) -> list[int]:
    """The variables of this name, in any letter case and without a unit in brackets."""
    bare = _folded(re.sub(r"\s+[(\[].*[)\]]$", "", column))
    return [
        i for i, name in enumerate(variables) if _folded(name) in (bare, _folded(column))
    ]


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def name_or_position(text: str) -> str | int:
    """A column's name, or its position if it is written as a whole number."""
    return int(text) if re.fullmatch(r"0|-?[1-9]\d*", str(text)) else text
