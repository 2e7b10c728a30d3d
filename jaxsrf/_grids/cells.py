"""Interpolation in the cells of a curvilinear grid, or among unstructured points."""

import itertools

import numpy as np

from .axes import WIDEST_GAP, Stencil
from .domains import AbstractDomain, Sphere, separation

_NEAREST = 4  # nodes, whose cells are searched
_NEWTON_STEPS = 8
_ROUNDING = 1e-4  # of a cell's width: coordinates are often stored in float32
_NEIGHBOURS, _LONGEST_EDGE = 6, 3.0
_PLACES_AT_ONCE = 2**13


def in_quadrilaterals(
    nodes: np.ndarray, places: np.ndarray, domain: AbstractDomain
) -> Stencil:
    """Bilinear within each cell, for embedded nodes `(rows, columns, d)`."""
    from scipy.spatial import KDTree  # slow to import, and needed only here

    box, shape = domain.box(nodes.shape[-1]), np.array(nodes.shape[:2])
    flat = nodes.reshape(-1, nodes.shape[-1])
    tree = KDTree(flat, boxsize=box)
    rings = np.array([_is_ring(np.moveaxis(nodes, axis, 0), box) for axis in (0, 1)])
    corners = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])

    def locate(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest = np.stack(np.unravel_index(tree.query(places, _NEAREST)[1], shape), -1)
        first = (nearest[:, :, None] - corners).reshape(len(places), 4 * _NEAREST, 2)
        first = np.where(rings, first, np.clip(first, 0, shape - 2))
        index = ((first[:, :, None] + corners) % shape) @ [shape[1], 1]
        weight = _bilinear(_in_plane(flat[index], places[:, None, None], domain))
        best = np.arange(len(places)), weight.any(axis=-1).argmax(axis=-1)
        return index[best], weight[best]

    blocks = np.split(places, range(_PLACES_AT_ONCE, len(places), _PLACES_AT_ONCE))
    return Stencil(*map(np.concatenate, zip(*map(locate, blocks), strict=True)))


def _is_ring(nodes: np.ndarray, box: np.ndarray | None) -> bool:
    """Whether the last row adjoins the first, as on a global grid."""
    seam, step = (
        np.linalg.norm(separation(nodes[0], nodes[i], box), axis=-1) for i in (-1, 1)
    )
    return len(nodes) > 2 and bool(np.mean(seam <= WIDEST_GAP * step) > 0.5)


def _in_plane(
    corners: np.ndarray, places: np.ndarray, domain: AbstractDomain
) -> np.ndarray:
    """Corners as complex numbers, in a plane whose origin is the place."""
    if not isinstance(domain, Sphere):
        box = domain.box(2)
        first = separation(corners[..., :1, :], places, box)
        return (first + separation(corners, corners[..., :1, :], box)) @ [1, 1j]
    # The gnomonic projection, in which great circles are straight.
    across = np.cross(places, np.eye(3)[abs(places).argmin(axis=-1)])
    height = np.sum(corners * places, axis=-1)
    plane = np.sum(corners * (across + 1j * np.cross(places, across)), axis=-1)
    return plane / np.where(height > 0, height, np.nan)


@np.errstate(all="ignore")  # a cell with no area holds nothing
def _bilinear(corners: np.ndarray) -> np.ndarray:
    """The weights that take four corners to the origin, or zeros if it lies outside."""
    a, b, c, d = np.moveaxis(corners, -1, 0)
    u = v = np.full(a.shape, 0.5)
    for _ in range(_NEWTON_STEPS):
        du, dv = (1 - v) * (c - a) + v * (d - b), (1 - u) * (b - a) + u * (d - c)
        miss, area = a + v * (b - a) + u * du, (du.conj() * dv).imag
        steps = (miss.conj() * dv).imag / area, (du.conj() * miss).imag / area
        u, v = u - steps[0], v - steps[1]
    inside = (
        np.max([abs(u - 0.5) - 0.5, abs(v - 0.5) - 0.5, *map(abs, steps)], 0) < _ROUNDING
    )
    u, v = np.clip(u, 0, 1), np.clip(v, 0, 1)
    weight = np.stack([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v], axis=-1)
    return np.where(inside[..., None], weight, 0)


def in_triangles(nodes: np.ndarray, places: np.ndarray, domain: AbstractDomain) -> Stencil:
    """Linear within the Delaunay triangles of embedded nodes `(count, d)`.

    A triangle that is far longer than the spacing at its corners spans a hole or a bay.
    """
    from scipy.spatial import Delaunay, KDTree, QhullError

    count, dimensions = nodes.shape
    box, is_sphere = domain.box(dimensions), isinstance(domain, Sphere)
    vertices, asked = nodes, places
    if is_sphere:
        # With the centre, each triangle makes a tetrahedron, which the place's ray crosses.
        vertices, asked = np.vstack([nodes, np.zeros(3)]), places / 4
    elif box is not None:
        turns = itertools.product(*({0, period, -period} for period in box))
        vertices = np.vstack([nodes + turn for turn in turns])
    try:
        mesh = Delaunay(vertices)
    except (QhullError, ValueError):
        raise ValueError(
            f"The {count} scattered points enclose no area, so nothing lies between them. "
            "For points along a line, give the Grid one axis."
        ) from None
    cell = mesh.find_simplex(asked, tol=1e-9)
    affine, index = mesh.transform[cell], mesh.simplices[cell]
    weight = np.einsum("pij,pj->pi", affine[:, :-1], asked - affine[:, -1])
    weight = np.column_stack([weight, 1 - weight.sum(axis=1)]).clip(0)
    if is_sphere:
        order = np.argsort(index, axis=1)[:, :3]
        index, weight = (np.take_along_axis(x, order, axis=1) for x in (index, weight))
    corners = vertices[index]
    index = index % count
    longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max((1, 2))
    spacing = (
        KDTree(nodes, boxsize=box).query(nodes[index], [_NEIGHBOURS + 1])[0].max((1, 2))
    )
    inside = (cell >= 0) & (longest <= _LONGEST_EDGE * spacing)
    total = np.where(inside, weight.sum(axis=1), 1)
    return Stencil(index, np.where(inside[:, None], weight / total[:, None], 0))
