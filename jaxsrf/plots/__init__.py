"""Plots of runs, studies, fits and tunings. Each takes and returns matplotlib axes.

Without `ax`, a plot makes its own figure. Matplotlib is imported only then.
"""

from ._canvas import variable_names
from ._estimate import estimate
from ._fit import misfit, posterior, predictions, tuning_history
from ._scores import error_and_spread, field, rank_histogram, scores_by_lead
from ._studies import benchmark, comparison, scores_by_members, sweep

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
    "scores_by_members",
    "sweep",
    "tuning_history",
    "variable_names",
]
