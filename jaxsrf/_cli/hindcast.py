"""`jaxsrf hindcast`."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import jax

import jaxsrf as srf

from .. import files, plots
from .models import column_names
from .options import (
    COUNT,
    SOURCES,
    Command,
    Destination,
    Several,
    one_filter_options,
    report_options,
    setup_options,
)
from .output import (
    announce,
    check_destinations,
    figure_at,
    progress_bar,
    report,
    stop_if_failed,
)
from .records import Choices
from .setups import load

_MOST_COLUMNS = 3  # in the figure
_RESULTS = Destination([".csv", ".nc"])

_HELP = f"""Issue a forecast from every row of a record, and score them by lead.

{SOURCES}
Each score stands beside those of persistence, and of the model with no assimilation.
--burn-in leaves out the first rows, such as those that the model was fitted on.

\b
Example:
  jaxsrf hindcast river.csv --model catchment.py --time-unit days -d 0.5 --plot flow.png
"""


@click.command(cls=Command, help=_HELP, short_help="Score a filter's forecasts by lead.")
@click.option(
    "--leads",
    type=Several(COUNT, "rows"),
    default="1,2,3",
    show_default=True,
    help="How many rows ahead to score.",
)
@click.option("--output", "-o", type=_RESULTS, help="Save the scores, as .csv or .nc.")
@click.option(
    "--forecasts", type=_RESULTS, help="Save every forecast and its band, likewise."
)
@report_options
@one_filter_options
@setup_options
def hindcast(
    leads: Sequence[int],
    output: Path | None,
    forecasts: Path | None,
    plot: Path | None,
    as_json: bool,
    seed: int,
    transform: str,
    members: int | None,
    inflation: float | None,
    **options: Any,
) -> None:
    choices = Choices(**options)
    written = {"--output": output, "--forecasts": forecasts, "--plot": plot}
    check_destinations(written, choices.source, choices.model)
    setup = load(choices)
    filt, experiment = setup.filter(transform, inflation), setup.experiment
    with progress_bar("Forecasting"):
        _, data, ensemble, key = setup.first_realization(members, seed)
        result = srf.hindcast(
            filt, ensemble, data, leads, experiment.t0, key, experiment.burn_in,
            series=bool(plot or forecasts),
        )  # fmt: skip
        result = jax.device_get(result)
    report(as_json, result.summary() | {"columns": column_names(data)}, result)
    for path, part in (output, result), (forecasts, result.series):
        if path is not None and part is not None:
            files.save_results(path, part, data)
            announce(path)
    if plot is not None:
        _save_figure(plot, result, data, experiment.burn_in)
    stop_if_failed(result.status, data)


def _save_figure(
    path: Path, result: srf.Hindcast, data: srf.Observations, first: int
) -> None:
    """For each column, the scored rows at the shortest lead, and the scores by lead."""
    series = jax.tree.map(lambda x: x[first:], result.series)
    result, data = dataclasses.replace(result, series=series), data[first:]
    count = min(data.values.shape[1], _MOST_COLUMNS)
    with figure_at(path, 11, 6 * count) as figure:
        grid = figure.add_gridspec(2 * count, 3, height_ratios=[3, 2] * count)
        for j in range(count):
            plots.estimate(
                result, data=data, observation=j, ax=figure.add_subplot(grid[2 * j, :])
            )
            for k, score in enumerate(("nse", "crps", "coverage")):
                plots.scores_by_lead(
                    result, score, j, ax=figure.add_subplot(grid[2 * j + 1, k])
                )
