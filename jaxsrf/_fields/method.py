"""The choices of one analysis, and its steps from the background to each row's fate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._compute.compiling import compiled
from .._inflation.inflater import schemes
from .._kernel.local import Shared
from .._kernel.update import problem_of
from .._kernel.weights import Weights, solve
from .._localization.search import Search
from .._localization.tapers import Taper
from .._observations.innovation import Innovation
from .._random.keys import Stream, fold
from .._transforms.base import AbstractTransform
from .carries import weigh
from .observed import Network, assimilated
from .sites import Step
from .stations import Stations
from .sweep import Sweep


class Method(NamedTuple):
    """Checked parts, in float64. With no `taper` the analysis is global."""

    transform: AbstractTransform
    inflation: Any
    quality_control: Any
    taper: Taper | None
    cell: float | None
    key: Any

    @property
    def inflates_first(self) -> bool:
        """Whether the members need a pass of their own before the analysis."""
        return any(part.acts_before for part in schemes(self.inflation))


def assimilate(
    method: Method,
    sweep: Sweep,
    stations: Stations,
    network: Network,
    carried: tuple[tuple[int, ...], dict[str, float]],
    tick: Callable[[], None],
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Analyse the scratch files.

    Returns the columns of results, and what the quality control carries on.
    """
    positions, by_station = carried

    def take_step(predicted: np.ndarray, weight: np.ndarray, solves: bool) -> np.ndarray:
        """Which rows of the table reached some site."""
        if not weight.any():
            return weight > 0
        places, innovation, of_row = assimilated(
            stations, network, predicted, weight, method.cell
        )
        search, solver = None, None
        if method.taper is not None:
            reach = [2 * float(width) for width in method.taper.widths]
            places = places if len(reach) == 2 else places._replace(heights=None)
            search = Search(places, sweep.layers[0].grid.domain, reach[0], reach[-1])
        if solves:
            solver = _solver(method, innovation, search, places, sweep)
        step = Step(
            solver, method.taper, innovation.S.T, innovation.s, method.inflation,
            positions, fold(method.key, Stream.INFLATION),
        )  # fmt: skip
        return sweep.run(step, search, tick)[of_row] & (of_row >= 0)

    background = prior = network.predict(sweep.members, sweep.chunk_size)
    network.warn_of_constant_nodes(sweep.members, sweep.chunk_size)
    found = ~np.isnan(background[0])
    weight = (found & stations.use).astype(np.float64)
    if method.inflates_first:
        take_step(background, weight, False)
        prior = network.predict(sweep.members, sweep.chunk_size)
    if method.quality_control is not None:
        rows = np.flatnonzero(weight)
        names = zip(
            stations.variable.cells[rows], network.coords[rows].tolist(), strict=True
        )
        seen = stations.value - prior.mean(0), prior.var(0, ddof=1), stations.deviation**2
        weight[rows], by_station = weigh(
            method.quality_control,
            [" ".join([name, *map("{:.7g}".format, place)]) for name, place in names],
            tuple(x[rows] for x in seen),
            by_station,
        )
    reached = take_step(prior, weight, True)
    analysis = network.predict(sweep.members, sweep.chunk_size)
    fates = {
        "missing": np.isnan(stations.value),
        "outside": ~network.inside,
        "masked": ~found,
        "withheld": ~stations.use,
        "rejected": weight == 0,
        "out of reach": ~reached,
    }
    return {
        "background": background.mean(axis=0),
        "background_spread": background.std(axis=0, ddof=1),
        "analysis": analysis.mean(axis=0),
        "analysis_spread": analysis.std(axis=0, ddof=1),
        "weight": weight * reached,
        "fate": np.select(list(fates.values()), list(fates), "assimilated"),
    }, by_station


def _solver(
    method: Method, innovation: Innovation, search: Search | None, places: Any, sweep: Sweep
) -> Shared | Weights:
    transform, (members, count) = method.transform, innovation.S.shape
    if not innovation.valid:
        raise ValueError(
            "The observations' errors have no inverse in float64. Check the columns "
            "deviation and correlation."
        )
    between = None
    if search is None or method.taper is None:
        size = sum(layer.sites * sum(layer.rows.values()) for layer in sweep.layers)
        if reason := transform.why_not_sizes(members, size, count):
            raise ValueError(f"{type(transform).__name__} cannot be used here: {reason}.")
    elif transform.tapers_gain:
        index, distances = search.lists(places)
        between = index, method.taper(list(map(jnp.asarray, distances)))
    return _solved(transform, innovation, between, search is None, method.key)


@compiled
def _solved(
    transform: AbstractTransform,
    innovation: Innovation,
    between: Any,
    everywhere: bool,
    key: Any,
) -> Shared | Weights:
    """The weights of a global analysis, or else what the sites share."""
    # The state is not at hand, so it is taken to span the whole of ensemble space.
    problem = problem_of(jnp.eye(len(innovation.S)), innovation, key)
    key = fold(key, Stream.TRANSFORM)
    return (
        solve(transform, problem, key)
        if everywhere
        else Shared.of(problem, transform, key, between)
    )
