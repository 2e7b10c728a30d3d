"""Statistics for `monte_carlo(statistics=...)`, and checks of a run that need no truth."""

from ._consistency import Consistency, consistency
from ._cycle import Cycle, OfCycle
from ._scores import (
    bias,
    chi_square,
    coverage,
    crps,
    error,
    mean_rank,
    singular_values,
    spread,
    truth_rank,
)

__all__ = [
    "Consistency",
    "Cycle",
    "OfCycle",
    "bias",
    "chi_square",
    "consistency",
    "coverage",
    "crps",
    "error",
    "mean_rank",
    "singular_values",
    "spread",
    "truth_rank",
]
