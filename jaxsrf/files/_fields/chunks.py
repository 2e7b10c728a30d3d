"""Apply a prepared analysis to the scratch files, a chunk of sites at a time."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._base.bounds import Clip, is_far_outside
from ..._base.compiling import compiled, in_float64, standard_promotion
from ..._base.ensembles import Layout
from ..._base.random import Stream, fold
from ..._base.status import EXPLANATIONS, Cause
from ..._drivers.batches import cores, in_threads, map_compiled
from ..._kernel.inflater import Inflater, schemes
from ..._kernel.interfaces import AbstractLocalization
from ..._kernel.local import Shared, take_turns
from ..._kernel.neighbourhood import Everywhere, Neighbourhood, Sites, Solved
from ..._kernel.step import Carries, Method, prepare_for_any_state
from ..._kernel.transforms.base import AbstractTransform
from ..._kernel.transforms.two_step import AbstractTwoStep, Scale
from ..._observations.observation import Observation
from ..._parts.localization import Taper
from ..._parts.search import Places, Search
from .carries import weigh
from .layers import Layer
from .network import Assimilated, Network, assimilated
from .stations import Stations

_LEAST_WIDTH = 32  # lists are padded to a power of two, so that few programs serve them all
_BLOCK_ENTRIES = 2**20  # a thread's turn, which far outlasts starting it
_WILD = 100  # standard deviations
_MOST_CHUNKS_AT_ONCE = 4  # reading and searching hold Python's lock too often for more


class Pass(NamedTuple):
    """What all the blocks of one pass share. With no `solution`, it is the prior inflation.

    Attributes:
        carried: the positions of the inflation schemes that carry a value for each
            variable.
    """

    transform: AbstractTransform
    solution: Solved | None
    taper: Taper | None
    S: Float[Array, "obs members"]
    s: Float[Array, " obs"]
    inflation: Any
    carried: tuple[int, ...]
    key: PRNGKeyArray | None


class Block(NamedTuple):
    """Sites, with NaN for what is masked and for a carry that has not started."""

    members: Float[Array, "members rows sites"]
    carries: Float[Array, "carried rows sites"]
    lists: list[Array]
    layer: Int[Array, ""]
    sites: Int[Array, " sites"]


def layout_of(rows: dict[str, int]) -> Layout:
    """That of a site with so many variables of each field."""
    return Layout.of(
        {k: jax.ShapeDtypeStruct((2, n), jnp.float64) for k, n in rows.items()}
    )


def analyse_block(
    step: Pass, layout: Layout, bounds: Clip | None, block: Block
) -> tuple[Array, Array]:
    """The members and the carries after the pass."""
    prior, carries, scale = block.members, block.carries, None
    if bounds is not None and isinstance(step.transform, AbstractTwoStep):
        lower, upper = (
            jnp.broadcast_to(x, prior.shape[1:]).ravel()
            for x in (bounds.lower, bounds.upper)
        )
        scale = Scale(step.transform, prior.reshape(len(prior), -1), (lower, upper))
        prior = scale.forward(scale.members).reshape(prior.shape)
    analysed = prior
    if step.solution is not None:
        near: Any = Everywhere()
        if step.taper is not None:
            sites = Sites(block.lists[0], block.lists[1:])
            near = Neighbourhood([sites], step.taper, (), True, len(block.sites))
        analysed = near.apply(step.solution, [analysed.mT]).ensembles[0].mT
    if step.inflation is not None:
        analysed, carries = jax.vmap(_inflated, (None, None, None, 2, 2, 2, 0, 0), 2)(
            step, layout, fold(step.key, block.layer),
            prior, analysed, carries, block.lists, block.sites,
        )  # fmt: skip
    if scale is not None:
        analysed = scale.back(analysed.reshape(len(prior), -1), scale.members).reshape(
            prior.shape
        )
    if bounds is not None:
        analysed = jnp.where(
            analysed != block.members, bounds.constrain(analysed), analysed
        )
    # What all members agree on, such as the depth of the sea, is no part of the state.
    varies = (block.members != block.members[0]).any(axis=0)
    return jnp.where(varies, analysed, block.members), carries


def _inflated(
    step: Pass,
    layout: Layout,
    key: PRNGKeyArray | None,
    prior: Array,
    analysed: Array,
    carries: Array,
    lists: list[Array],
    site: Array,
) -> tuple[Array, Array]:
    near: Any = Everywhere()
    S, s, key = step.S, step.s, fold(key, site)
    if step.taper is not None:
        weights = step.taper(lists[1:])[None]
        near = Neighbourhood.of(weights, weights[:0]).for_fields(layout.size)
        S, s = S[lists[0]], s[lists[0]]
    parts, present = schemes(step.inflation), jnp.ones(len(s), bool)
    inflater = Inflater(parts, layout, near, key)
    known: list[Any] = [None] * len(parts)
    for stored, i in zip(carries, step.carried, strict=True):
        start = parts[i].start(jnp.nan_to_num(prior), layout, key)
        known[i] = jnp.where(jnp.isnan(stored), start, stored)
    if step.solution is None:
        return inflater.before(prior, tuple(known), present, None), carries
    evidence = jnp.nan_to_num(prior), S.T, s, present
    analysed, following = inflater.after(analysed, tuple(known), evidence, None)
    return analysed, jnp.array([following[i] for i in step.carried]).reshape(carries.shape)


def carrying(inflation: Any, layout: Layout, members: int, key: Any) -> tuple[int, ...]:
    """The positions of the schemes that carry a number for each variable."""
    found, ensemble = [], jax.ShapeDtypeStruct((members, layout.size), layout.dtype)
    for position, part in enumerate(schemes(inflation)):
        carry = jax.eval_shape(lambda E, part=part: part.start(E, layout, key), ensemble)
        if getattr(carry, "shape", None) == (layout.size,):
            found.append(position)
        elif carry is not None:
            raise ValueError(
                f"{type(part).__name__} carries {carry}, but in an analysis by chunks an "
                "inflation may carry only None, or a number for each variable."
            )
    return tuple(found)


def for_all_variables(inflation: Any, names: list[str]) -> Any:
    """The inflation, with None for each variable that a dictionary leaves out."""

    def whole(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if not set(node) <= set(names):
            raise ValueError(
                f"inflation names {', '.join(map(str, node))}, but the analysed variables "
                f"are {', '.join(names)}."
            )
        return dict.fromkeys(names) | node

    return jax.tree.map(whole, inflation, is_leaf=lambda node: isinstance(node, dict))


class Chunks(NamedTuple):
    """Where the fields lie, for every pass. The carries' slots follow the members'."""

    layers: list[Layer]
    names: list[str]
    members: list[int]
    carries: list[int]
    limits: dict[str, tuple[float, float]]
    everywhere: bool
    chunk_size: int

    def chunks(self) -> list[tuple[int, slice]]:
        """Each as the number of its layer, and its sites."""
        slots, most = len(self.members) + len(self.carries), self.chunk_size // _at_once()
        return [
            (number, sites)
            for number, layer in enumerate(self.layers)
            for sites in layer.chunks(slots, most)
        ]

    def run(
        self, step: Pass, search: Search | None, tick: Callable[[], None]
    ) -> np.ndarray:
        """Make the pass, and return which observations reached some site."""
        reached = np.full(len(step.s), search is None)
        work = functools.partial(_analyse_chunk, self, step, search)
        for seen in in_threads(work, self.chunks(), _at_once()):
            reached[seen] = True
            tick()
        return reached


def _at_once() -> int:
    return min(cores(), _MOST_CHUNKS_AT_ONCE)


@in_float64  # again, since a new thread has none of JAX's settings
@standard_promotion
def _analyse_chunk(
    plan: Chunks, step: Pass, search: Search | None, chunk: tuple[int, slice]
) -> np.ndarray:
    """Update the scratch files, and return the observations that were in reach."""
    (number, columns), m = chunk, len(plan.members)
    layer, slots = plan.layers[number], plan.members + plan.carries
    places, seen = layer.places(columns), np.zeros(len(step.s), bool)
    counts = np.ones(len(places.points), int) if search is None else search.counts(places)
    if not (counts.any() or plan.everywhere):
        return np.flatnonzero(seen)
    values = layer.read(slots, columns)
    wanted = ((counts > 0) | plan.everywhere) & ~np.isnan(values[0]).all(axis=0)
    widths = 2 ** np.ceil(np.log2(np.maximum(counts, _LEAST_WIDTH))).astype(int)
    layout = layout_of(dict.fromkeys(plan.names, 0) | layer.rows)
    limits = [plan.limits.get(name, (-np.inf, np.inf)) for name in layer.rows]
    ends = np.repeat(limits, list(layer.rows.values()), axis=0).T[..., None]
    if plan.limits and (far := is_far_outside(values[:m], *ends)).any():
        row = far.any(axis=(0, 2)).argmax()
        name = np.repeat(list(layer.rows), list(layer.rows.values()))[row]
        raise ValueError(
            f"A member has {values[:m, row][far[:, row]][0]:g} in {name}, far outside "
            f"its bounds of {ends[0, row, 0]:g} to {ends[1, row, 0]:g}. Check their unit."
        )
    shared = step, layout, Clip(*ends) if plan.limits else None

    for width in np.unique(widths[wanted]).tolist():
        sites = np.flatnonzero(wanted & (widths == width))
        size = min(layer.sites, max(1, _BLOCK_ENTRIES // (m * max(m, width, layout.size))))

        def block(
            start: int, sites: Any = sites, size: int = size, width: int = width
        ) -> Block:
            own, lists = sites[start : start + size], []
            if search is not None:
                lists = _lists(search, places.take(own), counts[own].max(), size, width)
                seen[lists[0][lists[1] >= 0]] = True
            own = np.resize(own, size)
            members, carries = np.split(values.take(own, axis=-1), [m])
            parts = members, carries, lists, np.int32(number)
            return Block(*parts, own + columns.start)  # type: ignore[arg-type]

        starts = range(0, len(sites), size)
        found = map_compiled(analyse_block, [shared], block, starts, cores() // _at_once())
        for start, (members, carries) in zip(starts, found, strict=True):
            own = sites[start : start + size]
            members, prior = members[..., : len(own)], values[:m].take(own, axis=-1)
            if (failed := np.isfinite(members) != np.isfinite(prior)).any():
                site = own[failed.any(axis=(0, 1)).argmax()] + columns.start
                raise ValueError(_failure(layer, site))
            where = slice(own[0], own[-1] + 1) if own[-1] - own[0] < len(own) else own
            values[:m, :, where], values[m:, :, where] = members, carries[..., : len(own)]
    layer.write(slots, columns, values)
    return np.flatnonzero(seen)


def _lists(search: Search, places: Places, most: int, size: int, width: int) -> list[Any]:
    """The neighbours and their distances, padded to `(size, width)`."""
    index, distances = search.lists(places, most)
    edges = (0, size - len(index)), (0, width - index.shape[1])
    return [
        np.pad(index, edges),
        *(np.pad(x, edges, constant_values=-1) for x in distances),
    ]


def _failure(layer: Layer, site: int) -> str:
    coords = layer.grid.places(np.array([site]))[0].tolist()
    place = dict(zip(layer.grid.horizontal, coords, strict=False))
    return (
        f"The analysis has no finite result at {place}. "
        "Check the values and the deviations of the observations near there."
    )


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
    size, now, found = min(count, max(1, _BLOCK_ENTRIES // width)), turns or shared[:2], []
    for start in range(0, count, size):
        index, *distances = _lists(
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
