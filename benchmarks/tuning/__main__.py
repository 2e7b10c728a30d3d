"""Measure what `tune` reaches with its defaults."""

import argparse
from pathlib import Path

import jax

from . import cost, factors, inflation, learning, memory, search, suite

PARTS = {
    "suite": suite.main,
    "inflation": inflation.etkf,
    "other-filters": inflation.other_filters,
    "cost": cost.main,
    "search": search.main,
    "factors": factors.main,
    "polynomial": learning.polynomial,
    "network": learning.network,
    "memory": memory.main,
}


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.tuning", description=__doc__
    )
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default"
    )
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    jax.config.update("jax_enable_x64", True)
    options.output.mkdir(parents=True, exist_ok=True)
    for part in options.parts or PARTS:
        print(f"\n== {part}", flush=True)
        PARTS[part](options.output)


if __name__ == "__main__":
    main()
