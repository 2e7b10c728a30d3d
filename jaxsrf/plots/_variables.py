"""Find a variable of a state by its index or name, and the observations of it."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._observations.operators import without_scale
from .._observations.per_time import PerTime
from .._observations.record import Observations
from .._states.ensembles import dynamic_part
from .._states.naming import place_names

_MOST_LISTED = 12


def side_by_side(series: Any, leading: int = 1) -> np.ndarray:
    """A series of states with all its variables along one last axis."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(series)]
    return np.concatenate([x.reshape(*x.shape[:leading], -1) for x in leaves], axis=-1)


def variable_names(
    series: Any, names: Sequence[str] | None = None, data: Observations | None = None
) -> list[str]:
    """A name for each variable: the given one, else its column's, else its place."""
    found = list(place_names(series))
    size = side_by_side(dynamic_part(series)).shape[1]
    if names is not None:
        if isinstance(names, str) or len(names) not in (size, len(found)):
            raise ValueError(
                f"names is {names!r}, but must be a list with one name for each of the "
                f"{size} variables."
            )
        found[: len(names)] = map(str, names)
    elif data is not None and data.names:
        seen = _indices(data, size)
        if seen is not None and seen.ndim == 1:
            # Two instruments that measure one variable do not say what it is called.
            for index, name in zip(seen, data.names, strict=True):
                if 0 <= index < size and np.count_nonzero(seen == index) == 1:
                    found[index] = name
    return found


def find(wanted: Any, names: Sequence[str], argument: str) -> int:
    """The position of an entry that is given by its index or its name."""
    if isinstance(wanted, str) and wanted in names:
        return names.index(wanted)
    if isinstance(wanted, int | np.integer) and -len(names) <= wanted < len(names):
        return int(wanted) % len(names)
    listed = ", ".join(names[:_MOST_LISTED]) + (
        ", ..." if len(names) > _MOST_LISTED else ""
    )
    raise ValueError(
        f"{argument} is {wanted!r}, but must be an index below {len(names)} or one of the "
        f"names: {listed}."
    )


def direct_observations(data: Observations, index: int, size: int) -> np.ndarray:
    """Which entries of the record measure this one of `size` variables."""
    seen = _indices(data, size)
    return np.broadcast_to(False if seen is None else seen == index, data.values.shape)


def _indices(data: Observations, size: int) -> np.ndarray | None:
    """The variable that each entry measures, or -1. None if only a function knows."""
    observe = without_scale(data.observe)
    per_time = isinstance(observe, PerTime)
    observe = observe.values if per_time else observe
    if callable(observe):
        return None
    operator = np.arange(data.values.shape[1]) if observe is None else np.asarray(observe)
    if operator.ndim - per_time == 1:
        return operator % size
    picks = (np.count_nonzero(operator, axis=-1) == 1) & (operator.sum(axis=-1) == 1)
    return np.where(picks, operator.argmax(axis=-1), -1)
