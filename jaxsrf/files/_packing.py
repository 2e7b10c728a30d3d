"""Values and the numbers that store them: packing, fill values and valid ranges."""

import math
from typing import Any

import numpy as np

from .._base.inputs import import_extra

_RANGES = {"valid_range": slice(2), "valid_min": 0, "valid_max": 1}


def is_packed(variable: Any) -> bool:
    """Whether a decoded variable has a scale or an offset."""
    return "scale_factor" in variable.encoding or "add_offset" in variable.encoding


def stored_dtype(variable: Any) -> np.dtype:
    """That of the numbers in the file, which a classic file may only mark as unsigned."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    is_unsigned = str(variable.encoding.get("_Unsigned")).lower() == "true"
    return np.dtype(f"u{stored.itemsize}") if is_unsigned and stored.kind == "i" else stored


def _scaled(variable: Any, values: np.ndarray) -> np.ndarray:
    if not is_packed(variable):
        return values
    offset, scale = (variable.encoding.get(name) for name in ("add_offset", "scale_factor"))
    return (values.astype(np.float64) - (offset or 0)) / (1 if scale is None else scale)


def _as_stored(variable: Any, values: np.ndarray) -> np.ndarray:
    scaled = _scaled(variable, values)
    return scaled if stored_dtype(variable).kind == "f" else np.rint(scaled)


def _limits(variable: Any, numbers: np.ndarray) -> np.ndarray:
    """The valid range, in the units of these stored numbers."""
    attrs, stored = variable.attrs, stored_dtype(variable)
    ends = attrs.get("valid_min", -math.inf), attrs.get("valid_max", math.inf)
    given = [np.asarray(end) for end in attrs.get("valid_range", ends)]
    if stored.kind == "u":
        given = [x.view(f"u{x.itemsize}") if x.dtype.kind == "i" else x for x in given]
    plain = np.array(given, np.float64)
    if stored.kind == "f" or any(x.dtype.kind != "f" for x in given):
        return plain
    # Floats on packed integers are written in either unit. In the wrong one, nothing fits.
    scaled = np.sort(_scaled(variable, plain)).round(2)
    fit = [((numbers >= low) & (numbers <= high)).any() for low, high in (scaled, plain)]
    return plain if fit == [False, True] else scaled


def _fills(variable: Any) -> np.ndarray:
    """The stored numbers that mean missing."""
    encoding, stored = variable.encoding, stored_dtype(variable)
    fills = [encoding.get(name) for name in ("_FillValue", "missing_value")]
    if "source" in encoding and fills[0] is None and stored.itemsize > 1:
        # What was never written holds the library's own fill value.
        fills[0] = import_extra("netCDF4", "files").default_fillvals.get(stored.str[1:])
    listed = np.array([x for fill in fills if fill is not None for x in np.ravel(fill)])
    if stored.kind != "f" and listed.dtype.kind == "f":
        listed = listed[np.isfinite(listed)]
    with np.errstate(over="ignore", invalid="ignore"):
        return listed.astype(stored) if listed.dtype.kind in "fiu" else np.zeros(0, stored)


def valid_values(variable: Any) -> np.ndarray:
    """The values, less those that CF calls missing and xarray leaves in."""
    values = np.asarray(variable)
    if values.dtype.kind == "b":
        return values
    numbers = _as_stored(variable, values)
    low, high = _limits(variable, numbers)
    if stored_dtype(variable).kind == "f":  # either may have been rounded to float32
        low, high = low - abs(low) * 2.0**-23, high + abs(high) * 2.0**-23
    bad = (numbers < low) | (numbers > high) | np.isin(numbers, _fills(variable))
    return np.where(bad, np.nan, values) if bad.any() else values


def _unpacked(variable: Any, numbers: Any) -> np.ndarray:
    encoding = variable.encoding
    scaled = np.asarray(numbers, np.float64) * encoding.get("scale_factor", 1)
    return np.sort(scaled + encoding.get("add_offset", 0))


def declared_range(variable: Any, values: np.ndarray) -> np.ndarray:
    """The valid range in the values' unit, less any end that is only the packing's."""
    ends = _limits(variable, _as_stored(variable, values))
    if (stored := stored_dtype(variable)).kind != "f":
        low, high = np.iinfo(stored).min, np.iinfo(stored).max
        is_far = (ends - [low, high]) * np.array([1, -1]) < (high - low) / 100
        ends = np.where(is_far & (ends != 0), [-math.inf, math.inf], ends)
    return _unpacked(variable, ends)


def widened(variable: Any, old: np.ndarray, new: np.ndarray) -> dict[str, Any]:
    """The attributes to change, so that it holds values from `new[0]` to `new[1]` too.

    `old` are some that it holds now.
    """
    stored, encoding = stored_dtype(variable), variable.encoding
    ends, changes = _limits(variable, _as_stored(variable, old)), {}
    numbers = np.sort(_as_stored(variable, new))
    if stored.kind == "f":
        if (np.clip(numbers, *ends).astype(stored) == numbers.astype(stored)).all():
            return {}
        ends = np.array([min(ends[0], numbers[0]), max(ends[1], numbers[1])])
    else:
        whole, fills = np.iinfo(stored), [*_fills(variable), default_fill(variable)]
        stops = np.unique([whole.min - 1, *map(int, fills), whole.max + 1])
        ends = np.clip(np.rint(ends), whole.min, whole.max)
        if (np.clip(numbers, *ends) == numbers).all():
            return {}
        held = np.r_[_unpacked(variable, ends), new]
        ends = stops[np.diff(stops).argmax() :][:2] + np.array([1, -1])
        kind = np.asarray(encoding.get("scale_factor", encoding.get("add_offset"))).dtype
        scale = np.ptp(held) / (ends[1] - ends[0] - 2)  # with room for its own rounding
        centre = (held.min() + held.max() - scale * ends.sum()) / 2
        both = np.array([scale, centre], np.promote_types(kind, np.float32))
        changes = {"scale_factor": both[0], "add_offset": both[1]}
    ends = ends.astype(stored).view(encoding.get("dtype", stored))
    return changes | {k: ends[i] for k, i in _RANGES.items() if k in variable.attrs}


def with_attributes(variable: Any, changes: dict[str, Any]) -> Any:
    """The decoded variable, as it would be with these attributes in its file."""
    changed = variable.copy(deep=False)
    changed.attrs = variable.attrs | {k: x for k, x in changes.items() if k in _RANGES}
    changed.encoding = variable.encoding | {
        k: x for k, x in changes.items() if k not in _RANGES
    }
    return changed


def default_fill(variable: Any) -> Any:
    """The library's own, for its type."""
    return import_extra("netCDF4", "files").default_fillvals[stored_dtype(variable).str[1:]]


def packed(variable: Any, values: np.ndarray) -> np.ndarray:
    """The numbers that store these values: a fill for NaN, and for no other."""
    stored, fills = stored_dtype(variable), _fills(variable)
    numbers = _as_stored(variable, np.nan_to_num(values))
    if stored.kind != "f":
        whole = np.iinfo(stored)
        numbers = np.clip(numbers, whole.min, whole.max)
        inwards = np.where(2 * numbers > whole.min + whole.max, -1, 1)
        while (taken := np.isin(numbers, fills)).any():
            numbers += taken * inwards
    fill = next(iter(fills), default_fill(variable))
    return np.where(np.isnan(values), fill, numbers).astype(stored)
