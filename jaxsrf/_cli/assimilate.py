"""`jaxsrf assimilate`."""

from pathlib import Path
from typing import Any

import click
import jax

import jaxsrf as srf

from .. import files
from ..files._results import check_results_path
from .choices import Choices
from .estimates import Estimates
from .options import SOURCES, Command, one_filter_options, report_options, setup_options
from .output import announce, check_destinations, progress_bar, report, stop_if_failed
from .panels import save_panels
from .setups import load
from .values import Count, Destination

_SAVE = srf.Save(quantiles=(0.05, 0.5, 0.95))

_HELP = f"""Estimate the state, and any unknown constants, from a record.

{SOURCES}
A twin experiment is simulated once, and its truth is drawn too. A model file looks like
this, with a pair (centre, deviation) for all that is uncertain:

\b
  initial = {{"size": (20, 5)}}
  constants = {{"rate": (0.3, 0.1), "capacity": 500}}
  def vector_field(t, y, args):
      return args["rate"] * y * (1 - y / args["capacity"])

\b
Examples:
  jaxsrf assimilate counts.csv --model growth.py -d 10 -o results.csv --plot results.png
  jaxsrf assimilate nile.csv --model random-walk -R 15099 --model-noise 1469 --smooth
"""


@click.command(cls=Command, help=_HELP, short_help="Estimate a state from a record.")
@click.option(
    "--output",
    "-o",
    type=Destination([".csv", ".nc"]),
    help="Save the estimates at every time, as .csv or .nc.",
)
@click.option("--smooth", is_flag=True, help="Let later observations inform each time too.")
@click.option(
    "--lag",
    type=Count(0),
    metavar="ROWS",
    help="Smooth with only so many later rows, as a chaotic model needs.",
)
@click.option(
    "--checkpoint",
    type=Destination(),
    help="Keep the filter's progress here, and resume from it.",
)
@report_options
@one_filter_options
@setup_options
def assimilate(
    output: Path | None,
    smooth: bool,
    lag: int | None,
    checkpoint: Path | None,
    plot: Path | None,
    as_json: bool,
    seed: int,
    transform: str,
    members: int | None,
    inflation: float | None,
    **options: Any,
) -> None:
    choices, smooth = Choices(**options), smooth or lag is not None
    written = {"--output": output, "--plot": plot, "--checkpoint": checkpoint}
    check_destinations(written, choices.source, choices.model)
    if output is not None:
        check_results_path(output)
    if smooth and checkpoint is not None:
        raise ValueError("--checkpoint keeps a filter's run, and not a smoother's.")
    setup = load(choices)
    filt, t0 = setup.filter(transform, inflation), setup.experiment.t0
    with progress_bar("Smoothing" if smooth else "Filtering") as progress:
        truth, data, ensemble, key = setup.first_realization(filt, members, seed)
        if smooth:
            run = srf.run_smoother(filt, ensemble, data, lag, t0, key, save=_SAVE)
        elif checkpoint is None:
            run = srf.run_filter(filt, ensemble, data, t0, key, save=_SAVE)
        else:
            run = files.resumable_run(
                checkpoint, filt, ensemble, data, t0, key, save=_SAVE, progress=progress
            )
        run = jax.device_get(run)

    estimates = Estimates(run, data, truth, setup.names, setup.experiment.burn_in)
    report(as_json, estimates.summary(), *estimates.tables())
    if output is not None:
        files.save_results(output, run, data, names=setup.names)
        announce(output)
    if plot is not None:
        save_panels(plot, estimates)
    stop_if_failed(run.status, data)
