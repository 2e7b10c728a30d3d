"""Interpolation weights: along a rectangular grid's axes, in cells, or among points."""

import dataclasses
import itertools
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.inputs import namespace_of
from .domains import AbstractDomain, Sphere, separation

#: A gap past this many of an axis's other steps lies outside the grid.
WIDEST_GAP = 1.5
_NEAREST = 4  # nodes, whose cells are searched
_NEWTON_STEPS = 8
_ROUNDING = 1e-4  # of a cell's width: coordinates are often stored in float32
_NEIGHBOURS, _LONGEST_EDGE = 6, 3.0
_AROUND = 64  # nodes of a mesh on a sphere, which are triangulated around each place
_PLACES_AT_ONCE = 2**13


class Stencil(NamedTuple):
    """`(..., k)`: the nodes around each place, and their weights, which are 0 outside."""

    index: Any
    weight: Any

    def times(self, other: Self) -> Self:
        """The product of two directions, whose indices add."""
        index = self.index[..., :, None] + other.index[..., None, :]
        weight = self.weight[..., :, None] * other.weight[..., None, :]
        shape = *index.shape[:-2], index.shape[-2] * index.shape[-1]
        return type(self)(index.reshape(shape), weight.reshape(shape))

    def strided(self, stride: int) -> Self:
        """With indices into a field, in which the next node lies so many entries on."""
        return self._replace(index=self.index * stride)


@dataclasses.dataclass(frozen=True)
class Axis:
    """Rising nodes, and the index of each. A closed ring ends with its first node again."""

    nodes: np.ndarray
    index: np.ndarray
    rounding: float
    period: float = 0.0

    @classmethod
    def of(cls, values: np.ndarray, name: str) -> Self:
        """From values that rise or fall."""
        steps = np.diff(values.astype(np.float64))
        if not ((steps > 0).all() or (steps < 0).all()):
            raise ValueError(
                f"The axis {name} must rise or fall throughout, but is {values}. For a "
                "list of points, pass scattered=True."
            )
        order = np.argsort(values)
        return cls(values[order].astype(np.float64), order, _rounding(values, 0))

    @classmethod
    def around(cls, values: np.ndarray, period: float, closed: bool) -> Self:
        """From angles in any order. Unless `closed`, one wide gap lies outside the grid."""
        rounding, turned = _rounding(values, period), values.astype(np.float64) % period
        order = np.argsort(turned, stable=True)
        distinct = np.diff(turned[order], append=turned.min() + period) > rounding
        order = order[distinct]  # files often repeat a column at the seam
        gaps = np.diff(turned[order], append=turned[order[0]] + period)
        order = np.roll(order, -1 - gaps.argmax())
        nodes = turned[order[0]] + (turned[order] - turned[order[0]]) % period
        if closed or gaps.max() <= WIDEST_GAP * np.diff(nodes).max(initial=0):
            nodes, order = np.append(nodes, nodes[0] + period), np.append(order, order[0])
        return cls(nodes, order, rounding, period)

    @property
    def is_ring(self) -> bool:
        """Whether it goes all the way round."""
        return len(self.index) > 1 and self.index[0] == self.index[-1]

    def at(self, x: Any) -> Stencil:
        """The two nodes around each value."""
        xp, first, last = namespace_of(x), self.nodes[0], self.nodes[-1]
        if self.period:
            x = x - self.period * xp.floor((x - first + self.rounding) / self.period)
        inside = (x >= first - self.rounding) & (x <= last + self.rounding)
        x, nodes = xp.where(inside, x, first), xp.asarray(self.nodes)
        above = xp.minimum(xp.maximum(xp.searchsorted(nodes, x), 1), len(nodes) - 1)
        below = xp.maximum(above - 1, 0)
        share = (x - nodes[below]) / xp.where(above > below, nodes[above] - nodes[below], 1)
        share = xp.where(share < 0, 0, xp.where(share > 1, 1, share))
        return Stencil(
            xp.asarray(self.index)[xp.stack([below, above], axis=-1)],
            xp.stack([1 - share, share], axis=-1) * inside[..., None],
        )


def _rounding(values: np.ndarray, period: float) -> float:
    """How far past an end a place may lie, since its coordinates were rounded."""
    return float(4 * np.finfo(values.dtype).eps * max(abs(values).max(), period))


def on_sphere(
    axes: tuple[Axis, Axis], strides: list[int], lat: Any, lon: Any, vector: bool
) -> Stencil:
    """Bilinear in latitude and longitude, and across a pole within a step of the grid."""
    (rows, ring), xp = axes, namespace_of((lat, lon))
    nodes, index, count = rows.nodes, rows.index, len(rows.nodes)
    if ring.is_ring and count > 1:
        # A meridian goes on past the pole, down the far side. Indices past the last say so.
        if 0 < 90 + nodes[0] <= nodes[1] - nodes[0] + rows.rounding:
            nodes, index = (
                np.append(-180 - nodes[0], nodes),
                np.append(index[0] + count, index),
            )
        if 0 < 90 - nodes[-1] <= nodes[-1] - nodes[-2] + rows.rounding:
            nodes, index = (
                np.append(nodes, 180 - nodes[-1]),
                np.append(index, index[-1] + count),
            )
    along = Axis(nodes, index, rows.rounding).at(lat)
    far = along.index >= count
    across = ring.at(lon[..., None] + 180 * far)
    weight = along.weight * xp.where(far & vector, -1, 1)
    shape = *lat.shape, 4
    index = (along.index % count)[..., None] * strides[0] + across.index * strides[1]
    return Stencil(index.reshape(shape), (weight[..., None] * across.weight).reshape(shape))


def in_quadrilaterals(
    nodes: np.ndarray, places: np.ndarray, domain: AbstractDomain
) -> Stencil:
    """Bilinear within each cell, for embedded nodes `(rows, columns, d)`."""
    from scipy.spatial import KDTree  # slow to import, and needed only here

    box, shape = domain.box(nodes.shape[-1]), np.array(nodes.shape[:2])
    flat = nodes.reshape(-1, nodes.shape[-1])
    placed = np.flatnonzero(~np.isnan(flat[:, 0]))
    tree = KDTree(flat[placed], boxsize=box)
    rings = np.array([_is_ring(np.moveaxis(nodes, axis, 0), box) for axis in (0, 1)])
    corners = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])

    def locate(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest = placed.take(tree.query(places, _NEAREST)[1], mode="clip")
        nearest = np.stack(np.unravel_index(nearest, shape), -1)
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
    return len(nodes) > 2 and bool(
        np.sum(seam <= WIDEST_GAP * step) > np.sum(seam > WIDEST_GAP * step)
    )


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
    from scipy.spatial import KDTree

    placed, box = np.flatnonzero(~np.isnan(nodes[:, 0])), domain.box(nodes.shape[1])
    tree = KDTree(nodes := nodes[placed], boxsize=box)
    if isinstance(domain, Sphere):
        index, weight = _on_mesh(tree, places)
        corners = nodes[index]
    else:
        turns = itertools.product(*({0, x, -x} for x in (() if box is None else box)))
        vertices = np.vstack([nodes + (turn or 0) for turn in turns])
        index, weight = _barycentric(vertices, places)
        corners, index = vertices[index], index % len(nodes)
    longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max((1, 2))
    spacing = tree.query(nodes[index], [_NEIGHBOURS + 1])[0].max((1, 2))
    inside = longest <= _LONGEST_EDGE * spacing
    return Stencil(placed[index], np.where(inside[:, None], weight, 0))


def _on_mesh(tree: Any, places: np.ndarray) -> Stencil:
    """The stereographic projection keeps circles, and so the Delaunay triangles."""
    found = Stencil(np.zeros((len(places), 3), int), np.zeros((len(places), 3)))
    for side in 1, -1:
        if not len(rows := np.flatnonzero((places[:, 2] >= 0) == (side > 0))):
            continue
        near = np.zeros(tree.n, bool)
        for block in np.split(rows, range(_PLACES_AT_ONCE, len(rows), _PLACES_AT_ONCE)):
            near[tree.query(places[block], min(_AROUND, tree.n))[1]] = True
        own = np.flatnonzero(near & (side * tree.data[:, 2] > -0.99))
        flat = (x[:, :2] / (1 + side * x[:, 2:]) for x in (tree.data[own], places[rows]))
        index, weight = _barycentric(*flat)
        found.index[rows], found.weight[rows] = own[index], weight
    # The weights are those of the flat triangle that the place's ray crosses.
    inside = found.weight.any(axis=1)
    corners = tree.data[found.index[inside]].mT
    weight = np.linalg.solve(corners, places[inside, :, None])[..., 0].clip(0)
    found.weight[inside] = weight / weight.sum(axis=1, keepdims=True)
    return found


def _barycentric(vertices: np.ndarray, places: np.ndarray) -> Stencil:
    from scipy.spatial import Delaunay, QhullError

    try:
        mesh = Delaunay(vertices)
    except (QhullError, ValueError):
        raise ValueError(
            "The scattered points enclose no area, so nothing lies between them. For "
            "points along a line, give the Grid one axis."
        ) from None
    cell = mesh.find_simplex(places, tol=1e-9)
    affine = mesh.transform[cell]
    weight = np.einsum("pij,pj->pi", affine[:, :-1], places - affine[:, -1])
    weight = np.column_stack([weight, 1 - weight.sum(axis=1)]).clip(0)
    weight /= weight.sum(axis=1, keepdims=True)
    return Stencil(mesh.simplices[cell], np.where(cell[:, None] >= 0, weight, 0))
