"""Any places as a network needs them: sites with ordered neighbours, and layers at each."""

from typing import Any, NamedTuple

import numpy as np

from .._observations.domains import AbstractDomain, Euclidean, separation
from .places import domain_of, grids_in, join_state_coordinates, state_places

_CANDIDATES = 32  # the nearest sites, among which one is sought in each direction
_STEPS = 2  # how far the stencil reaches along each axis
_NUDGE = 1e-6  # of the coordinates' range: a step that shows which way an axis points


class Stencil(NamedTuple):
    """A layer is one level of one field. The sites are the finest field's places.

    Attributes:
        neighbours: `(sites, count)` the site itself, those ahead of it along each axis,
            and those behind it. The number of sites stands for none, as at an edge.
        inputs: `(sites, layers)` the nearest variable of each layer.
        outputs: `(variables,)` where each variable finds its site and layer, in `inputs`.
    """

    neighbours: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray


def stencil_of(
    places: Any, domain: AbstractDomain | None
) -> tuple[Stencil, tuple[tuple[str, int], ...]]:
    """The stencil, and each field's path and size. `places` is as for `Localization`."""
    from scipy.spatial import KDTree  # slow to import

    if grids := grids_in(places):
        coords, domain = state_places(grids, False), domain_of(grids, domain)
        sizes = tuple((path, int(np.prod(grid.shape))) for path, grid in grids.items())
    else:
        (coords, sizes), domain = join_state_coordinates(places), domain or Euclidean()
    points = domain.embed(coords, "places")
    box, fields = domain.box(points.shape[1]), [size for _, size in sizes]
    layers = [
        layer
        for field in np.split(np.arange(len(points)), np.cumsum(fields)[:-1])
        for layer in _layers(field, coords[field])
    ]
    sites = max(layers, key=len)
    tree, outputs, inputs = KDTree(points[sites], boxsize=box), np.zeros(len(points)), []
    for number, layer in enumerate(layers):
        if np.array_equal(coords[layer], coords[sites]):  # even if some meet at a pole
            own = nearest = np.arange(len(sites))
        else:
            own = tree.query(points[layer])[1]
            nearest = KDTree(points[layer], boxsize=box).query(points[sites])[1]
        outputs[layer] = own * len(layers) + number
        inputs.append(layer[nearest])
    tables = _neighbours(coords[sites], domain, tree), np.transpose(inputs), outputs
    return Stencil(*(table.astype(np.int32) for table in tables)), sizes


def _layers(variables: np.ndarray, coords: np.ndarray) -> list[np.ndarray]:
    """The first variable at each place, then the second, and so on, sorted by place."""
    _, place, counts = np.unique(coords, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(place.ravel(), stable=True)
    rank = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    return [variables[order[rank == level]] for level in range(counts.max())]


def _neighbours(coords: np.ndarray, domain: AbstractDomain, tree: Any) -> np.ndarray:
    """A step along an axis leads to the nearest site that lies mostly in that direction."""
    count, points = len(coords), tree.data
    box, own = domain.box(points.shape[1]), np.arange(count)
    near = tree.query(points, range(1, min(_CANDIDATES, count) + 1))[1]
    offsets = separation(points[near], points[:, None], box)
    inwards, along = np.where(coords > coords.mean(axis=0), -1, 1), []
    for axis, nudge in enumerate(_NUDGE * np.diag(np.ptp(coords, axis=0))):
        moved = domain.embed(coords + inwards * nudge, "places")
        way = separation(moved, points, box) * inwards[:, [axis]]
        length = np.linalg.norm(way, axis=1, keepdims=True)
        along.append(np.einsum("skd,sd->sk", offsets, way / np.where(length, length, 1)))
    columns = [own]
    for sign in 1, -1:
        for distance in sign * np.array(along):
            fits = (distance > 0) & (distance >= np.abs(along).max(axis=0))
            step = np.where(fits.any(axis=1), near[own, fits.argmax(axis=1)], count)
            for i in range(_STEPS):
                columns.append(np.append(step, count)[columns[-1] if i else own])
    return np.transpose(columns)
