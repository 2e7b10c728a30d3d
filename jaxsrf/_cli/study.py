"""`jaxsrf study`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxsrf as srf

from .. import files, plots
from .options import (
    COUNT,
    FILTER_HELP,
    MEMBERS,
    NAMES,
    POSITIVE,
    POSITIVES,
    SOURCES,
    Command,
    Destination,
    Several,
    filter_option,
    report_options,
    setup_options,
)
from .output import check_destinations, figure_at, progress_bar, report
from .records import Choices
from .setups import Setup, load
from .user_files import dynamic_part

# mypy takes an `AbstractVar` for a field, and so misjudges the order of Var3D's.
# mypy: disable-error-code="call-arg, arg-type"


@dataclasses.dataclass(frozen=True)
class Methods:
    """Makes them for one set-up, from the options that they share."""

    setup: Setup
    key: Any
    scale: float
    jitter: float
    lag: int

    @functools.cached_property
    def climate(self) -> tuple[Any, Any]:
        """The truth's mean and covariance."""
        if not isinstance(self.setup.experiment, srf.Twin):
            raise ValueError(
                f"{self.setup.choices.source} is a record, but a static covariance comes "
                "from a twin's free run. In Python, pass a B of your own."
            )
        return self.setup.experiment.climatology(self.key)

    def filter(self, name: str, inflation: float) -> srf.AbstractFilter:
        """The method of this name, or the ensemble filter with this transform."""
        if name.lower() not in METHODS:
            return self.setup.filter(name, inflation)
        return METHODS[name.lower()](self, self.setup.filter("etkf", inflation))


def _kalman(methods: Methods, plain: Any) -> srf.AbstractFilter:
    noise = plain.model_noise
    if not isinstance(noise, srf.SampledNoise | srf.SquareRootNoise | None):
        raise ValueError(f"kalman needs a variance of model noise, but has {noise!r}.")
    return srf.KalmanFilter(plain.model, noise and noise.variance, plain.inflation.factor)


#: Each is made from the options, and from the ETKF that they describe.
METHODS: dict[str, Callable[[Methods, Any], srf.AbstractFilter]] = {
    "climatology": lambda m, f: srf.Climatology(*m.climate),
    "optimal-interpolation": lambda m, f: srf.OptimalInterpolation(*m.climate),
    "3d-var": lambda m, f: srf.Var3D(f.model, m.climate[1], m.scale),
    "4d-var": lambda m, f: srf.Var4D(f.model, m.climate[1], m.scale, m.lag),
    "kalman": _kalman,
    "particle": lambda m, f: srf.ParticleFilter(f.model, f.model_noise, jitter=m.jitter),
    "ienkf": lambda m, f: dataclasses.replace(f, iterate=srf.IEnKF(lag=m.lag)),
    "hybrid": lambda m, f: dataclasses.replace(
        f, hybrid=srf.Hybrid(m.climate[1], scale=m.scale)
    ),
}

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
    help="Keep the progress here, and resume from it.",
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
    "--jitter",
    type=POSITIVE,
    default=1.0,
    show_default=True,
    help="The particle filter's resampling jitter.",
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
    is_table = tune or any(name.lower() in METHODS for name in filters)
    if not is_table and len(filters) == len(sizes) == len(factors) == 1:
        filt = setup.filter(filters[0], factors[0])
        return _single(setup, filt, sizes[0], shared, checkpoint, as_json, plot)
    with progress_bar("Studies") as progress:
        grid: dict[str, Any] = shared | {"members": sizes, "checkpoint": checkpoint}
        if is_table or len(filters) > 1:
            methods = Methods(setup, shared["key"], scale, jitter, lag)
            made = {name: methods.filter(name, x) for name, x in _paired(filters, factors)}
            experiments = {Path(choices.source).name: setup.experiment}
            result = srf.benchmark(made, experiments, tune=tune, progress=progress, **grid)
        else:
            result = srf.sweep(
                setup.filter(filters[0], factors[0]), setup.experiment,
                values=list(factors), where=_state_inflation, progress=progress, **grid,
            )  # fmt: skip
    if not is_table and len(filters) > 1 == len(sizes):
        result = srf.compare({str(cell.filter): cell.study for cell in result.cells})
    report(as_json, result.summary(), result)
    if plot is not None:
        _save_figure(plot, result)


def _save_figure(path: Path, result: srf.Studies) -> None:
    if result.names:
        with figure_at(path, 8, min(1.8 + 0.6 * len(result.axes["members"]), 7)) as figure:
            plots.sweep(result, ax=figure.subplots())
    elif result.baseline is not None:
        with figure_at(path, 8, 1.2 + 0.6 * len(result.cells)) as figure:
            plots.comparison(result, ax=figure.subplots())
    else:
        with figure_at(path, 6.5, 1.4 + 0.3 * len(result.cells)) as figure:
            plots.benchmark(result, ax=[figure.subplots()])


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
    report(as_json, result.summary(), result)
    if plot is not None:
        with figure_at(plot, 8, 3.6) as figure:
            plots.error_and_spread(result, ax=figure.subplots())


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
