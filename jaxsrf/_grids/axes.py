"""Linear interpolation along the axes of a rectangular grid."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from .._inputs.arrays import namespace_of

#: A gap past this many of an axis's other steps lies outside the grid.
WIDEST_GAP = 1.5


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
