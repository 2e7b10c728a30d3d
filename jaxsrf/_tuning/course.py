"""Which rows tuning learns from, in what windows, and which it is judged on."""

from typing import NamedTuple, Self

from .._inputs.arrays import as_count

_WINDOW = 50  # cycles: long enough for the spread to respond, too short for chaos to
_LONGEST_WHOLE = 128  # cycles: up to here, one window takes in the whole experiment
_HELD_OUT_SHARE = 0.2
# Cycles of a twin that one trial scores. A global filter's rare losses take longer to show.
_GLOBAL_TRIAL, _LOCAL_TRIAL = 1000, 500


class Course(NamedTuple):
    """Row numbers. Learning scores `first` up to `stop`, in windows of `window` rows."""

    first: int
    stop: int
    window: int
    #: Whether each step runs from the start to `stop`, so that nothing is truncated.
    whole: bool
    #: Where trials of candidate values stop.
    trial_stop: int
    #: The rows that judge the result, on fresh realizations.
    held_out: tuple[int, int]
    #: The fewest steps that read every row. A twin's rows are all alike, so one does.
    least_steps: int = 1

    @property
    def windows(self) -> int:
        """How many make one pass."""
        return max(1, (self.stop - self.first) // self.window)

    @classmethod
    def of(
        cls,
        cycles: int,
        burn_in: int,
        is_twin: bool,
        is_local: bool,
        window: int | None,
        holdout: float | None,
    ) -> Self:
        """Lay out an experiment of so many cycles."""
        if holdout is None:
            holdout = 0.0 if is_twin or cycles <= _LONGEST_WHOLE else _HELD_OUT_SHARE
        if not 0 <= holdout < 1:
            raise ValueError(
                f"holdout must be a share from 0 to below 1, but is {holdout}."
            )
        stop = cycles - int(holdout * (cycles - burn_in))
        if window is None:
            window = stop if stop <= _LONGEST_WHOLE else _WINDOW
        whole = as_count(window, "window") >= stop
        # Windows of equal length that leave few rows over.
        window = (
            stop if whole else (stop - burn_in) // max(1, round((stop - burn_in) / window))
        )
        trial = _LOCAL_TRIAL if is_local else _GLOBAL_TRIAL
        trial_stop = min(stop, burn_in + trial) if is_twin else stop
        held_out = (stop, cycles) if stop < cycles else (burn_in, trial_stop)
        course = cls(burn_in, stop, window, whole, trial_stop, held_out)
        return course if is_twin else course._replace(least_steps=course.windows)
