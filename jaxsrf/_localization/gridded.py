"""The places of a localization, from grids and their operators."""

from typing import Any

import jax
import numpy as np

from .._grids.domains import AbstractDomain
from .._grids.grid import Grid
from .._inputs.arrays import concrete
from .._observations.interpolation import Interpolation
from .._observations.operators import without_scale
from .._observations.per_time import PerTime


def grids_in(state_coords: Any) -> dict[str, Grid]:
    """The grids by their paths, or none if these are plain coordinates."""
    leaves = {
        jax.tree_util.keystr(k): x for k, x in jax.tree.leaves_with_path(state_coords)
    }
    grids = {path: x for path, x in leaves.items() if isinstance(x, Grid)}
    if 0 < len(grids) < len(leaves):
        raise TypeError("state_coords mixes Grids and arrays. Give each field a Grid.")
    return grids


def domain_of(grids: dict[str, Grid], given: AbstractDomain | None) -> AbstractDomain:
    """The domain that the grids share."""
    domains = [grid.domain for grid in grids.values()] + [given] * (given is not None)
    if any(domain != domains[0] for domain in domains):
        raise ValueError(
            f"The grids and the Localization need one domain, but have {domains}."
        )
    return next(iter(grids.values())).domain


def state_places(grids: dict[str, Grid], vertical: bool) -> np.ndarray:
    """The coordinates of every node. A field with no height has NaN for one."""
    if len({grid.horizontal for grid in grids.values()}) > 1 and (
        len({frozenset(grid.horizontal) for grid in grids.values()}) == 1
        or len({len(grid.horizontal) for grid in grids.values()}) > 1
    ):
        raise ValueError(
            f"The grids have {[x.horizontal for x in grids.values()]} as horizontal, but "
            "these must match in number and order. Give each Grid horizontal=."
        )
    if vertical and not any(grid.vertical for grid in grids.values()):
        raise ValueError(
            "vertical_half_width is given, but no Grid has levels. Name them as vertical=."
        )
    places = np.concatenate([grid.places() for grid in grids.values()])
    return places if vertical else places[:, :-1]


def operator_in(obs_coords: Any) -> Interpolation | None:
    """The result of `Grid.at` that this is or holds, if any."""
    operator = without_scale(obs_coords)
    operator = operator.values if isinstance(operator, PerTime) else operator
    return operator if isinstance(operator, Interpolation) else None


def observed_places(
    operator: Interpolation, state: np.ndarray, vertical: bool
) -> np.ndarray:
    """`(networks, p, d)`. Those that are left out stand anywhere, but not in a crowd."""
    places, inside = concrete(operator.places), concrete(operator.inside)
    if places is None or inside is None:
        raise TypeError(
            "The places of obs_coords are traced, but neighbours are found on the host. "
            "Build the Localization outside jit."
        )
    places = np.array(places if vertical else places[..., :-1], np.float64, ndmin=3)
    if places.shape[2] == state.shape[1]:
        anywhere = state[np.linspace(0, len(state) - 1, places.shape[1]).astype(int)]
        places = np.where(inside[..., None], places, anywhere)
    return places
