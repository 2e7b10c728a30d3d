"""Reproduce the papers: `python -m benchmarks.papers [--quick] [names]`.

Each part is a module with two functions. `measure(quick)` returns its numbers as named
arrays, and `present(numbers, report)` makes tables, figures and verdicts from those alone.
"""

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
