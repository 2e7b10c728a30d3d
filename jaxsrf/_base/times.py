"""Checks of observation times, and their way into JAX's widest float."""

from typing import Any

import numpy as np

from .inputs import ENABLE_X64, as_floats, as_numbers, concrete, widest_float

_INTERVAL_TOLERANCE = 0.01


def as_times(times: Any, name: str = "times") -> Any:
    """A rising vector of times, which stays float64 on the host if it is concrete."""
    if getattr(getattr(times, "dtype", None), "kind", "") in ("M", "m"):
        raise TypeError(
            f"{name} holds dates, but must be numbers in the model's unit of time. "
            "read_observations converts dates, given a time_unit."
        )
    given = as_numbers(times, name)
    times = as_floats(given, name, widest_float() if concrete(given) is None else float)
    if times.ndim != 1 or not len(times):
        raise ValueError(
            f"{name} has shape {times.shape}, but must be a vector of at least one time."
        )
    known = concrete(times)
    if known is None:
        return times
    if not np.isfinite(known).all():
        row = int(np.argmin(np.isfinite(known)))
        raise ValueError(f"{name} must be finite, but row {row} is {known[row]}.")
    if given.dtype == np.float32:
        _check_not_already_rounded(known, name)
    if (np.diff(known) <= 0).any():
        row = int(np.argmax(np.diff(known) <= 0)) + 1
        fault = "repeats" if known[row] == known[row - 1] else "comes before"
        raise ValueError(
            f"{name} must increase, but row {row} ({known[row]}) {fault} row {row - 1} "
            f"({known[row - 1]}). Sort the rows, and put all values of one time in one row."
        )
    return known


def _check_not_already_rounded(times: np.ndarray, name: str) -> None:
    # While float32 still holds every whole number, the times may well be exact.
    grain = np.spacing(np.abs(times[1:]).astype(np.float32))
    bad = (grain > 1) & (grain > _INTERVAL_TOLERANCE * np.abs(np.diff(times)))
    if bad.any():
        row = int(np.argmax(bad))
        raise ValueError(
            f"{name} are float32, which near {times[row + 1]:g} has rounded them to "
            f"multiples of {grain[row]:g}. Pass them as a NumPy array of float64, or count "
            "time from the start of the record."
        )


def rounding_of(time: Any) -> Any:
    """How far apart two ways of computing this time may leave it. A power of two of it."""
    return max(2 * float(np.finfo(time.dtype).eps), 2.0**-42) * abs(time)


def as_time(time: Any, name: str) -> Any:
    """One time, in the widest float whatever the ensemble's dtype."""
    time = as_floats(time, name, widest_float())
    known = concrete(time)
    if time.ndim or (known is not None and not np.isfinite(known)):
        raise ValueError(f"{name} must be one finite number, but is {time}.")
    return time


def times_from(t0: Any, times: Any, name: str = "times") -> Any:
    """`times` in the widest float, once they are known to follow `t0` and to fit it."""
    cast = as_floats(times, name, widest_float())
    start, known = concrete(t0), concrete(times)
    if known is None:
        return cast
    if start is not None:
        if cast[0] < start.astype(widest_float()):
            raise ValueError(
                f"Row 0 of {name} ({known[0]}) comes before the ensemble's time t0 "
                f"({start}). Times are on the ensemble's clock, not leads from t0: add t0, "
                "drop the earlier rows, or start the ensemble sooner."
            )
        # A state's float32 time is itself rounded, so an equal time may only look later.
        if start.dtype != np.float32 or cast[0] > start:
            known = np.append(start, known).astype(np.float64)
    if (bad := lost_intervals(known)).any():
        row = int(np.argmax(bad))
        raise _too_far(name, known[row], known[row + 1])
    return cast


def lost_intervals(times: np.ndarray) -> np.ndarray:
    """Which intervals between exact times the widest float would distort."""
    intervals, rounded = np.diff(times), np.diff(times.astype(widest_float()))
    return np.abs(rounded - intervals) > _INTERVAL_TOLERANCE * np.abs(intervals)


def check_interval_survives(t0: Any, t1: Any) -> None:
    """Raise if the widest float would distort the interval between two known times."""
    start, end = (concrete(as_numbers(t, "A time")) for t in (t0, t1))
    if start is None or end is None or start.ndim or end.ndim:
        return
    if lost_intervals(np.array([start, end], np.float64)).any():
        raise _too_far("times", float(start), float(end))


def time_from(now: Any, t: Any) -> Any:
    """One time in the widest float, once it is known to follow a state's time `now`."""
    time = as_time(t, "t")
    start, end = concrete(now), concrete(time)
    if start is None or end is None:
        return time
    if end < start:
        raise ValueError(f"t is {end}, which comes before the state's time {start}.")
    # Equal times have no interval to compare the rounding with, so one unit stands in.
    if abs(float(t) - float(end)) > _INTERVAL_TOLERANCE * (float(end - start) or 1):
        raise _too_far("times", float(start), float(t))
    return time


def _too_far(name: str, start: float, end: float) -> ValueError:
    (rounded,) = np.diff(np.array([start, end], widest_float()))
    return ValueError(
        f"{name} near {start} are too far from zero for {widest_float()}: an interval of "
        f"{end - start:.6g} would become {rounded:.6g}. Count time from the start of the "
        f"record, or run {ENABLE_X64} first."
    )
