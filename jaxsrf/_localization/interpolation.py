"""A coarser grid to solve on, and each variable's share of the solutions around it."""

import itertools
import math

import numpy as np

from .search import padded_rows

_MOST_HOLES = 8  # a grid may leave out points, such as land, but not nearly all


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
