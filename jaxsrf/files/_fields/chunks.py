"""Apply a prepared analysis to the scratch files, a chunk of sites at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._base.bounds import Clip, is_far_outside
from ..._base.compiling import in_float64, standard_promotion
from ..._base.ensembles import Layout
from ..._base.random import fold
from ..._drivers.batches import cores, in_threads, map_compiled
from ..._kernel.inflater import Inflater, schemes
from ..._kernel.neighbourhood import Everywhere, Neighbourhood, Sites, Solved
from ..._kernel.transforms.base import AbstractTransform
from ..._kernel.transforms.two_step import AbstractTwoStep, Scale
from ..._parts.localization import Taper
from ..._parts.search import Places, Search
from .layers import Layer

_LEAST_WIDTH = 32  # lists are padded to a power of two, so that few programs serve them all
BLOCK_ENTRIES = 2**20  # a thread's turn, which far outlasts starting it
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
        size = min(layer.sites, max(1, BLOCK_ENTRIES // (m * max(m, width, layout.size))))

        def block(
            start: int, sites: Any = sites, size: int = size, width: int = width
        ) -> Block:
            own, lists = sites[start : start + size], []
            if search is not None:
                lists = padded_lists(
                    search, places.take(own), counts[own].max(), size, width
                )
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


def padded_lists(
    search: Search, places: Places, most: int, size: int, width: int
) -> list[Any]:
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
