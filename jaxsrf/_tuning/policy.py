"""The choices in tuning that the problem does not settle."""

import dataclasses
import math
from typing import final

from .._inputs.arrays import as_count


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class TuningPolicy:
    """How `tune` proceeds. Distances are in the units of `parameters`.

    Attributes:
        learning_rate: Adam's first rate, which crosses a factor of ten in one epoch.
        decay: multiplies it after an epoch that gained nothing.
        patience: how many such epochs in a row end the descent. One may be chance.
        epoch: the steps between two studies, times 1 + log₂ of the number of parameters,
            since more of them have longer valleys to follow.
        slow_epoch: the fewest under your own optimizer, which may need them to warm up.
        most_epochs: ends a descent, or a search, whose loss falls for ever.
        first_window: the cycles of the first gradients: few, since these need only point.
        longest_window: past this, more steps are worth more than longer ones.
        growth: a gradient that grows so many times when its window doubles is chaotic.
            A steady effect that builds up through the window can only double it.
        few: up to so many parameters, forward derivatives are the cheaper kind, and the
            search can afford to try each parameter alone.
        spacing: the search's first step: a third more inflation, or half-width.
        tolerance: a share of the error that is not worth a further study.
        resolution: a distance that is not worth a further step.
        most_realizations: noise doubles a study's realizations up to so many,
        most_cycles: or up to so many cycles in all, to bound its cost.
        short_record: a record of up to so many times has none to spare for validation.
    """

    learning_rate: float = 0.3
    decay: float = 0.4
    patience: int = 2
    epoch: int = 8
    slow_epoch: int = 64
    most_epochs: int = 40
    first_window: int = 64
    longest_window: int = 512
    growth: float = 3.0
    few: int = 5
    spacing: float = 0.3
    tolerance: float = 0.01
    resolution: float = 0.003
    most_realizations: int = 256
    most_cycles: int = 64_000
    short_record: int = 128

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name, value = f"TuningPolicy.{field.name}", getattr(self, field.name)
            if field.type is int:
                as_count(value, name)
            elif not (isinstance(value, int | float) and 0 < value < math.inf):
                raise ValueError(f"{name} must be a positive number, but is {value!r}.")
