"""Compile the hot paths and their gradients for an H100, and print what they launch.

It needs no GPU. `make h100` installs what it does need. The exit status is 1 if a path is
over its budget, or does not fit the card.
"""

import argparse
import importlib.util
import sys

import jax

from jaxsrf._base.descriptions import Table

from . import card
from .hlo import Launches, count_launches
from .paths import PATHS

_NOTES = [
    "The first four counts are on the usual path, which skips all that a branch can skip.",
    "Without its branches, a program would launch the kernels of its longest path.",
]


def measure(program, device):
    """The launches on the usual path, the kernels on the longest, and the bytes."""
    compiled = card.compile_for(device, program.function, program.inputs)
    text, memory = compiled.as_text(), compiled.memory_analysis()
    usual, longest = (
        Launches(*(total // program.cycles for total in count_launches(text, choose)))
        for choose in (min, max)
    )
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes
    return usual, longest.kernels, size + memory.temp_size_in_bytes


def excesses(launches, size, budget):
    """What is over its budget, in words."""
    found = launches._asdict() | {"bytes": size}
    return [
        f"{found[name]:,} {name}, over {most:,}"
        for name, most in [*budget.items(), ("bytes", card.USABLE_BYTES)]
        if found[name] > most
    ]


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.h100", description=__doc__)
    parser.add_argument("paths", nargs="*", help=f"any of {', '.join(PATHS)}; or all")
    names = parser.parse_args(arguments).paths or list(PATHS)
    if unknown := set(names) - set(PATHS):
        parser.error(f"unknown paths {sorted(unknown)}; choose from {', '.join(PATHS)}")
    if not importlib.util.find_spec("jax_cuda13_plugin"):
        parser.error('JAX\'s CUDA 13 plugin is not installed: pip install ".[h100]"')

    jax.config.update("jax_enable_x64", True)
    rows, failures = [], []
    with card.absent_card() as device:
        for name in names:
            print(f"Compiling {name}", file=sys.stderr, flush=True)
            build, budget, of_gradient = PATHS[name]
            forward = build(device)
            for program, limits in (forward, budget), (forward.gradient(), of_gradient):
                usual, longest, size = measure(program, device)
                counts = (f"{count:,}" for count in (*usual, longest))
                rows.append([program.title, *counts, f"{size / 1e9:.2f}"])
                what = name if program is forward else f"The gradient of {name}"
                failures += [f"{what}: {text}." for text in excesses(usual, size, limits)]
    print(
        Table(
            f"Compiled for an {card.NAME} by JAX {jax.__version__}, in float64",
            ["path", *Launches._fields, "longest path", "GB"],
            rows,
            [*_NOTES, *(failures or ["Every budget holds."])],
        )
    )
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
