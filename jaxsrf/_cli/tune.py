"""`jaxsrf tune`."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import equinox as eqx
import jax

import jaxsrf as srf

from .. import plots
from .options import (
    COUNT,
    NAMES,
    POSITIVE,
    SOURCES,
    Command,
    one_filter_options,
    report_options,
    setup_options,
)
from .output import check_destinations, figure_at, progress_bar, report
from .records import Choices
from .setups import load

_LOSSES = {
    "likelihood": srf.losses.innovation_nll,
    "rmse": srf.losses.rmse,
    "crps": srf.losses.crps,
}

_HELP = f"""Tune a filter's parameters, starting from those of the options.

{SOURCES}
A filter with no gradient is tuned by differences. After Ctrl-C it prints the best so far.

\b
Examples:
  jaxsrf tune lorenz96 --inflation 1.1 --plot tuning.png
  jaxsrf tune lorenz96 -m 10 --half-width 4 --parameters inflation,half-width
  jaxsrf tune nile.csv --model random-walk -d 100 --model-noise 500 -p model-noise,R-scale
"""


@click.command(cls=Command, help=_HELP, short_help="Tune a filter by gradient.")
@click.option(
    "--parameters",
    "-p",
    type=NAMES,
    default="inflation",
    show_default=True,
    help="What to tune: inflation, R-scale, model-noise, half-width, one of the "
    "model's known constants, or a field of your transform.",
)
@click.option(
    "--loss",
    type=click.Choice(list(_LOSSES)),
    help="By default the RMSE in a twin, and on a record the likelihood.",
)
@click.option("--seconds", type=POSITIVE, help="The most time to take.")
@click.option("--checkpoint", metavar="FILE", help="Keeps the descent, to go on from it.")
@click.option("--steps", type=COUNT, metavar="COUNT", help="The most steps to take.")
@click.option(
    "--holdout",
    type=float,
    metavar="SHARE",
    help="The share at the end that is kept for judging: 0.2 of a record over 128 times.",
)
@report_options
@one_filter_options
@setup_options
def tune(
    parameters: Sequence[str],
    loss: str | None,
    seconds: float | None,
    checkpoint: str | None,
    steps: int | None,
    holdout: float | None,
    plot: Path | None,
    as_json: bool,
    seed: int,
    transform: str,
    members: int | None,
    inflation: float | None,
    **options: Any,
) -> None:
    choices = Choices(**options)
    check_destinations(
        {"--plot": plot, "--checkpoint": Path(checkpoint) if checkpoint else None},
        choices.source,
        choices.model,
    )
    setup = load(choices)
    filt = setup.filter(transform, inflation)
    where = _where(filt, parameters)
    with progress_bar("Tuning") as progress:
        tuned = srf.tune(
            filt, setup.experiment, members or setup.members, jax.random.key(seed),
            where=where, loss=_LOSSES.get(loss or ""), steps=steps, holdout=holdout,
            seconds=seconds, checkpoint=checkpoint, progress=progress,
        )  # fmt: skip
    report(as_json, tuned.summary(), tuned)
    if plot is not None:
        panels = [*tuned.history.values, "loss"]
        with figure_at(plot, 8, 0.6 + 2 * len(panels)) as figure:
            for ax, leaf in zip(
                figure.subplots(len(panels), sharex=True), panels, strict=True
            ):
                plots.tuning_history(tuned, leaf, ax=ax).label_outer()
    if tuned.ended == "interrupted":
        raise KeyboardInterrupt


def _where(filt: srf.EnsembleFilter, parameters: Sequence[str]) -> Callable[[Any], Any]:
    """Picks the leaves whose paths hold these words."""
    leaves, picked = jax.tree.leaves_with_path(filt), []
    paths = {
        i: path
        for i, (steps, leaf) in enumerate(leaves)
        if "._" not in (path := jax.tree_util.keystr(steps).lstrip("."))
        and (isinstance(leaf, float) or eqx.is_inexact_array(leaf))
    }
    for name in parameters:
        word = name.replace("-", "_")
        found = [
            i for i, path in paths.items() if word in (path, *re.findall(r"\w+", path))
        ]
        if not found:
            raise ValueError(
                f"The filter has no {name!r} to tune. It has {', '.join(paths.values())}. "
                "--model-noise and --half-width add theirs."
            )
        picked.append(found)
    return lambda f: [{i: jax.tree.leaves(f)[i] for i in found} for found in picked]
