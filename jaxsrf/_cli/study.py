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
from .methods import METHODS, Methods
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
from .values import COUNT, MEMBERS, NAMES, POSITIVE, POSITIVES, Destination, Several

_HELP = f"""Score a filter over many realizations, sweep it, or compare several.

{SOURCES}
Several ensemble sizes or inflations make a sweep. Several filters make a paired
comparison with the first, and may each have their own inflation. With several of
both, with --tune, or with one of the other methods, it is a benchmark: a table of
each filter at each size.

\b
Examples:
  jaxsrf study lorenz96 --members 24 --inflation 1.02
  jaxsrf study lorenz96 -m 16,20,24 -i 1.01,1.02,1.04 --plot sweep.png
  jaxsrf study lorenz96 -m 40 --filter etkf,stochastic -i 1.01,1.06
  jaxsrf study lorenz63 -m 10,20 --filter 3d-var,etkf,particle --tune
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
    help="Keep a study's or benchmark's progress here, and resume from it.",
)
@click.option("--tune", is_flag=True, help="Tune each filter at each size first.")
@report_options
@filter_option(
    "--filter",
    "-f",
    "filters",
    type=NAMES,
    default="etkf",
    show_default=True,
    help=f"{FILTER_HELP} The other methods are {', '.join(METHODS)}.",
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
@filter_option(
    "--scale",
    type=POSITIVE,
    default=0.05,
    show_default=True,
    help="The share of the climate's covariance in 3d-var, 4d-var and hybrid.",
)
@filter_option(
    "--jitter", type=POSITIVE, default=1.0, show_default=True, help="That of particle."
)
@filter_option(
    "--lag",
    type=COUNT,
    default=1,
    show_default=True,
    metavar="COUNT",
    help="The forecasts in the window of 4d-var and ienkf.",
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
    tune: bool,
    scale: float,
    jitter: float,
    lag: int,
    **options: Any,
) -> None:
    choices = Choices(**options)
    written = {"--plot": plot, "--checkpoint": checkpoint}
    check_destinations(written, choices.source, choices.model)
    setup = load(choices)
    sizes, factors = members or [setup.members], inflation or [setup.inflation]
    shared = {"realizations": realizations, "key": jax.random.key(seed)}
    is_other = any(name.lower() in METHODS for name in filters)
    if tune or is_other or min(len(filters), len(sizes)) > 1:
        methods = Methods(setup, shared["key"], scale, jitter, lag)
        made = {name: methods.filter(name, x) for name, x in _paired(filters, factors)}
        shared |= {"members": sizes, "tune": tune, "checkpoint": checkpoint}
        return _benchmark(setup, made, shared, as_json, plot)
    is_single = len(filters) == len(sizes) == len(factors) == 1
    if checkpoint is not None and not is_single:
        raise ValueError(
            "--checkpoint keeps a study or a benchmark, and not a sweep or a comparison."
        )
    if is_single:
        filt = setup.filter(filters[0], factors[0])
        _single(setup, filt, sizes[0], shared, checkpoint, as_json, plot)
    elif len(filters) == 1:
        _sweep(setup, filters[0], sizes, factors, shared, as_json, plot)
    else:
        _compare(setup, filters, sizes[0], factors, shared, as_json, plot)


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


def _paired(names: Sequence[str], factors: Sequence[float]) -> list[tuple[str, float]]:
    count = len(names)
    if len(factors) not in (1, count) or len(set(names)) < count:
        raise ValueError(
            "A comparison takes different filters, and either one inflation or one for "
            f"each of the {count} filters."
        )
    return list(zip(names, np.broadcast_to(factors, count).tolist(), strict=True))


def _benchmark(
    setup: Setup,
    filters: dict[str, Any],
    shared: dict[str, Any],
    as_json: bool,
    plot: Path | None,
) -> None:
    experiments = {Path(setup.choices.source).name: setup.experiment}
    with progress_bar("Benchmark") as progress:
        result = srf.benchmark(filters, experiments, progress=progress, **shared)
    cells = [
        summarize(cell.study)
        | {"filter": cell.filter, "members": cell.members, "tuned": cell.tuned}
        | {"improved": cell.improved, "finite": cell.estimate()._asdict()}
        for cell in result.cells
    ]
    report(as_json, {"cells": cells}, result)
    if plot is not None:
        with figure_at(plot, 6.5, 1.4 + 0.3 * len(cells)) as figure:
            plots.benchmark(result, ax=[figure.subplots()])


def _compare(
    setup: Setup,
    transforms: Sequence[str],
    members: int,
    factors: Sequence[float],
    shared: dict[str, Any],
    as_json: bool,
    plot: Path | None,
) -> None:
    filters = {name: setup.filter(name, x) for name, x in _paired(transforms, factors)}
    studies = {}
    for name, filt in filters.items():
        with progress_bar(name) as progress:
            studies[name] = srf.monte_carlo(
                filt, setup.experiment, members, progress=progress, **shared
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
        with figure_at(plot, 8, 1.2 + 0.6 * len(filters)) as figure:
            plots.comparison(result, ax=figure.subplots())
