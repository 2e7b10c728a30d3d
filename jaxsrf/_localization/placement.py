"""Check that observations of changing variables are localized where they were made."""

from typing import Any

import numpy as np

from .._inputs.arrays import concrete
from .._observations.operators import without_scale
from .._observations.per_time import PerTime

_ADVICE = (
    "Pass obs_coords=PerTime(state_coords[data.observe.values]), or give each place a "
    "column of its own, as from_long_form does with names."
)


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
