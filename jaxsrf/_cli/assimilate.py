"""`jaxsrf assimilate`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, final

import click
import equinox as eqx
import jax
import numpy as np

import jaxsrf as srf

from .. import files, plots
from .models import column_names
from .options import (
    SOURCES,
    Command,
    Count,
    Destination,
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
from .user_files import dynamic_part

_MOST_ROWS = 12
_OVERCONFIDENT, _UNDERCONFIDENT = 2.0, 0.5  # chi-square per observation
_MOST_OF_A_KIND = 8
_MOST_IN_ONE_COLUMN = 4


@final
@dataclasses.dataclass(frozen=True)
class Estimates:
    """A run, with what is needed to judge and to label it."""

    run: srf.Run
    data: srf.Observations
    truth: Any
    given_names: Sequence[str] | None
    burn_in: int

    @functools.cached_property
    def names(self) -> list[str]:
        """The state's variables, and then the estimated constants."""
        return plots.variable_names(self.run.mean, self.given_names, self.data)

    @property
    def size(self) -> int:
        """The number of variables, without the constants."""
        return sum(x[0].size for x in jax.tree.leaves(dynamic_part(self.run.mean)))

    @property
    def columns(self) -> Sequence[str]:
        """The names of the record's columns."""
        return column_names(self.data)

    def summary(self) -> dict[str, Any]:
        """Everything, for JSON."""
        own = {"chi_square": self._chi_square, "rmse": self._rmse, "final": self._final}
        return self.run.summary() | own | {"columns": self._checks}

    def tables(self) -> list[srf.Table]:
        """The run, its last estimates, and the checks of each column."""
        whole = self.run.table()
        rows = [row for row in whole.rows if not row[0].startswith("chi-square")]
        scores = {"chi-square per observation": self._chi_square, "rmse": self._rmse}
        rows += [[name, score] for name, score in scores.items() if score is not None]
        tables = [whole._replace(rows=rows, notes=[*whole.notes, *self._advice()])]
        if not self.run.status.ok:
            return tables
        # Constants come last, and matter most when a long state is cut short.
        hidden = range(_MOST_ROWS, self.size)
        header = ["variable", "mean", "deviation", "5%", "95%"]
        tables.append(_table("Estimates at the last time", header, self._final, hidden))
        if self._checks:
            header = ["column", "used", "rejected", "deviation", "whiteness p"]
            title = "Checks of each column, with the error that its residuals imply"
            hidden = range(_MOST_ROWS, len(self._checks))
            tables.append(_table(title, header, self._checks, hidden))
        return tables

    @functools.cached_property
    def _final(self) -> dict[str, dict[str, float]]:
        run = self.run
        last = jax.tree.map(lambda x: x[-1:], (run.mean, run.spread, run.quantiles))
        mean, spread = (_flat(x)[0] for x in last[:2])
        low, _, high = _flat(jax.tree.map(lambda x: x[0], last[2]))
        return {
            name: {"mean": mean[i], "deviation": spread[i], "low": low[i], "high": high[i]}
            for i, name in enumerate(self.names)
        }

    @functools.cached_property
    def _consistency(self) -> Any:
        if not self.run.status.ok or len(self.run.times) - self.burn_in < 2:
            return None
        check = eqx.filter_jit(srf.diagnostics.consistency)
        return jax.device_get(check(self.run, burn_in=self.burn_in))

    @property
    def _chi_square(self) -> float | None:
        return None if self._consistency is None else float(self._consistency.chi_square)

    @functools.cached_property
    def _checks(self) -> dict[str, dict[str, Any]]:
        if (found := self._consistency) is None:
            return {}
        rejected = np.sum(np.asarray(self.run.obs_weight)[self.burn_in :] == 0, axis=0)
        deviation = np.sqrt(np.where(found.desroziers_R >= 0, found.desroziers_R, np.nan))
        return {
            name: {
                "used": int(found.count[j]),
                "rejected": int(rejected[j]),
                "implied_deviation": deviation[j],
                "whiteness_p_value": found.whiteness_p_value[j],
            }
            for j, name in enumerate(self.columns)
        }

    @functools.cached_property
    def _rmse(self) -> float | None:
        if self.truth is None:
            return None
        mean, truth = (_flat(dynamic_part(x)) for x in (self.run.mean, self.truth))
        return float(np.sqrt(np.mean((mean - truth)[self.burn_in :] ** 2, axis=1)).mean())

    def _advice(self) -> list[str]:
        found = self._consistency
        if found is None or not found.chi_square_p_value < 0.01:
            return []
        if found.chi_square > _OVERCONFIDENT:
            return [
                "The filter is overconfident, so its bands are too narrow. Try larger",
                "errors, --model-noise or --inflation; `jaxsrf tune` can set them.",
            ]
        if found.chi_square < _UNDERCONFIDENT:
            return [
                "The forecasts miss by less than expected: the errors may be overstated."
            ]
        return []


def _flat(series: Any) -> np.ndarray:
    """A series of states, with all its variables along one axis."""
    return np.asarray(srf.Layout.of(series).flatten(series))


def _table(
    title: str, header: list[str], entries: dict[str, dict[str, Any]], hidden: range
) -> srf.Table:
    rows = [
        [name, *entry.values()]
        for i, (name, entry) in enumerate(entries.items())
        if i not in hidden
    ]
    notes = [f"{len(hidden)} more are left out; --json has them all."] if hidden else []
    return srf.Table(title, header, rows, notes)


Panel = Callable[..., Any]


def save_panels(path: Path, estimates: Estimates) -> None:
    """Draw the state, any columns that no variable shows, and the estimated constants."""
    run, data, names, size = estimates.run, estimates.data, estimates.names, estimates.size
    variable = functools.partial(
        plots.estimate, run, data=data, truth=estimates.truth, names=names
    )
    if size <= _MOST_OF_A_KIND:
        panels: list[Panel] = [functools.partial(variable, i) for i in range(size)]
        panels += _indirect_columns(estimates)
    else:
        panels = _fields(estimates)
    constants = range(size, len(names))[:_MOST_OF_A_KIND]
    panels += [functools.partial(variable, i) for i in constants]

    across = 1 if len(panels) <= _MOST_IN_ONE_COLUMN else 2
    down = -(-len(panels) // across)
    with figure_at(path, 4.5 + 4 * across, 0.9 + 2 * down) as figure:
        first = None
        for index, draw in enumerate(panels):
            ax = draw(ax=figure.add_subplot(down, across, index + 1, sharex=first))
            first = first or ax
            if index < len(panels) - across:
                ax.set_xlabel("")
                ax.tick_params(labelbottom=False)
                ax.xaxis.offsetText.set_visible(False)


def _fields(estimates: Estimates) -> list[Panel]:
    run, data, truth = estimates.run, estimates.data, estimates.truth
    mean, spread = (_flat(dynamic_part(x)) for x in (run.mean, run.spread))
    return [
        functools.partial(plots.field, mean, data=data, name="estimate"),
        functools.partial(plots.field, spread, data=data, name="deviation"),
        functools.partial(plots.error_and_spread, run, truth, data=data),
    ]


def _indirect_columns(estimates: Estimates) -> list[Panel]:
    """Panels for the columns that measure a function of the state."""
    run, data, size = estimates.run, estimates.data, estimates.size
    measured = data.measured_variables(size)
    is_direct = np.broadcast_to(measured is not None and measured >= 0, data.values.shape)
    columns = np.flatnonzero(~is_direct.any(axis=0))[:_MOST_OF_A_KIND].tolist()
    return [
        functools.partial(plots.estimate, run, data=data, observation=j) for j in columns
    ]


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
    if smooth and checkpoint is not None:
        raise ValueError("--checkpoint keeps a filter's run, and not a smoother's.")
    setup = load(choices)
    filt, t0 = setup.filter(transform, inflation), setup.experiment.t0
    with progress_bar("Smoothing" if smooth else "Filtering") as progress:
        truth, data, ensemble, key = setup.first_realization(members, seed)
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
