"""`jaxsrf check`."""

from collections.abc import Sequence

import click
import jax

import jaxsrf as srf

from .options import FILTER_HELP, Command, Several, json_option, seed_option
from .output import progress_bar, report
from .user_files import find_transform

_PROPERTIES = "unbiased", "square-root", "differentiable"

_HELP = f"""Check whether transforms are unbiased, square roots, and differentiable.

Each is tried on hard inputs, and its analyses are compared with the Kalman equations.

FILTERS: {FILTER_HELP} The file defines a subclass of srf.AbstractTransform.

\b
Examples:
  jaxsrf check etkf one-sided
  jaxsrf check mine.py:Mine --require unbiased,square-root
"""


@click.command(cls=Command, help=_HELP, short_help="Check a transform, such as your own.")
@click.argument("filters", nargs=-1, required=True)
@click.option(
    "--require",
    type=Several(click.Choice(_PROPERTIES), "property"),
    default=(),
    help=f"Exit with status 1 unless these hold: {', '.join(_PROPERTIES)}.",
)
@json_option
@seed_option
def check(filters: Sequence[str], require: Sequence[str], as_json: bool, seed: int) -> None:
    transforms, reports = {name: find_transform(name) for name in filters}, {}
    with progress_bar("Checking") as progress:
        for name, transform in transforms.items():
            reports[name] = srf.check_transform(transform, key=jax.random.key(seed))
            progress(len(reports), len(transforms))
    summary = {name: found.summary() for name, found in reports.items()}
    report(as_json, {"filters": summary}, *reports.values())
    failures = [
        f"{name} is not {wanted}"
        for name, found in reports.items()
        for wanted in require
        if not getattr(found, wanted.replace("-", "_"))
    ]
    if failures:
        raise click.ClickException("; ".join(failures) + ".")
