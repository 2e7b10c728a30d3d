"""The coordinates that all datasets of results share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs.dates import dates_of
from .._observations.record import Observations

#: Each variable's values and meaning; and those with the coordinates and attributes.
Series = dict[str, tuple[Any, str]]
Parts = tuple[Series, dict[str, Any], dict[str, Any]]


def as_labels(names: Any, argument: str) -> np.ndarray:
    """Distinct names along an axis."""
    labels = [str(name) for name in ([names] if isinstance(names, str) else names)]
    if len(set(labels)) != len(labels):
        repeated = next(label for i, label in enumerate(labels) if label in labels[:i])
        raise ValueError(f"{argument} has {repeated!r} twice, but labels must be distinct.")
    return np.array(labels, object)


def time_coordinates(times: np.ndarray, data: Observations | None) -> dict[str, Any]:
    """The times, with their dates if the record has them."""
    attrs = {"long_name": "time in the model's unit"}
    if data is not None and data.time_unit is not None:
        attrs["model_unit"] = data.time_unit
    if data is None or data.origin is None or data.time_unit is None:
        return {"time": ("time", times, attrs)}
    attrs["origin"] = data.origin
    dates = dates_of(times, data.origin, data.time_unit, data.calendar)
    return {
        "time": ("time", dates, {"standard_name": "time", "axis": "T"}),
        "model_time": ("time", times, attrs),
    }


def level_coordinate(levels: Sequence[float]) -> dict[str, Any]:
    """The levels of quantiles."""
    return {"level": ("level", np.array(levels), {"long_name": "level of the quantile"})}
