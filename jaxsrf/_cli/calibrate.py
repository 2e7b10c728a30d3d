"""`jaxsrf calibrate`."""

import itertools
import warnings
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

from .. import files, plots
from .models import column_names
from .options import (
    COUNT,
    SOURCES,
    Command,
    Destination,
    members_option,
    report_options,
    section,
    source_options,
    transform_option,
)
from .output import announce, check_destinations, figure_at, progress_bar, report
from .records import Choices
from .setups import Setup, load
from .user_files import dynamic_part

_MOST_COLUMNS, _MOST_PARAMETERS = 4, 11

_HELP = f"""Fit a model's constants and initial state to a whole record.

{SOURCES}
The model files are those of `jaxsrf assimilate`. Each member runs freely through the
record, with no model noise.

\b
Examples:
  jaxsrf calibrate counts.csv --model growth.py -d 10 -o posterior.csv --plot fit.png
  jaxsrf calibrate lynx-hare -m 1000
"""

_method = section("The method")


@click.command(cls=Command, help=_HELP, short_help="Fit constants to a whole record.")
@click.option(
    "--output",
    "-o",
    type=Destination([".csv", ".nc"]),
    help="Save the members and their predictions, as .csv or .nc.",
)
@report_options
@members_option(_method)
@_method(
    "--scheme",
    type=click.Choice(["esmda", "ies"]),
    default="esmda",
    show_default=True,
    help="Tempered analyses, or the iterative ensemble smoother.",
)
@_method("--iterations", type=COUNT, help="How many analyses; by default it chooses.")
@transform_option(_method)
@_method("--rotate", is_flag=True, help="Follow each analysis with a random rotation.")
@_method("--localize", is_flag=True, help="Localize by the ensemble's correlations.")
@source_options
def calibrate(
    output: Path | None,
    plot: Path | None,
    as_json: bool,
    seed: int,
    members: int | None,
    scheme: str,
    iterations: int | None,
    transform: str,
    localize: bool,
    **options: Any,
) -> None:
    choices = Choices(**options)
    check_destinations({"--output": output, "--plot": plot}, choices.source, choices.model)
    setup = load(choices)
    if setup.model_noise is not None:
        warnings.warn(
            "The model's noise is left out, since a calibration takes the model as exact.",
            stacklevel=1,
        )
    filt = setup.filter(transform, None)
    with progress_bar("Calibrating"):
        _, data, ensemble, key = setup.first_realization(members, seed)
        forward, obs, R, log_scale = _as_one_problem(setup, data)
        fit = srf.calibrate(
            forward, ensemble, obs, R, key, iterations, filt.transform, setup.bounds,
            srf.CorrelationLocalization() if localize else None,
            scheme=srf.IES() if scheme == "ies" else srf.ESMDA(),
            log_scale=log_scale, names=_names(setup, ensemble),
        )  # fmt: skip

    report(as_json, fit.summary(), fit)
    if output is not None:
        files.save_results(output, fit, data)
        announce(output)
    if plot is not None:
        _save_figure(plot, fit, data)


def _as_one_problem(setup: Setup, data: srf.Observations) -> tuple[Any, ...]:
    """The forward model, the rows end to end, their R, and which are logarithms."""
    numbers, times = (
        jnp.arange(len(data.times)),
        jnp.append(setup.experiment.t0, data.times),
    )
    logs = data.observe.where if isinstance(data.observe, srf.LogScale) else False

    def step(member: Any, row: jax.Array) -> tuple[Any, jax.Array]:
        def moved(member: Any) -> Any:
            return setup.model(member, times[row], times[row + 1], None)

        member = jax.lax.cond(times[row + 1] > times[row], moved, lambda x: x, member)
        predicted = data.at(row).predict(member)
        return member, jnp.where(logs, jnp.exp(jnp.where(logs, predicted, 0)), predicted)

    R = np.asarray(jax.lax.map(lambda row: data.at(row).R, numbers))
    if R.ndim == 3:
        deviations = np.sqrt(np.diagonal(R, axis1=1, axis2=2))
        correlations = R / deviations[:, :, None] / deviations[:, None]
        groups = np.repeat(numbers, data.values.shape[1])
        errors: Any = srf.BlockCovariance(deviations.ravel() ** 2, correlations, groups)
    else:
        errors = R.ravel()
    used = (numbers >= setup.experiment.burn_in)[:, None] & (
        True if data.use is None else data.use
    )
    return (
        lambda member: jax.lax.scan(step, member, numbers)[1].ravel(),
        np.where(used, data.values, np.nan).ravel(),
        errors,
        np.broadcast_to(logs, data.values.shape).ravel(),
    )


def _names(setup: Setup, ensemble: Any) -> list[str]:
    """The names of the state at the start, and then of the constants."""
    size = srf.Layout.of(dynamic_part(ensemble)).size
    places = plots.variable_names(ensemble)
    return [f"initial {name}" for name in (setup.names or places)[:size]] + places[size:]


def _save_figure(path: Path, fit: srf.Fit, data: srf.Observations) -> None:
    """A wide panel for each column, above small ones for the misfit and the parameters."""
    columns, labels = column_names(data), fit.labels()[-_MOST_PARAMETERS:]
    times, wide = np.asarray(data.times), min(len(columns), _MOST_COLUMNS)
    if data.calendar is None and (dates := data.dates) is not None:
        times = dates
    down = wide + -(-(1 + len(labels)) // 4)
    with figure_at(path, 11, 0.4 + 2.3 * down) as figure:
        grid = figure.add_gridspec(down, 4)
        for j, name in enumerate(columns[:wide]):
            rows = slice(j, None, len(columns))
            ax = plots.predictions(fit, times, rows, ax=figure.add_subplot(grid[j, :]))
            ax.set_ylabel(name, parse_math=False)
        cells = (figure.add_subplot(grid[i]) for i in itertools.count(4 * wide))
        plots.misfit(fit, ax=next(cells))
        for label in labels:
            plots.posterior(fit, label, ax=next(cells))
