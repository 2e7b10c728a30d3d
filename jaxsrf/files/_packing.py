"""Between a NetCDF variable's values and the numbers that its file stores."""

import math
from typing import Any

import numpy as np

from .._inputs.extras import import_extra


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
    with np.errstate(over="ignore", invalid="ignore"):
        return listed.astype(stored) if listed.dtype.kind in "fiu" else np.zeros(0, stored)


def valid_values(variable: Any) -> np.ndarray:
    """The values, less those that CF calls missing and xarray leaves in."""
    values = np.asarray(variable)
    if values.dtype.kind == "b":
        return values
    numbers = _as_stored(variable, values)
    low, high = _limits(variable, numbers)
    bad = (numbers < low) | (numbers > high) | np.isin(numbers, _fills(variable))
    return np.where(bad, np.nan, values) if bad.any() else values


def packed(variable: Any, values: np.ndarray, old: np.ndarray) -> tuple[np.ndarray, int]:
    """The valid numbers to store for values that replace `old`, and how many were cut."""
    stored, numbers = stored_dtype(variable), _as_stored(variable, values)
    before = _as_stored(variable, old)
    low, high = _limits(variable, before)
    if stored.kind == "f":
        kept = np.clip(numbers, low, high)
    else:
        ends = np.iinfo(stored)
        kept = np.clip(numbers, max(np.ceil(low), ends.min), min(np.floor(high), ends.max))
        while (taken := np.isin(kept, _fills(variable))).any():
            kept += taken * np.sign(before - kept)
    return kept.astype(stored), int(
        np.count_nonzero(
            (abs(kept - numbers) > 1) if stored.kind != "f" else kept != numbers
        )
    )
