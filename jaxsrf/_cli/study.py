"""`jaxsrf study`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxsrf as srf

from .. import files, plots
from .._states.ensembles import dynamic_part
from .choices import Choices
from .options import (
    FILTER_HELP,
    SOURCES,
    Command,
    filter_option,
    report_options,
    setup_options,
)
from .output import check_destinations, figure_at, progress_bar, report
from .setups import Setup, load
from .values import COUNT, MEMBERS, NAMES, POSITIVES, Destination, Several

_HELP = f"""Score a filter over many realizations, sweep it, or compare several.

{SOURCES}
Several ensemble sizes or inflations make a sweep. Several filters make a paired
comparison with the first, and may each have their own inflation.

\b
Examples:
  jaxsrf study lorenz96 --members 24 --inflation 1.02
  jaxsrf study lorenz96 -m 16,20,24 -i 1.01,1.02,1.04 --plot sweep.png
  jaxsrf study lorenz96 -m 40 --filter etkf,stochastic -i 1.01,1.06
"""


@click.command(cls=Command, help=_HELP, short_help="Score, sweep or compare filters.")
@click.option(
    "--realizations",
    "-n",
    type=COUNT,
    default=64,
    show_default=True,
    metavar="COUNT",
    help="How many to run.",
)
@click.option(
    "--checkpoint",
    type=Destination(),
    help="Keep one study's progress here, and resume from it.",
)
@report_options
@filter_option(
    "--filter",
    "-f",
    "filters",
    type=NAMES,
    default="etkf",
    show_default=True,
    help=FILTER_HELP,
)
@filter_option(
    "--members",
    "-m",
    type=Several(MEMBERS, "count"),
    help="The ensemble's size; by default one that suits SOURCE.",
)
@filter_option(
    "--inflation",
    "-i",
    type=POSITIVES,
    help="A factor for the anomalies; by default one that suits SOURCE.",
)
@setup_options
def study(
    realizations: int,
    checkpoint: Path | None,
    plot: Path | None,
    as_json: bool,
    seed: int,
    filters: Sequence[str],
    members: Sequence[int] | None,
    inflation: Sequence[float] | None,
    **options: Any,
) -> None:
    choices = Choices(**options)
    written = {"--plot": plot, "--checkpoint": checkpoint}
    check_destinations(written, choices.source, choices.model)
    setup = load(choices)
    sizes, factors = members or [setup.members], inflation or [setup.inflation]
    shared = {"realizations": realizations, "key": jax.random.key(seed)}
    is_single = len(filters) == len(sizes) == len(factors) == 1
    if checkpoint is not None and not is_single:
        raise ValueError("--checkpoint keeps one study, and not a sweep or a comparison.")
    if is_single:
        filt = setup.filter(filters[0], factors[0])
        _single(setup, filt, sizes[0], shared, checkpoint, as_json, plot)
    elif len(filters) == 1:
        _sweep(setup, filters[0], sizes, factors, shared, as_json, plot)
    else:
        _compare(setup, filters, sizes, factors, shared, as_json, plot)


def summarize(study: srf.Study) -> dict[str, Any]:
    """A study for JSON. Its scores leave out the realizations that diverged."""
    scores = {}
    for name, samples in study._scores().items():
        kept = samples[~study.diverged]
        median = np.median(kept, axis=0) if len(kept) else None
        scores[name] = study.estimate(name)._asdict() | {"median": median}
    return {
        "members": study.members,
        "realizations": len(study.diverged),
        "diverged": study.diverged.sum(),
        "scores": scores,
    }


def _single(
    setup: Setup,
    filt: srf.EnsembleFilter,
    members: int,
    shared: dict[str, Any],
    checkpoint: Path | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    settings = {"members": members, "series": plot is not None, **shared}
    with progress_bar("Study") as progress:
        if checkpoint is None:
            result = srf.monte_carlo(filt, setup.experiment, progress=progress, **settings)
        else:
            result = files.resumable_study(
                checkpoint, filt, setup.experiment, progress=progress, **settings
            )
    report(as_json, summarize(result), result)
    if plot is not None:
        with figure_at(plot, 8, 3.6) as figure:
            plots.error_and_spread(result, ax=figure.subplots())


def _sweep(
    setup: Setup,
    transform: str,
    sizes: Sequence[int],
    factors: Sequence[float],
    shared: dict[str, Any],
    as_json: bool,
    plot: Path | None,
) -> None:
    filt = setup.filter(transform, factors[0])
    with progress_bar("Sweep") as progress:
        result = srf.sweep(
            filt, setup.experiment, values=list(factors), members=sizes,
            where=_state_inflation, progress=progress, **shared,
        )  # fmt: skip
    points = [{"inflation": p.values[0], **summarize(p.study)} for p in result.points]
    report(as_json, {"points": points}, result)
    if plot is not None:
        with figure_at(plot, 8, min(1.8 + 0.6 * len(sizes), 7)) as figure:
            plots.sweep(result, ax=figure.subplots())


def _state_inflation(filt: srf.EnsembleFilter) -> Any:
    return dynamic_part(filt.inflation.factor)


def _compare(
    setup: Setup,
    transforms: Sequence[str],
    sizes: Sequence[int],
    factors: Sequence[float],
    shared: dict[str, Any],
    as_json: bool,
    plot: Path | None,
) -> None:
    count = len(transforms)
    if len(sizes) > 1 or len(factors) not in (1, count) or len(set(transforms)) < count:
        raise ValueError(
            "A comparison takes different filters, one ensemble size, and either one "
            f"inflation or one for each of the {count} filters."
        )
    pairs = zip(transforms, np.broadcast_to(factors, count).tolist(), strict=True)
    filters = {name: setup.filter(name, factor) for name, factor in pairs}
    studies = {}
    for name, filt in filters.items():
        with progress_bar(name) as progress:
            studies[name] = srf.monte_carlo(
                filt, setup.experiment, sizes[0], progress=progress, **shared
            )
    result = srf.compare(studies)
    summary = {
        "baseline": result.baseline,
        "score": result.score,
        "studies": {name: summarize(each) for name, each in studies.items()},
        "differences": {
            name: estimate._asdict() | {"pairs": pairs}
            for name, (estimate, pairs) in result.differences.items()
        },
    }
    report(as_json, summary, result)
    if plot is not None:
        with figure_at(plot, 8, 1.2 + 0.6 * count) as figure:
            plots.comparison(result, ax=figure.subplots())
