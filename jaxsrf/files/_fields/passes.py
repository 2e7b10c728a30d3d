"""Weigh the observations, and prepare each pass that the chunks then apply."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.compiling import compiled
from ..._base.random import Stream, fold
from ..._base.status import EXPLANATIONS, Cause
from ..._kernel.inflater import schemes
from ..._kernel.interfaces import AbstractLocalization
from ..._kernel.local import Shared, take_turns
from ..._kernel.neighbourhood import Neighbourhood, Solved
from ..._kernel.step import Carries, Method, prepare_for_any_state
from ..._kernel.transforms.base import AbstractTransform
from ..._observations.observation import Observation
from ..._parts.localization import Taper
from ..._parts.search import Places, Search
from .carries import weigh
from .chunks import BLOCK_ENTRIES, Chunks, Pass, padded_lists
from .network import Assimilated, Network, assimilated
from .stations import Stations

_WILD = 100  # standard deviations


class FieldMethod(NamedTuple):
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
    method: FieldMethod,
    plan: Chunks,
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
        used = assimilated(stations, network, predicted, weight, method.cell)
        search = None
        if method.taper is not None:
            reach = [2 * float(width) for width in method.taper.widths]
            if len(reach) == 1:
                used = used._replace(places=used.places._replace(heights=None))
            search = Search(used.places, plan.layers[0].grid.domain, reach[0], reach[-1])
        limits = np.zeros((len(used.values), 2))
        names, rows = stations.variable.cells[weight > 0], used.of_row[weight > 0]
        limits[rows] = [plan.limits.get(x, (-np.inf, np.inf)) for x in names]
        solution, S, s = _prepared(method, used, search, plan, tuple(limits.T))
        key = fold(method.key, Stream.INFLATION)
        step = Pass(
            method.transform,
            solution if solves else None,
            method.taper,
            S,
            s,
            method.inflation,
            positions,
            key,
        )
        return plan.run(step, search, tick)[used.of_row] & (used.of_row >= 0)

    background = prior = network.predict(plan.members)
    found = ~np.isnan(background[0])
    weight = (found & stations.use & (stations.excluded == "")).astype(np.float64)
    if method.quality_control is None:
        _check_not_wild(stations, background, weight > 0)
    if method.inflates_first:
        take_step(background, weight, False)
        prior = network.predict(plan.members)
        weight *= ~np.isnan(prior[0])
    if method.quality_control is not None:
        rows = np.flatnonzero(weight)
        names = zip(
            stations.variable.cells[rows], network.coords[rows].tolist(), strict=True
        )
        seen = (
            stations.value[rows],
            stations.deviation[rows] ** 2,
            None,
            None,
            prior[:, rows],
        )
        weight[rows], by_station = weigh(
            method.quality_control,
            [" ".join([name, *map("{:.7g}".format, place)]) for name, place in names],
            Observation.of(*seen),
            by_station,
        )
    reached = take_step(prior, weight, True)
    analysis = network.predict(plan.members)
    fates = {
        "outside": ~network.inside,
        "masked": ~found,
        "withheld": ~stations.use,
        "rejected": weight == 0,
        "out of reach": ~reached,
    }
    fate = np.select(list(fates.values()), list(fates), "assimilated")
    fate = np.where(stations.excluded == "", fate, stations.excluded.astype("U16"))
    return {
        "background": background.mean(axis=0),
        "background_spread": background.std(axis=0, ddof=1),
        "analysis": analysis.mean(axis=0),
        "analysis_spread": analysis.std(axis=0, ddof=1),
        "weight": weight * reached,
        "fate": np.where(np.isnan(stations.value), "missing", fate),
    }, by_station


def _check_not_wild(stations: Stations, background: np.ndarray, used: np.ndarray) -> None:
    spread = background.std(axis=0, ddof=1)
    misses = abs(stations.value - background.mean(axis=0))
    if (
        wild := used
        & (spread > 0)
        & (misses > _WILD * np.hypot(spread, stations.deviation))
    ).any():
        row = wild.argmax()
        raise stations.variable.fault(
            row,
            f"is observed as {stations.value[row]:g}, over {_WILD} standard deviations "
            f"from the members' {background[:, row].mean():g}. Check its unit, empty a "
            "missing value, or use quality control.",
        )


@final
class _AmongObservations(AbstractLocalization):
    """What `prepare` needs of a localization. Each chunk finds its own neighbours.

    It has no observation act on another, which `_in_turn` does afterwards if need be.
    """

    def neighbourhood(self, background: Array, S: Array, *_: Any, **__: Any) -> Any:
        between = jnp.zeros((S.shape[1], 1), int), jnp.zeros((S.shape[1], 1))
        size = background.shape[1]
        return Neighbourhood([], operator.itemgetter(0), between, True, size), None


def _prepared(
    method: FieldMethod,
    found: Assimilated,
    search: Search | None,
    plan: Chunks,
    limits: Any,
) -> tuple[Solved, Array, Array]:
    """What all sites share, and the whitened `S` and `s`."""
    transform, localization = method.transform, None
    if search is None or method.taper is None:
        size = sum(layer.sites * sum(layer.rows.values()) for layer in plan.layers)
        if reason := transform.why_not_sizes(len(found.predicted), size, len(found.values)):
            raise ValueError(f"{type(transform).__name__} cannot be used here: {reason}.")
    else:
        localization = _AmongObservations()
    given = found.values, found.R, None, None, found.predicted
    *prepared, cause = _prepare(Method(transform, localization), given, limits, method.key)
    if cause:
        raise ValueError(
            f"There is no analysis: {EXPLANATIONS[Cause(int(cause))]}. Check the columns "
            "value, deviation and correlation."
        )
    solution, S, s, turns = prepared
    if search and method.taper and transform.tapers_gain:
        solution = solution._replace(
            shared=_in_turn(solution.shared, turns, found.places, search, method.taper)
        )
    return solution, S, s


def _in_turn(
    shared: Shared, turns: Any, places: Places, search: Search, taper: Taper
) -> Shared:
    """The serial filter's priors, by blocks, since all the lists may be quadratic."""
    count, width = len(shared.s), max(1, search.counts(places).max())
    size, now, found = min(count, max(1, BLOCK_ENTRIES // width)), turns or shared[:2], []
    for start in range(0, count, size):
        index, *distances = padded_lists(
            search, places.take(slice(start, start + size)), width, size, width
        )
        now, own = _serial_block(now, index, distances, taper, np.int32(start))
        found.append(jax.device_get(own))
    Y, rest = (jnp.asarray(np.concatenate(x)[:count]) for x in zip(*found, strict=True))
    return shared.with_rows((Y, rest))


@compiled
def _serial_block(now: Any, index: Array, distances: Any, taper: Taper, start: Any) -> Any:
    return take_turns(now, index, taper(distances), start)


@compiled
def _prepare(
    method: Method, given: tuple[Any, ...], limits: Any, key: Any
) -> tuple[Any, ...]:
    observation = dataclasses.replace(Observation.of(*given), limits=limits)
    step = prepare_for_any_state(method, observation, Carries(), key)
    return step.solution, step.used.S.T, step.used.s, step.turns, step.failure.cause
