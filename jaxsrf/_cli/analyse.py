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

_HELP = """Analyse NetCDF members with observations.

MEMBERS are a file or a folder for each member, or one file with a member dimension.

The observations are Argo files, CF files of points or profiles, DART's obs_seq, or a table.
That has a row for each measurement, with the columns variable, value, deviation and one for
each coordinate. Rows with 0 in the optional column use are compared, but not assimilated.

Each member is written into the output folder under its own name, and last of all
observations.csv, which has each row's background, analysis and fate.

\b
Example:
  jaxsrf analyse members/*.nc --observations stations.csv --half-width 1000 -o analysed
"""

_members, _observed, _analysis, _inflation, _large = map(
    section,
    ("The members", "The observations", "The analysis", "Inflation", "Large ensembles"),
)
_TAPERS = {"gaspari-cohn": None, "step": jnp.ones_like}


class _Analyse(Command):
    """Takes all the files after --observations as its own, if the members came before."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        flags = {x for p in self.params if getattr(p, "is_flag", False) for x in p.opts}
        spelled, option, has_members, is_listing = [], None, False, False
        for word in args:
            if option is not None:
                is_listing, option = option == "--observations" and has_members, None
            elif word.startswith("-"):
                is_whole = (
                    word in flags or "=" in word or (word[:2] != "--" and len(word) > 2)
                )
                is_listing, option = False, None if is_whole else word
            elif is_listing:
                spelled.append("--observations")
            else:
                has_members = True
            spelled.append(word)
        return super().parse_args(ctx, spelled)


@click.command(
    cls=_Analyse, help=_HELP, short_help="Analyse gridded members in NetCDF files."
)
@click.argument("members", nargs=-1, required=True)
@click.option(
    "--observations",
    required=True,
    multiple=True,
    metavar="FILE...",
    help="One or more files.",
)
@click.option(
    "--output", "-o", required=True, metavar="FOLDER", help="Where the results go."
)
@click.option(
    "--state",
    metavar="FILE",
    help="Where adaptive inflation and rejection keep what they learn.",
)
@json_option
@seed_option
@_members("--variables", type=NAMES, help="Those to analyse; by default all that differ.")
@_members(
    "--skip", type=NAMES, help="Those to leave as they are. In both, * matches any text."
)
@_members("--grid", metavar="FILE", help="A file with the places that the members lack.")
@_members(
    "--time", help="Pick among several, as in 2020-01-15T06, or date members with none."
)
@_members("--member-dim", metavar="NAME", help="The member dimension of one file.")
@_members("--skip-damaged", is_flag=True, help="Leave out missing or damaged members.")
@_observed(
    "--window",
    type=click.FloatRange(0),
    metavar="HOURS",
    help="Take rows so near the members' time; 3 by default, or inf for all.",
)
@_observed(
    "--observed",
    multiple=True,
    metavar="NAME=VARIABLE",
    help="The variable that a quantity of an Argo, CF or DART file observes. Repeat it.",
)
@_observed(
    "--deviation",
    "deviations",
    type=Assignment(),
    multiple=True,
    metavar="NAME=DEVIATION",
    help="The error of such a quantity. Repeat it.",
)
@_analysis(
    "--half-width",
    type=POSITIVE,
    help="In km on latitude and longitude. Without it, the analysis is global.",
)
@_analysis(
    "--vertical-half-width",
    metavar="SIZE",
    help="As in 500m or 100hPa, or in the unit of the observed heights.",
)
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
    observations: tuple[str, ...],
    output: str,
    as_json: bool,
    seed: int,
    taper: str,
    period: tuple[float, ...] | None,
    transform: str,
    rotate: bool,
    quality_control: str | None,
    clip: tuple[tuple[str, Any], ...],
    observed: tuple[str, ...],
    deviations: tuple[tuple[str, Any], ...],
    **options: Any,
) -> None:
    inflation, found = _schemes(options), find_transform(transform)
    # The same draws in every cycle would act as a bias, so the table picks them too.
    key = jax.random.key(seed)
    for table in (Path(name).expanduser() for name in observations):
        if table.is_file():
            key = jax.random.fold_in(key, zlib.crc32(table.read_bytes()))
    if any(x.count("=") != 1 for x in observed):
        raise ValueError("--observed takes two names, as in TEMP=thetao.")
    if any(isinstance(x, tuple) or x <= 0 for _, x in deviations):
        raise ValueError("--deviation takes a name and a positive number, as in TEMP=0.5.")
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
            observed=dict(x.split("=") for x in observed),
            deviations=dict(deviations),
            progress=progress,
            explain=lambda account: click.echo(account, err=True),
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
        message = re.sub(
            r'\b(skip|grid|time|window)="?([^" ]*[^" .,])"?', r"--\1 \2", message
        )
        message = re.sub(
            r'\b(observed|deviation)s?={"(.*?)": "?(.*?)"?}', r"--\1 \2=\3", message
        )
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
        "inflation": srf.Multiplicative,
        "additive": lambda pairs: srf.Additive({name: x**2 for name, x in pairs}),
    }
    given = {name: options.pop(name) for name in makers}
    return tuple(makers[name](value) for name, value in given.items() if value)
