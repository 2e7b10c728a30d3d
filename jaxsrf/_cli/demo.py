"""`jaxsrf demo`."""

from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxsrf as srf

from .. import plots
from .options import FIGURE, Command, json_option, seed_option
from .output import check_destinations, figure_at, progress_bar, report, show
from .records import Choices
from .setups import Setup, load

#: The posterior means of the same model and record in posteriordb.
_PUBLISHED = {"alpha": 0.547, "beta": 0.0277, "gamma": 0.800, "delta": 0.0241}
_REALIZATIONS, _CYCLES, _OVERINFLATED = 64, 1000, 1.10
_DEFAULT_FIGURE = Path("output/demo.png")


@click.command(cls=Command, short_help="See what jaxsrf does, in about a minute.")
@click.option(
    "--plot", type=FIGURE, help=f"Where to save the figure [default: {_DEFAULT_FIGURE}]"
)
@json_option
@seed_option
def demo(plot: Path | None, as_json: bool, seed: int) -> None:
    """Study a filter on Lorenz-96, tune its inflation by gradient, and estimate the
    Lotka–Volterra constants from the lynx and hare record. Save one figure of it all.
    """
    if plot is None:
        plot = _DEFAULT_FIGURE
        plot.parent.mkdir(exist_ok=True)
    check_destinations({"--plot": plot})
    keys = jax.random.split(jax.random.key(seed), 3)

    def present(heading: str, table: Any) -> None:
        if not as_json:
            show(f"{click.style(heading, bold=True)}\n{table}\n")

    ring = load(Choices("lorenz96", cycles=_CYCLES))
    with progress_bar("1/3 Study") as progress:
        scores = srf.monte_carlo(
            ring.filter("etkf", None),
            ring.experiment,
            ring.members,
            _REALIZATIONS,
            keys[0],
            series=True,
            progress=progress,
        )
    present(
        f"1. The ETKF on Lorenz-96, {_CYCLES:,} cycles, inflation {ring.inflation}", scores
    )

    with progress_bar("2/3 Tuning") as progress:
        filt = ring.filter("etkf", _OVERINFLATED)
        tuned = srf.tune(filt, ring.experiment, ring.members, keys[1], progress=progress)
        if tuned.ended == "interrupted":
            raise KeyboardInterrupt
    present("2. Its inflation, tuned by gradient", tuned)

    pelts = load(Choices("lynx-hare"))
    with progress_bar("3/3 Lynx and hare"):
        runs = _runs(pelts, keys[2])
        constants = _constants(runs)
    present("3. Lotka–Volterra constants from the lynx and hare record", _table(constants))

    if as_json:
        parts = {"study": scores.summary(), "tuning": tuned.summary()}
        report(True, parts | {"lynx_hare": constants})
    with figure_at(plot, 11, 6.6) as figure:
        (a, b), (c, d) = figure.subplots(2, 2)
        plots.error_and_spread(scores, ax=a)
        plots.tuning_history(tuned, ax=b)
        first = jax.tree.map(lambda x: x[0], runs)
        for ax, name in (c, "hare"), (d, "lynx"):
            plots.estimate(first, name, data=_record(pelts).data, ax=ax)
            ax.set_ylabel(f"{name} pelts (thousands)")
        titles = "Lorenz-96 study", "Tuning its inflation", "Hare", "Lynx"
        for ax, title in zip((a, b, c, d), titles, strict=True):
            ax.set_title(title, loc="left", fontweight="bold")


def _record(setup: Setup) -> srf.Record:
    assert isinstance(setup.experiment, srf.Record)
    return setup.experiment


def _runs(setup: Setup, key: Any) -> srf.Run:
    """A run from each of many initial ensembles."""
    filt, record = setup.filter("etkf", None), _record(setup)
    save = srf.Save(innovations=False, quantiles=(0.05, 0.95))

    def run(keys: Any) -> srf.Run:
        return srf.run_filter(filt, jax.vmap(record.initial)(keys), record.data, save=save)

    keys = jax.random.split(key, (_REALIZATIONS, setup.members))
    runs: srf.Run = jax.device_get(jax.jit(jax.vmap(run))(keys))
    return runs


def _constants(runs: srf.Run) -> dict[str, dict[str, float]]:
    def median(series: Any, name: str) -> float:
        return float(np.nanmedian(series.constants[name][:, -1]))

    return {
        name: {
            "estimate": median(runs.mean, name),
            "spread": median(runs.spread, name),
            "published": published,
        }
        for name, published in _PUBLISHED.items()
    }


def _table(constants: dict[str, dict[str, float]]) -> srf.Table:
    rows = [
        [
            name,
            c["estimate"],
            c["spread"],
            f"{c['published']:#.3g}",
            f"{c['estimate'] / c['published'] - 1:+.0%}",
        ]
        for name, c in constants.items()
    ]
    return srf.Table(
        f"In 1920: the median over {_REALIZATIONS} initial ensembles of 100 members",
        ["constant", "estimate", "spread", "published", "difference"],
        rows,
        ["Published: the posterior mean by MCMC, from posteriordb."],
    )
