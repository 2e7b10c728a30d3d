"""Reproduce the papers: `python -m benchmarks.papers [--quick] [names]`.

Each part is a module with two functions. `measure(quick)` returns its numbers as named
arrays, and `present(numbers, report)` makes tables, figures and verdicts from those alone.
"""

import equinox as eqx

#: Every part takes its realizations from this one seed, which was never varied.
SEED = 0

PARTS = (
    "spring_motion",
    "spring_coverage",
    "spring_members",
    "advection",
    "lorenz96_grid",
    "lorenz96_ranks",
    "standard_scores",
    "other_methods",
    "question_bias",
    "question_kalman",
    "question_initialisation",
    "question_solver",
)


def as_published(twin):
    """The twin under the papers' rule for divergence, which ignores the spread."""
    return eqx.tree_at(lambda twin: twin.divergence_spreads, twin, 0.0)
