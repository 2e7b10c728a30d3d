"""Neighbour lists from a k-d tree, built on the host in time linear in the grid."""

import itertools
import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._observations.domains import AbstractDomain, separation

_QUERY_PAIRS = 2**19  # in one query, which bounds its scratch memory
_ALIGNMENT = 64  # bytes: on a CPU, JAX reads such an array in place, and copies any other
_MOST_PAIRS = 2**31 - 1  # positions in the lists are int32
_SITE_COST = 32  # what a solve costs beside its list, in observations
_LEAST_SAVING = 2**17  # of sites times observations, to be worth compiling another group
_MOST_HOLES = 8  # a grid may leave out points, such as land, but not nearly all


class Places(NamedTuple):
    """Embedded horizontal points, and their heights if there is a vertical.

    A height of NaN is level with every other.
    """

    points: np.ndarray
    heights: np.ndarray | None

    def take(self, rows: np.ndarray | slice) -> Self:
        """Some of them."""
        heights = None if self.heights is None else self.heights[rows]
        return type(self)(self.points[rows], heights)


def to_places(
    coords: np.ndarray, name: str, domain: AbstractDomain, vertical: bool
) -> Places:
    """Embed the coordinates. With a vertical, the last column is the height."""
    if not vertical:
        return Places(domain.embed(coords, name), None)
    if coords.shape[1] < 2:
        raise ValueError(
            f"{name} has one column, but with vertical_half_width it needs the "
            "horizontal coordinates and then the height."
        )
    return Places(domain.embed(coords[:, :-1], name), coords[:, -1])


class Lists(NamedTuple):
    """For each place, the observations in reach, padded with a distance of -1.

    They keep the order of the observations, so that a transform that depends on it gives
    members that vary smoothly from one place to the next.
    """

    indices: np.ndarray
    #: Across, then up or down if there is a vertical.
    distances: list[np.ndarray]


def group_into_sites(places: Places) -> tuple[Places, np.ndarray | None]:
    """The distinct places, and the variables at each, padded with their count.

    The second is None if every variable has a place of its own.
    """
    points, heights = places
    keys = points if heights is None else np.column_stack([points, heights])
    order = np.lexsort(keys.T[::-1])
    starts = np.append(True, (np.diff(keys[order], axis=0) != 0).any(axis=1))
    if starts.all():
        return places, None
    variables = padded_rows(
        np.bincount(np.cumsum(starts) - 1), order.astype(np.int32), len(keys)
    )
    return places.take(variables[:, 0]), variables


class Search:
    """Finds the observations within `reach` across, and `depth` up or down, of a place."""

    def __init__(
        self, observed: Places, domain: AbstractDomain, reach: float, depth: float
    ) -> None:
        self._observed, self._domain = observed, domain
        self._reach, self._depth = reach, depth
        self._box = domain.box(observed.points.shape[1])
        self._radius = domain.to_chord(reach)
        self._trees: dict[bool, Any] = {}

    def _query(self, places: Places) -> tuple[Any, np.ndarray, float]:
        """A tree of the observations, the points to ask it about, and the radius."""
        from scipy.spatial import KDTree  # slow to import, and needed only here

        box, radius, both = self._box, self._radius, (places, self._observed)
        heights = [x.heights for x in both if x.heights is not None]
        upright = (
            bool(heights) and radius < np.inf and not np.isnan(np.hstack(heights)).any()
        )

        def points(own: Places) -> np.ndarray:
            if own.heights is None or not upright:
                return own.points
            # With heights scaled to match, a ball holds the cylinder that is in reach.
            return np.column_stack([own.points, own.heights * (radius / self._depth)])

        if upright not in self._trees:
            box = np.append(box, 0) if upright and box is not None else box
            self._trees[upright] = KDTree(points(self._observed), boxsize=box)
        return self._trees[upright], points(places), radius * np.sqrt(1 + upright)

    def counts(self, places: Places) -> np.ndarray:
        """For each place, at least the number that `lists` would find."""
        if not len(self._observed.points):
            return np.zeros(len(places.points), int)
        tree, points, bound = self._query(places)
        return np.asarray(tree.query_ball_point(points, bound, return_length=True))

    def lists(self, places: Places, most: int | None = None) -> Lists:
        """The lists. `most` is the largest of the `counts`, if that is known."""
        observed, count = self._observed, len(places.points)
        directions = 1 if places.heights is None else 2
        if not len(observed.points):
            return Lists(
                np.zeros((count, 0), np.int32), [np.zeros((count, 0))] * directions
            )
        tree, points, bound = self._query(places)
        most = max(1, int(self.counts(places).max() if most is None else most))
        if count * most > _MOST_PAIRS:
            raise ValueError(
                f"A half-width of {self._reach / 2} puts up to {most} observations near "
                f"each of {count} places, which is too many to list. Use a smaller "
                "half-width."
            )

        def block(rows: slice) -> list[np.ndarray]:
            chord, index = tree.query(
                points[rows], range(1, most + 1), distance_upper_bound=bound
            )
            found = np.isfinite(chord)
            index = np.where(found, index, 0).astype(np.int32)
            gaps = []
            if places.heights is not None and observed.heights is not None:
                ends = places.points[rows, None], observed.points[index]
                chord = np.linalg.norm(separation(*ends, self._box), axis=-1)
                gaps = [
                    np.fmax(abs(places.heights[rows, None] - observed.heights[index]), 0)
                ]
                found &= (chord < self._radius) & (gaps[0] < self._depth)
            order = np.argsort(np.where(found, index, tree.n), axis=1)
            columns = index, self._domain.from_chord(chord), *gaps
            return [np.take_along_axis(np.where(found, x, -1), order, 1) for x in columns]

        dtypes = np.int32, *[np.float64] * directions
        tables = [_aligned_table(count, most, dtype) for dtype in dtypes]
        step = max(1, _QUERY_PAIRS // most)
        for start in range(0, count, step):
            rows = slice(start, start + step)
            for table, values in zip(tables, block(rows), strict=True):
                table[rows] = values
        width = max(1, int((tables[0].max(axis=0) >= 0).sum()))
        index, *distances = (np.ascontiguousarray(table[:, :width]) for table in tables)
        return Lists(np.maximum(index, 0, out=index), distances)


def listed_observations(lists: Lists, count: int) -> np.ndarray:
    """Which of so many observations are in some list."""
    listed = np.zeros(count, bool)
    step = max(1, _QUERY_PAIRS // max(1, lists.indices.shape[1]))
    for start in range(0, len(lists.indices), step):
        rows = slice(start, start + step)
        listed[lists.indices[rows][lists.distances[0][rows] >= 0]] = True
    return listed


def pad_to_widest(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Pad the last axes with -1 to one width."""
    width = max(array.shape[-1] for array in arrays)
    return [
        array
        if array.shape[-1] == width
        else np.pad(array, ((0, 0), (0, width - array.shape[-1])), constant_values=-1)
        for array in arrays
    ]


def _aligned_table(rows: int, columns: int, dtype: type) -> np.ndarray:
    size = rows * columns * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(rows, columns)


def padded_rows(lengths: np.ndarray, values: np.ndarray, fill: int) -> np.ndarray:
    """A table whose rows hold successive runs of the values, of these lengths."""
    width = max(1, lengths.max(initial=0))
    table = np.full((len(lengths), width), fill, values.dtype)
    table[np.arange(width) < lengths[:, None]] = values
    return table


class Tables(NamedTuple):
    """Lists have a leading axis over networks, and sites come in groups."""

    of_sites: list[Lists]
    variables: list[tuple[Any, Any]]  # with their shares
    of_observations: Lists
    reached: np.ndarray | None  # None if every observation is in some list of a site


def build_tables(
    state: np.ndarray,
    observed: np.ndarray,
    domain: AbstractDomain,
    limits: list[float],
    every: int,
) -> Tables:
    """From the coordinates of the variables and of each network, and the half-widths."""
    vertical = len(limits) == 2
    networks = [to_places(coords, "obs_coords", domain, vertical) for coords in observed]
    sites, shares = to_places(state, "state_coords", domain, vertical), None
    if every == 1:
        sites, variables = group_into_sites(sites)
    else:
        coords, variables, shares = coarse_sites(state, vertical, every)
        sites = to_places(coords, "state_coords", domain, vertical)
    searches = [Search(x, domain, 2 * limits[0], 2 * limits[-1]) for x in networks]
    counts = np.max([search.counts(sites) for search in searches], axis=0)
    groups: list[Any] = _by_crowding(counts, np.arange(len(counts)))
    if len(groups) == 1:
        groups = [slice(None)]
    elif variables is None:
        variables = np.arange(len(counts), dtype=np.int32)[:, None]
    of_sites = [
        [search.lists(sites.take(rows), counts[rows].max()) for rows in groups]
        for search in searches
    ]
    count = observed.shape[1]
    reached = np.array(
        [np.any([listed_observations(x, count) for x in own], 0) for own in of_sites]
    )
    return Tables(
        jax.tree.map(_stack, *of_sites),
        [_take((variables, shares), rows) for rows in groups],
        jax.tree.map(_stack, *map(Search.lists, searches, networks)),
        None if reached.all() else reached,
    )


def _by_crowding(counts: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Groups of sites, split for as long as that halves the cost of their padded lists."""
    costs = np.sort(counts[rows]) + _SITE_COST
    savings = np.arange(1, len(rows) + 1) * (costs[-1] - costs)
    if savings.max() < max(_LEAST_SAVING, costs[-1] * len(rows) / 2):
        return [rows]
    sparse = counts[rows] + _SITE_COST <= costs[savings.argmax()]
    return _by_crowding(counts, rows[sparse]) + _by_crowding(counts, rows[~sparse])


def _take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda table: table[rows], tree)


def _stack(*lists: np.ndarray) -> np.ndarray:
    return lists[0][None] if len(lists) == 1 else np.stack(pad_to_widest(list(lists)))


def coarse_sites(
    coords: np.ndarray, vertical: bool, every: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sites' coordinates; and for each, its variables, padded, and their shares."""
    if np.isnan(coords).any():
        raise ValueError("solve_every needs a height for every field. Give each Grid one.")
    axes = [np.unique(column) for column in coords.T]
    if math.prod(map(len, axes)) > _MOST_HOLES * len(coords):
        raise ValueError(
            f"solve_every needs a rectangular grid, but the {len(coords)} variables have "
            f"{[len(axis) for axis in axes]} distinct coordinates along the axes."
        )
    steps = [every] * (len(axes) - vertical) + [1] * vertical
    # Both ends are kept, so a periodic axis needs nothing across its seam.
    nodes = [
        np.union1d(axis[::step], axis[-1:]) for axis, step in zip(axes, steps, strict=True)
    ]
    position = np.array(
        [
            np.interp(x, own, np.arange(len(own)))
            for x, own in zip(coords.T, nodes, strict=True)
        ]
    )
    shape, entries = list(map(len, nodes)), []
    for corner in itertools.product((0, 1), repeat=len(axes)):
        index = position.astype(int) + np.array(corner)[:, None]
        share = np.prod(1 - abs(position - index), axis=0)
        (variables,) = np.nonzero(share > 0)
        entries.append(
            (
                np.ravel_multi_index(tuple(index[:, variables]), shape),
                variables,
                share[variables],
            )
        )
    sites, variables, shares = map(np.concatenate, zip(*entries, strict=True))
    order, (used, lengths) = (
        np.argsort(sites, stable=True),
        np.unique(sites, return_counts=True),
    )
    places = [own[i] for own, i in zip(nodes, np.unravel_index(used, shape), strict=True)]
    return (
        np.column_stack(places),
        padded_rows(lengths, variables[order].astype(np.int32), len(coords)),
        padded_rows(lengths, shares[order], 0),
    )
