"""Plots of runs, studies, fits and tunings. Each takes and returns matplotlib axes.

Without `ax`, a plot makes its own figure. Matplotlib is imported only then.
"""

from ._benchmark import benchmark
from ._comparison import comparison
from ._error import error_and_spread
from ._estimate import estimate
from ._field import field
from ._fit import misfit, posterior, predictions
from ._leads import scores_by_lead
from ._ranks import rank_histogram
from ._sweep import sweep
from ._tuning import tuning_history

__all__ = [
    "benchmark",
    "comparison",
    "error_and_spread",
    "estimate",
    "field",
    "misfit",
    "posterior",
    "predictions",
    "rank_histogram",
    "scores_by_lead",
    "sweep",
    "tuning_history",
]
