"""`jaxsrf analyse`."""

import contextlib
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp

import jaxsrf as srf

from .options import (
    COUNT,
    NAMES,
    NUMBER,
    POSITIVE,
    Assignment,
    Command,
    Limits,
    Several,
    json_option,
    section,
    seed_option,
    transform_option,
)
from .output import announce, progress_bar, report
from .user_files import QUALITY_CONTROLS, find_quality_control, find_transform

_HELP = """Analyse NetCDF members with a table of observations.

MEMBERS are a file for each member, or one file with a member dimension. The table has a
row for each measurement, with the columns variable, value, deviation and one for each
coordinate. Rows with 0 in the optional column use are compared, but not assimilated.

Each member is written into the output folder under its own name, and last of all
observations.csv, which has each row's background, analysis and fate.

\b
Example:
  jaxsrf analyse members/*.nc --observations stations.csv --half-width 1000 -o analysed
"""

_analysis, _inflation, _large = map(
    section, ("The analysis", "Inflation", "Large ensembles")
)
_TAPERS = {"gaspari-cohn": None, "step": jnp.ones_like}


@click.command(
    cls=Command, help=_HELP, short_help="Analyse gridded members in NetCDF files."
)
@click.argument("members", nargs=-1, required=True)
@click.option("--observations", required=True, metavar="FILE", help="The table.")
@click.option(
    "--output", "-o", required=True, metavar="FOLDER", help="Where the results go."
)
@click.option(
    "--variables", type=NAMES, help="Those to analyse; by default all the floats on a grid."
)
@click.option("--member-dim", metavar="NAME", help="The member dimension of one file.")
@click.option("--skip-damaged", is_flag=True, help="Leave out missing or damaged members.")
@click.option(
    "--state",
    metavar="FILE",
    help="Where adaptive inflation and rejection keep what they learn.",
)
@json_option
@seed_option
@_analysis(
    "--half-width",
    type=POSITIVE,
    help="In km on latitude and longitude. Without it, the analysis is global.",
)
@_analysis("--vertical-half-width", type=POSITIVE, help="In the unit of the levels.")
@_analysis(
    "--taper",
    type=click.Choice(list(_TAPERS)),
    default="gaspari-cohn",
    help="A step weighs all observations within twice the half-width alike.",
)
@_analysis(
    "--period",
    type=Several(NUMBER, "length"),
    help="Of axes x and y that wrap round: one for both, or one each with 0 for none.",
)
@transform_option(_analysis)
@_analysis(
    "--rotate", is_flag=True, help="Follow it with a mean-preserving random rotation."
)
@_analysis(
    "--quality-control",
    type=click.Choice(list(QUALITY_CONTROLS)),
    help="Down-weight or reject improbable observations.",
)
@_analysis(
    "--superobservations",
    type=POSITIVE,
    metavar="SIZE",
    help="Average the observations over cells of this size, in km.",
)
@_analysis(
    "--clip",
    type=Limits(),
    multiple=True,
    help="Keep a variable within limits, as in ice=0,1 or rain=0,. Repeat it.",
)
@_inflation("--inflation", "-i", type=POSITIVE, help="A factor for the analysis anomalies.")
@_inflation("--prior-inflation", type=POSITIVE, help="One for the background's.")
@_inflation(
    "--adaptive-inflation",
    is_flag=True,
    help="Learn a prior factor at each node. It needs --state.",
)
@_inflation("--rtps", type=NUMBER, metavar="WEIGHT", help="Relax to the prior spread.")
@_inflation(
    "--rtpp", type=NUMBER, metavar="WEIGHT", help="Relax to the prior perturbations."
)
@_inflation(
    "--additive",
    type=Assignment(),
    multiple=True,
    metavar="NAME=DEVIATION",
    help="Add white noise to a variable. Repeat it for others.",
)
@_large(
    "--chunk-size",
    type=COUNT,
    default=2**22,
    show_default=True,
    help="How many values, over all the members, it holds at once.",
)
def analyse(
    members: tuple[str, ...],
    observations: str,
    output: str,
    as_json: bool,
    seed: int,
    taper: str,
    period: tuple[float, ...] | None,
    transform: str,
    rotate: bool,
    quality_control: str | None,
    clip: tuple[tuple[str, Any], ...],
    **options: Any,
) -> None:
    inflation, found = _schemes(options), find_transform(transform)
    # The same draws in every cycle would act as a bias, so the table picks them too.
    key = jax.random.key(seed)
    if (table := Path(observations).expanduser()).is_file():
        key = jax.random.fold_in(key, zlib.crc32(table.read_bytes()))
    with progress_bar("Analysing") as progress, _in_words_of_options():
        result = srf.analyse_fields(
            members,
            observations,
            output=output,
            transform=srf.Rotated(found) if rotate else found,
            inflation=inflation or None,
            quality_control=find_quality_control(quality_control),
            taper=_TAPERS[taper],
            domain=srf.Periodic([x or math.inf for x in period]) if period else None,
            bounds={name: srf.Clip(*ends) for name, ends in clip},
            key=key,
            progress=progress,
            **options,
        )
    report(as_json, result.summary(), result)
    announce(Path(output))


@contextlib.contextmanager
def _in_words_of_options() -> Iterator[None]:
    """The function's errors name its keywords, which are options here."""
    try:
        yield
    except ValueError as error:
        keywords = r"(?<!\S)(skip_damaged|member_dim|(?:vertical_)?half_width)(?:=True)?\b"
        message = re.sub(keywords, lambda x: "--" + x[1].replace("_", "-"), str(error))
        raise ValueError(re.sub("^bounds", "--clip", message)) from None


def _schemes(options: dict[str, Any]) -> tuple[Any, ...]:
    """The inflation, from the options that are taken out of these."""
    if options["adaptive_inflation"] and options["state"] is None:
        raise ValueError(
            "--adaptive-inflation needs --state, a file that keeps its factors."
        )
    if any(isinstance(x, tuple) or x <= 0 for _, x in options["additive"]):
        raise ValueError(
            "--additive takes a variable and a positive deviation, as in t=0.1."
        )
    makers = {
        "prior_inflation": lambda factor: srf.Multiplicative(factor, prior=True),
        "adaptive_inflation": lambda _: srf.AdaptiveInflation(),
        "rtpp": srf.RelaxToPriorPerturbations,
        "rtps": srf.RelaxToPriorSpread,
        "inflation": lambda factor: factor,
        "additive": lambda pairs: srf.Additive({name: x**2 for name, x in pairs}),
    }
    given = {name: options.pop(name) for name in makers}
    return tuple(makers[name](value) for name, value in given.items() if value)
