"""Check the coordinates that users give, and line them up with the variables."""

from typing import Any

import jax
import numpy as np

from .._grids.domains import AbstractDomain
from .._inputs.arrays import as_floats, concrete, first_entry
from .._parameters.leaves import is_number_list
from .search import Places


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


def to_places(
    coords: np.ndarray, name: str, domain: AbstractDomain, vertical: bool
) -> Places:
    """Embed the coordinates. With a vertical, the last column is the height."""
    if not vertical:
        return Places(domain.embed(coords, name), None)
    if coords.shape[1] < 2:
        raise ValueError(
            f"{name} has one column, but with vertical_half_width it needs the "
            "horizontal coordinates and then the height."
        )
    return Places(domain.embed(coords[:, :-1], name), coords[:, -1])
