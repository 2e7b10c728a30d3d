"""Neighbour lists from a k-d tree, built on the host in time linear in the grid."""

from typing import Any, NamedTuple

import numpy as np

from .domains import AbstractDomain

_QUERY_PAIRS = 2**19  # in one query, which bounds its scratch memory
_ALIGNMENT = 64  # bytes: on a CPU, JAX reads such an array in place, and copies any other
_MOST_PAIRS = 2**31 - 1  # positions in the lists are int32


class Places(NamedTuple):
    """Embedded horizontal points, and their heights if there is a vertical."""

    points: np.ndarray
    heights: np.ndarray | None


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
    first = variables[:, 0]
    return Places(points[first], None if heights is None else heights[first]), variables


def _search(
    places: Places, observed: Places, domain: AbstractDomain, reach: float, depth: float
) -> tuple[Any, np.ndarray, float]:
    """A tree of the observations, the points to ask it about, and the radius."""
    from scipy.spatial import KDTree  # slow to import, and needed only here

    box, radius = domain.box(places.points.shape[1]), domain.to_chord(reach)
    if places.heights is None or observed.heights is None or radius == np.inf:
        return KDTree(observed.points, boxsize=box), places.points, radius
    # With heights scaled to match, a ball holds the cylinder that is in reach.
    points = np.column_stack([places.points, places.heights * (radius / depth)])
    targets = np.column_stack([observed.points, observed.heights * (radius / depth)])
    tree = KDTree(targets, boxsize=None if box is None else np.append(box, 0))
    return tree, points, radius * np.sqrt(2)


def count_neighbours(places: Places, observed: Places, *search: Any) -> np.ndarray:
    """For each place, at least the number that `find_neighbours` would list."""
    if not len(observed.points):
        return np.zeros(len(places.points), int)
    tree, points, bound = _search(places, observed, *search)
    return np.asarray(tree.query_ball_point(points, bound, return_length=True))


def find_neighbours(
    places: Places,
    observed: Places,
    domain: AbstractDomain,
    reach: float,
    depth: float,
    most: int | None = None,
) -> Lists:
    """The observations within `reach` across and `depth` up or down of each place."""
    count, dimensions = places.points.shape
    directions = 1 if places.heights is None else 2
    if not len(observed.points):
        return Lists(np.zeros((count, 0), np.int32), [np.zeros((count, 0))] * directions)
    box, radius = domain.box(dimensions), domain.to_chord(reach)
    tree, points, bound = _search(places, observed, domain, reach, depth)
    if most is None:
        most = count_neighbours(places, observed, domain, reach, depth).max()
    most = max(1, int(most))
    if count * most > _MOST_PAIRS:
        raise ValueError(
            f"A half-width of {reach / 2} puts up to {most} observations near each of "
            f"{count} places, which is too many to list. Use a smaller half-width."
        )

    def block(rows: slice) -> list[np.ndarray]:
        chord, index = tree.query(
            points[rows], range(1, most + 1), distance_upper_bound=bound
        )
        found = np.isfinite(chord)
        index = np.where(found, index, 0).astype(np.int32)
        gaps = []
        if places.heights is not None and observed.heights is not None:
            chord = _chord(places.points[rows, None], observed.points[index], box)
            gaps = [np.abs(places.heights[rows, None] - observed.heights[index])]
            found &= (chord < radius) & (gaps[0] < depth)
        order = np.argsort(np.where(found, index, tree.n), axis=1)
        columns = index, domain.from_chord(chord), *gaps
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


def _chord(a: np.ndarray, b: np.ndarray, box: np.ndarray | None) -> np.ndarray:
    gap = np.abs(a - b)
    if box is not None:
        gap = np.where(box > 0, np.minimum(gap, box - gap), gap)
    return np.linalg.norm(gap, axis=-1)


def padded_rows(lengths: np.ndarray, values: np.ndarray, fill: int) -> np.ndarray:
    """A table whose rows hold successive runs of the values, of these lengths."""
    width = max(1, lengths.max(initial=0))
    table = np.full((len(lengths), width), fill, values.dtype)
    table[np.arange(width) < lengths[:, None]] = values
    return table
