"""The observations of one analysis: where they lie, and what the members predict."""

import warnings
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from .._compute.compiling import compiled
from .._inputs.warning import warn
from .._localization.search import Places
from .._observations.blocks import members_of
from .._observations.errors import AbstractCovariance, Grouped, Independent
from .._observations.innovation import Innovation, centred
from .._observations.interpolation import Interpolation, interpolated
from .field import Field
from .stations import Stations

_MOST_CORRELATIONS = 2**25


class Network(NamedTuple):
    """For each field that is observed: its rows of the table, and their operator.

    `coords` has a row for each observation, which ends with its height or NaN.
    """

    parts: list[tuple[Field, np.ndarray, Interpolation]]
    coords: np.ndarray
    inside: np.ndarray

    @classmethod
    def of(cls, stations: Stations, fields: list[Field]) -> Self:
        """Locate every row that has a value."""
        parts, count = [], len(stations.value)
        coords = np.full((count, len(fields[0].grid.horizontal) + 1), np.nan)
        inside = np.zeros(count, bool)
        for field in fields:
            named = stations.variable.cells == field.name
            if not len(rows := np.flatnonzero(named & ~np.isnan(stations.value))):
                continue
            if others := field.coordinates.others:
                raise ValueError(
                    f"{field.name!r} is observed, but has the dimension {others[0]!r} "
                    "beside its grid. Keep one entry of that in the members."
                )
            places = stations.places(field, rows, fields)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # each row gets its own fate
                operator = field.grid.at(vector=field.is_vector, **places)
            parts.append((field, rows, operator))
            coords[rows], inside[rows] = operator.places, operator.inside
        return cls(parts, coords, inside)

    def predict(self, slots: list[int], most: int) -> np.ndarray:
        """`(members, p)` from the scratch files, with NaN off the grid or on its mask."""
        predicted = np.full((len(slots), len(self.coords)), np.nan)
        for field, rows, operator in self.parts:
            nodes, where = np.unique(operator.index, return_inverse=True)
            for own, slot in zip(predicted, slots, strict=True):
                values = field.scratch.take(slot, nodes, most).astype(np.float64)
                own[rows] = interpolated(values[where], operator.weight)
        return predicted

    def warn_of_constant_nodes(self, slots: list[int], most: int) -> None:
        """Land that is stored as a number would bias the stations beside it."""
        for field, _, operator in self.parts:
            nodes, where = np.unique(operator.index, return_inverse=True)
            values = np.array([field.scratch.take(slot, nodes, most) for slot in slots])
            span = np.where(operator.weight != 0, np.ptp(values, axis=0)[where], np.nan)
            if count := np.sum((span == 0).any(axis=1) & (span > 0).any(axis=1)):
                warn(
                    f"{count} observations of {field.name!r} are interpolated from some "
                    "nodes that are the same in all members. If those are land, mask them "
                    "with a _FillValue or NaN."
                )


class Assimilated(NamedTuple):
    """Those that enter the analysis, and which of them holds each row of the table."""

    places: Places
    innovation: Innovation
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
    rows, domain = np.flatnonzero(weight > 0), network.parts[0][0].grid.domain
    points = domain.embed(network.coords[rows, :-1], "observations")
    label = np.arange(len(rows))
    if cell is not None:
        level = np.zeros(len(weight), int)
        for field, own, operator in network.parts:
            nearest = np.asarray(operator.index)[
                np.arange(len(own)), abs(operator.weight).argmax(1)
            ]
            level[own] = nearest // field.in_columns.shape[-1]
        label = superobservations(
            stations, rows, points, level[rows], domain.to_chord(cell)
        )
    precision = weight[rows] / stations.deviation[rows] ** 2
    total = np.bincount(label, precision)
    share = precision / total[label]

    def averaged(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(label, share * x) for x in values])

    first = rows[np.unique(label, return_index=True)[1]]
    error = _covariance(1 / total, stations.label[first], stations.correlation[first])
    values, heights = averaged(np.stack([stations.value, network.coords[:, -1]])[:, rows])
    of_row = np.full(len(weight), -1)
    of_row[rows] = label
    innovation = _innovation(averaged(predicted[:, rows]), values, error)
    return Assimilated(Places(averaged(points.T).T, heights), innovation, of_row)


def _covariance(
    variances: np.ndarray, label: np.ndarray, correlation: np.ndarray
) -> AbstractCovariance:
    """Each error has a part that its group shares, with `correlation` of its variance."""
    index: Any = members_of(label)
    if index.shape[1] == 1:
        return Independent(jnp.asarray(variances))
    if index.size * index.shape[1] > _MOST_CORRELATIONS:
        raise ValueError(
            f"The observations have {len(index):,} groups of up to {index.shape[1]:,} "
            f"rows, but groups × rows² may be at most {_MOST_CORRELATIONS:,}. Split the "
            f"largest."
        )
    root = np.sqrt(correlation)[index]
    matrices = np.where(np.eye(index.shape[1]), 1, root[:, :, None] * root[:, None, :])
    return Grouped(*map(jnp.asarray, (variances, matrices, index)))


@compiled
def _innovation(predicted: Any, values: Any, error: AbstractCovariance) -> Innovation:
    mean, anomalies = centred(predicted)
    Y, residual = anomalies / np.sqrt(len(predicted) - 1), values - predicted[0] - mean
    return Innovation(Y, residual, values, error, jnp.ones(len(values), bool))
