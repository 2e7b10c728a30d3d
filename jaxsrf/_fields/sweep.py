"""One pass through the scratch files, a chunk at a time, in one or several processes."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compute.promotion import in_float64, standard_promotion
from .._compute.threads import cores, map_compiled
from .._inputs.extras import import_extra
from .._localization.search import Places, Search
from ..files._trees import is_key
from .layers import Layer
from .sites import Block, Step, analyse_block, layout_of

_LEAST_WIDTH = 32  # lists are padded to a power of two, so that few programs serve them all
_BATCHES_EACH = 8
_BLOCK_ENTRIES = 2**20  # a thread's turn, which far outlasts starting it


class Sweep(NamedTuple):
    """What every pass shares. The slots of the carries follow the members'."""

    layers: list[Layer]
    names: list[str]
    members: list[int]
    carries: list[int]
    limits: dict[str, tuple[float, float]]
    everywhere: bool
    chunk_size: int
    processes: int

    def chunks(self) -> list[tuple[int, slice]]:
        """Each as the number of its layer, and its sites."""
        slots = len(self.members) + len(self.carries)
        return [
            (number, sites)
            for number, layer in enumerate(self.layers)
            for sites in layer.chunks(slots, self.chunk_size)
        ]

    def run(
        self, step: Step, search: Search | None, tick: Callable[[], None]
    ) -> np.ndarray:
        """Take the step in every chunk, and return which observations reached some site."""
        reached, chunks = np.full(len(step.s), search is None), self.chunks()
        if self.processes == 1:
            found = _in_turn(self, step, search, chunks, cores())
        else:
            found = self._in_processes(step, search, chunks)
        for seen in found:
            reached[seen] = True
            tick()
        return reached

    def _in_processes(
        self, step: Step, search: Search | None, chunks: list[tuple[int, slice]]
    ) -> Iterator[np.ndarray]:
        joblib = import_extra("joblib", "files")
        count = min(len(chunks), _BATCHES_EACH * self.processes)
        # A worker would unpickle JAX's own arrays in float32.
        plain = jax.tree.map(lambda x: x if is_key(x) else jax.device_get(x), step)
        parallel = joblib.Parallel(self.processes, return_as="generator_unordered")
        jobs = (
            joblib.delayed(_in_worker)(self, plain, search, chunks[i::count])
            for i in range(count)
        )
        return itertools.chain.from_iterable(parallel(jobs))


@in_float64
@standard_promotion
def _in_worker(
    sweep: Sweep, step: Step, search: Search | None, chunks: list[tuple[int, slice]]
) -> list[np.ndarray]:
    step = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, step)
    return list(_in_turn(sweep, step, search, chunks, max(1, cores() // sweep.processes)))


def _in_turn(
    sweep: Sweep,
    step: Step,
    search: Search | None,
    chunks: list[tuple[int, slice]],
    threads: int,
) -> Iterator[np.ndarray]:
    return (_analyse_chunk(sweep, step, search, *chunk, threads) for chunk in chunks)


def _analyse_chunk(
    sweep: Sweep,
    step: Step,
    search: Search | None,
    number: int,
    columns: slice,
    threads: int,
) -> np.ndarray:
    """Update the scratch files, and return the observations that were in reach."""
    layer, slots, m = (
        sweep.layers[number],
        sweep.members + sweep.carries,
        len(sweep.members),
    )
    places, seen = layer.places(columns), np.zeros(len(step.s), bool)
    counts = np.ones(len(places.points), int) if search is None else search.counts(places)
    if not (counts.any() or sweep.everywhere):
        return np.flatnonzero(seen)
    values = layer.read(slots, columns)
    wanted = ((counts > 0) | sweep.everywhere) & ~np.isnan(values[0]).all(axis=0)
    widths = 2 ** np.ceil(np.log2(np.maximum(counts, _LEAST_WIDTH))).astype(int)
    layout = layout_of(dict.fromkeys(sweep.names, 0) | layer.rows)
    limits = [sweep.limits.get(name, (-np.inf, np.inf)) for name in layer.rows]
    lower, upper = np.repeat(limits, list(layer.rows.values()), axis=0).T[..., None]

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
        found = map_compiled(analyse_block, (step, layout), block, starts, threads)
        for start, (members, carries) in zip(starts, found, strict=True):
            own = sites[start : start + size]
            members, prior = members[..., : len(own)], values[:m].take(own, axis=-1)
            if (failed := np.isfinite(members) != np.isfinite(prior)).any():
                site = own[failed.any(axis=(0, 1)).argmax()] + columns.start
                raise ValueError(_failure(layer, site))
            if sweep.limits:
                members = np.where(members != prior, members.clip(lower, upper), members)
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
