"""The places of a localization: from users' coordinates, or from grids."""

from typing import Any

import jax
import numpy as np

from .._base.inputs import as_floats, concrete, first_entry
from .._base.parameters import is_number_list
from .._observations.domains import AbstractDomain
from .._observations.grid import Grid
from .._observations.interpolation import Interpolation
from .._observations.operators import PerTime, without_scale

_ADVICE = (
    "Pass obs_coords=PerTime(state_coords[data.observe.values]), or give each place a "
    "column of its own, as from_long_form does with names."
)


def as_coordinates(coords: Any, name: str, leading: int = 0) -> np.ndarray:
    """Coordinates as `(count, d)`, after `leading` axes."""
    known = concrete(
        as_floats(coords, name, np.float64) if not isinstance(coords, jax.Array) else coords
    )
    if known is None:
        raise TypeError(
            f"{name} is traced, but neighbours are found on the host. Make coordinates "
            "with NumPy, or build the Localization outside jit."
        )
    if known.ndim - leading not in (1, 2):
        raise ValueError(
            f"{name} has shape {known.shape}, but must be (count,) or (count, dimensions)"
            f"{' at each time' * leading}. Flatten a grid in the order of its field."
        )
    if not np.isfinite(known).all():
        where = first_entry(name, known, ~np.isfinite(known))
        raise ValueError(f"{where}, but a coordinate must be finite.")
    known = known.astype(np.float64)
    return known if known.ndim - leading == 2 else known[..., None]


def join_state_coordinates(coords: Any) -> tuple[np.ndarray, tuple[tuple[str, int], ...]]:
    """The coordinates of all leaves in JAX's order, and each leaf's path and count."""
    leaves = {
        jax.tree_util.keystr(path): as_coordinates(
            leaf, "state_coords" + jax.tree_util.keystr(path)
        )
        for path, leaf in jax.tree.leaves_with_path(coords, is_leaf=is_number_list)
    }
    if not sum(map(len, leaves.values())):
        raise ValueError("state_coords is empty, but needs a place for each variable.")
    if len({leaf.shape[1] for leaf in leaves.values()}) != 1:
        shapes = {path: leaf.shape for path, leaf in leaves.items()}
        raise ValueError(
            f"The leaves of state_coords need the same dimensions, but are {shapes}."
        )
    counts = tuple((path, len(leaf)) for path, leaf in leaves.items())
    return np.concatenate(list(leaves.values())), counts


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


def check_placement(state_coords: Any, obs_coords: Any, observe: Any, values: Any) -> None:
    """Raise if `PerTime` indices contradict a fixed `obs_coords`."""
    observe = without_scale(observe)
    if not isinstance(observe, PerTime):
        return
    if callable(observe.values) or observe.values.ndim != 2:
        return
    indices, values = concrete(observe.values), concrete(values)
    state, given = concrete(state_coords), concrete(obs_coords)
    if indices is None or values is None or state is None or given is None:
        return
    seen = ~np.isnan(values)
    places = state[indices]
    first = places[seen.argmax(axis=0), np.arange(seen.shape[1])]
    if (moved := seen & (places != first).any(axis=-1)).any():
        row, column = np.argwhere(moved)[0]
        raise ValueError(
            f"Column {column} of the record observes {first[column]} and, in row {row}, "
            f"{places[row, column]}, but obs_coords gives it one place. {_ADVICE}"
        )
    # A station may lie off its variable's place, so only a shuffle is surely a mistake.
    used = seen.any(axis=0)
    found, expected = given[0, used].tolist(), first[used].tolist()
    if found != expected and sorted(found) == sorted(expected):
        column = np.argmax(used & (given[0] != first).any(axis=-1))
        raise ValueError(
            f"Column {column} of the record observes {first[column]}, but obs_coords puts "
            f"it at {given[0, column]}: its places are in another order. {_ADVICE}"
        )
