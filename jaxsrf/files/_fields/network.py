"""What the members predict at the stations, and the observations that are used."""

import functools
import math
import re
from typing import Any, NamedTuple, Self

import numpy as np

from ..._observations.cells import Stencil
from ..._observations.domains import AbstractDomain
from ..._observations.errors import BlockCovariance, members_of
from ..._observations.interpolation import interpolated
from ..._parts.search import Places
from .._columns import likely_fill
from .field import Field
from .heights import Columns, Formula, Profile
from .layers import Vertical
from .scratch import boxes
from .stations import Sighting, Stations

_MOST_CORRELATIONS = 2**25
#: Quantities for which a zero in all members is no sign of land.
_OFTEN_ABSENT = re.compile(
    r"rain|snow|precip|cloud|ice|graupel|mixing.ratio|refl|^(q[a-z]|a_i) "
)


class Operator:
    """Interpolates a field to the rows of a sighting: along its levels, then across."""

    def __init__(self, sighting: Sighting, most: int) -> None:
        self.sighting, self._most, self._stencils = sighting, most, dict[int, Stencil]()
        self.across = sighting.field.grid.across(sighting.across, sighting.field.is_vector)
        self._dry = np.zeros(0, int)

    def columns(self, profile: Profile, slot: int) -> Columns:
        """One member's heights at the rows' places."""
        if isinstance(profile, Columns):
            return profile

        def read(term: Field) -> np.ndarray:
            if id(term.grid) not in self._stencils:
                self._stencils[id(term.grid)] = term.grid.across(self.sighting.across)
            index, weight = self._stencils[id(term.grid)]
            nodes, where = np.unique(index, return_inverse=True)
            levels = np.arange(term.levels)[:, None] * term.in_columns.shape[-1]
            values = term.scratch.take(slot, (levels + nodes).ravel(), self._most)
            return np.asarray(
                interpolated(values.reshape(term.levels, -1)[:, where], weight)
            )

        return profile.columns(self.sighting.field.levels, read)

    def level(self, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's fractional level in one member, and whether it lies in the column."""
        _, rows, _, height, scale, profile, _ = self.sighting
        if profile is None:
            return np.zeros(len(rows)), np.ones(len(rows), bool)
        return self.columns(profile, slot).index_of(height * scale.factor)

    def _nodes(self, slot: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        field, level = self.sighting.field, self.level(slot)[0]
        both = np.stack([np.floor(level), np.ceil(level)], -1).astype(int)
        both += self.sighting.entry[:, None] * field.levels
        up = Stencil(both, np.stack([1 - level % 1, level % 1], -1))
        index, weight = self.across.times(up.strided(field.in_columns.shape[-1]))
        return *np.unique(index, return_inverse=True), weight

    @functools.cached_property
    def _fixed_nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._nodes(0)

    def _nodes_in(self, slot: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        moves = isinstance(self.sighting.profile, Formula)
        return self._nodes(slot) if moves else self._fixed_nodes

    def around(self, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """One member's values at the nodes around each row, and their weights."""
        nodes, where, weight = self._nodes_in(slot)
        values = self.sighting.field.scratch.take(slot, nodes, self._most).astype(float)
        return np.where(np.isin(nodes, self._dry), np.nan, values)[where], weight

    def take_as_land(self, value: float, slots: list[int]) -> None:
        """Mask the nodes around the rows that now have this value in any member."""
        for slot in slots:
            nodes = self._nodes_in(slot)[0]
            dry = nodes[self.sighting.field.scratch.take(slot, nodes, self._most) == value]
            self._dry = np.union1d(self._dry, dry)


def _land_value(field: Field, near: np.ndarray, slots: list[int], most: int) -> float:
    """A fill or a zero among these values, unless the field may really be zero."""
    near = near[~np.isnan(near)]
    if (row := likely_fill(near)) is not None:
        return float(near[row])
    if near.min(initial=0) < -1e20:
        return float(near.min())
    if near.all() or (_OFTEN_ABSENT.search(field.described) and not field.is_water):
        return math.nan
    shape, always, sometimes = field.scratch.shape, 0, 0
    for box in boxes(shape, [1] * len(shape), max(1, most // len(slots))):
        zeros = field.scratch.read(slots, box) == 0
        always, sometimes = always + zeros.all(0).sum(), sometimes + zeros.any(0).sum()
    # A cell that dries in some members has no temperature or salinity there either.
    return 0.0 if always and (always == sometimes or field.is_water) else math.nan


class Network(NamedTuple):
    """Where each row of the table lies, and what predicts it.

    Attributes:
        parts: the operators, each with which of its rows lie in its field.
        coords: the horizontal coordinates, and then the height as it is given, or NaN.
        heights: in the measure of the vertical localization, or NaN.
        level: the nearest of the field's.
    """

    parts: list[tuple[Operator, np.ndarray]]
    coords: np.ndarray
    heights: np.ndarray
    level: np.ndarray
    inside: np.ndarray
    domain: AbstractDomain

    @classmethod
    def of(
        cls, sightings: list[Sighting], count: int, first: Field, vertical: Vertical | None,
        slots: list[int], most: int,
    ) -> Self:  # fmt: skip
        """Locate the rows of a table of so many, in members that are loaded."""
        found = cls(
            [], np.full((count, len(first.grid.horizontal) + 1), np.nan),
            np.full(count, np.nan), np.zeros(count, int), np.zeros(count, bool),
            first.grid.domain,
        )  # fmt: skip
        for sighting in sightings:
            field, rows, across, height, scale, profile, entry = sighting
            operator = Operator(sighting, most)
            each = list(
                map(operator.level, slots if isinstance(profile, Formula) else slots[:1])
            )
            level = np.mean([x for x, _ in each], axis=0)
            own = np.all([x for _, x in each], axis=0) & operator.across.weight.any(axis=-1)
            own &= ~found.inside[rows]  # of an earlier tile
            found.parts.append((operator, own))
            found.coords[rows] = np.column_stack([*across, height])
            found.level[rows[own]] = (entry * field.levels + np.rint(level))[own]
            found.inside[rows[own]] = True
            if vertical is None or (wanted := vertical.profiles.get(field.address)) is None:
                continue
            heights = height * scale.factor
            if not (
                scale.is_physical
                and scale.kind == vertical.scale.kind
                and type(wanted) is type(profile)
            ):
                heights = np.mean(
                    [operator.columns(wanted, x).at(level) for x in slots], axis=0
                )
            found.heights[rows[own]] = heights[own]
        return found

    def find_land(self, slots: list[int], most: int) -> dict[str, float]:
        """Take as masked the values that stand for land, and return them by variable."""
        found = {}
        for operator, _ in self.parts:
            field, (values, weight) = operator.sighting.field, operator.around(slots[0])
            if not math.isnan(
                value := _land_value(field, values[weight != 0], slots, most)
            ):
                operator.take_as_land(value, slots)
                found[field.name] = value
        return found

    def predict(self, slots: list[int]) -> np.ndarray:
        """`(members, p)` from the scratch files, with NaN off the grid or on its mask."""
        predicted = np.full((len(slots), len(self.coords)), np.nan)
        for operator, own in self.parts:
            for row, slot in zip(predicted, slots, strict=True):
                row[operator.sighting.rows[own]] = interpolated(*operator.around(slot))[own]
        return np.where(np.isnan(predicted).any(axis=0), np.nan, predicted)


class Assimilated(NamedTuple):
    """Those that enter the analysis, and which of them holds each row of the table."""

    places: Places
    predicted: np.ndarray
    values: np.ndarray
    R: Any
    of_row: np.ndarray


def superobservations(
    stations: Stations, rows: np.ndarray, points: np.ndarray, level: np.ndarray, side: float
) -> np.ndarray:
    """A label for each of these rows, shared by those of one variable, level and cell."""
    variable = np.unique(stations.variable.cells[rows], return_inverse=True)[1]
    alone = np.where(stations.label[rows] >= 0, rows, -1)
    keys = np.column_stack([variable, alone, level, np.floor(points / side)])
    _, first, label = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[label]  # in the table's order


def assimilated(
    stations: Stations,
    network: Network,
    predicted: np.ndarray,
    weight: np.ndarray,
    cell: float | None,
) -> Assimilated:
    """The rows with a weight, averaged by their precisions over cells of this size."""
    rows, domain = np.flatnonzero(weight > 0), network.domain
    points = domain.embed(network.coords[rows, :-1], "observations")
    label = np.arange(len(rows))
    if cell is not None:
        side = domain.to_chord(cell)
        label = superobservations(stations, rows, points, network.level[rows], side)
    precision = weight[rows] / stations.deviation[rows] ** 2
    total = np.bincount(label, precision)
    share = precision / total[label]

    def averaged(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(label, share * x) for x in values])

    first = rows[np.unique(label, return_index=True)[1]]
    error = _covariance(1 / total, stations.label[first], stations.correlation[first])
    values, heights = averaged(np.stack([stations.value, network.heights])[:, rows])
    of_row = np.full(len(weight), -1)
    of_row[rows] = label
    places = Places(averaged(points.T).T, heights)
    return Assimilated(places, averaged(predicted[:, rows]), values, error, of_row)


def _covariance(variances: np.ndarray, label: np.ndarray, correlation: np.ndarray) -> Any:
    """Each error has a part that its group shares, with `correlation` of its variance."""
    index: Any = members_of(label)
    if index.shape[1] == 1:
        return variances
    if index.size * index.shape[1] > _MOST_CORRELATIONS:
        raise ValueError(
            f"The observations have {len(index):,} groups of up to {index.shape[1]:,} "
            f"rows, but groups × rows² may be at most {_MOST_CORRELATIONS:,}. Split the "
            f"largest."
        )
    root = np.sqrt(correlation)[index]
    matrices = np.where(np.eye(index.shape[1]), 1, root[:, :, None] * root[:, None, :])
    return BlockCovariance(variances, matrices, label)
