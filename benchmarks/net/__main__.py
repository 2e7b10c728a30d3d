"""Run every method on random linear problems, against the exact answers."""

import argparse
import sys

import jax
import numpy as np

from .cases import Shape
from .methods import METHODS
from .outcomes import FRACTION, Outcome, outcomes

# Members, variables and observations; then whether by a matrix, and with correlations.
_SIZES = [
    (20, 12, 24, False, False),
    (12, 6, 4, False, False),
    (8, 12, 12, True, False),
    (16, 5, 8, True, True),
]
_CALM = {np.float32: 1e4, np.float64: 1e10}
SHAPES = [
    Shape(*sizes[:3], dtype, *sizes[3:])
    for dtype in (np.float32, np.float64)
    for sizes in _SIZES
]


def summary(name: str, found: list[Outcome]) -> str:
    """One line of the table."""
    flagged = sum(np.isnan(x.error) for x in found)
    close = sum(x.error <= FRACTION for x in found)
    silent = sum(x.is_silent_error for x in found)
    counts = len(found), close, len(found) - close - flagged - silent, flagged, silent
    return f"{name:18}" + "".join(f"{count:12}" for count in counts)


def main() -> None:
    """Exit with 1 if any case is wrong with no flag."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", help=f"any of {', '.join(METHODS)}")
    parser.add_argument("--cases", type=int, default=100, help="for each method and shape")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    if unknown := set(options.methods) - set(METHODS):
        parser.error(f"there is no method {sorted(unknown)}")
    jax.config.update("jax_enable_x64", True)
    columns = "cases", "within 1%", "near limit", "flagged", "silent"
    print(" " * 18 + "".join(f"{column:>12}" for column in columns))
    every: list[Outcome] = []
    for name in options.methods or METHODS:
        shapes = filter(METHODS[name].takes, SHAPES)
        found = [
            x
            for shape in shapes
            for x in outcomes(name, shape, options.cases, options.first)
        ]
        print(summary(name, found), flush=True)
        every += found
        jax.clear_caches()
    print(summary("all", every))
    errors = np.array([x.error for x in every])
    print(f"The largest error with no flag is {np.nanmax(errors):.2g} standard deviations.")
    for dtype in np.float32, np.float64:
        calm = [x for x in every if x.shape.dtype is dtype and x.ratio < _CALM[dtype]]
        flagged = sum(np.isnan(x.error) for x in calm)
        print(
            f"{dtype.__name__}, variance/R below {_CALM[dtype]:.0e}: {flagged} of "
            f"{len(calm)} flagged."
        )
    for x in (silent := [x for x in every if x.is_silent_error]):
        print(
            f"{x.method} {x.shape[:3]} {x.shape.dtype.__name__}, seed {x.seed}: off by "
            f"{x.error:.2g}, where {x.allowed:.2g} is allowed; variance/R is {x.ratio:.0e}"
        )
    sys.exit(bool(silent))


if __name__ == "__main__":
    main()
