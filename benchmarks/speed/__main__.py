"""Measure every speed target beside its peer, and write JSON and a figure.

Each part runs in a fresh process, with JAX's default devices. Rows against DAPPER, cuthbert
and NEDAS need `pip install ".[peers]"`. The exit status is 1 if a "Must" is missed, or left
out for want of its peer.
"""

import argparse
import functools
import json
import subprocess
import sys
from pathlib import Path

import jax

from jaxsrf._base.atomic import atomic_path

from . import kernels, methods, released, report, runs, studies

PARTS = {
    "study24": functools.partial(studies.whole, 24),
    "study40": functools.partial(studies.whole, 40),
    "etkf24": functools.partial(studies.etkf, 24),
    "etkf40": functools.partial(studies.etkf, 40),
    "stochastic24": functools.partial(studies.stochastic, 24),
    "stochastic40": functools.partial(studies.stochastic, 40),
    "spring": studies.spring,
    "local": kernels.local,
    "plane20": functools.partial(kernels.plane, 20),
    "plane40": functools.partial(kernels.plane, 40),
    "large": kernels.large,
    "gradients": studies.gradients,
    "local-derivatives": studies.local_derivatives,
    "own-scan": kernels.own_scan,
    "one-more": studies.one_more,
    "interpolated": kernels.interpolated,
    "cluster": kernels.cluster,
    "eager": kernels.eager,
    "dense": runs.dense,
    "burst": runs.burst,
    "many-members": runs.many_members,
    "methods": methods.beside_dapper,
    "released": released.against_the_release,
    "files": released.files,
    "products": kernels.product_rates,
}
PEERS = {
    "dapper": ("etkf24", "etkf40", "methods"),
    "cuthbert": ("stochastic24", "stochastic40"),
    "nedas": ("plane20",),
}


def measure(part, repeats):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    print("\n" + json.dumps(list(PARTS[part](repeats))))


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default"
    )
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    if options.repeats < 1:
        parser.error(f"--repeats is {options.repeats}, but must be at least 1")
    if options.child:
        return measure(options.parts[0], options.repeats)

    found, parts = [], options.parts or list(PARTS)
    for part in parts:
        print(f"Measuring {part}", file=sys.stderr, flush=True)
        command = [
            sys.executable,
            "-m",
            __package__,
            part,
            "--child",
            f"--repeats={options.repeats}",
        ]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
        found += json.loads(done.stdout.splitlines()[-1])
    rows = [row for row in found if "work" in row]
    record = {"format_version": 1, "machine": report.machine(), "rows": rows}
    record |= next((row for row in found if "gflops" in row), {})
    print(
        report.table(rows),
        json.dumps({k: v for k, v in record.items() if k != "rows"}),
        sep="\n\n",
    )
    absent = [
        peer
        for peer, needed_by in PEERS.items()
        if set(needed_by) & set(parts) and not record["machine"]["versions"][peer]
    ]
    if absent:
        print(f'Left out {" and ".join(absent)}: pip install ".[peers]"')

    if found:  # or an earlier run's file would be lost for nothing
        options.output.mkdir(parents=True, exist_ok=True)
        with atomic_path(options.output / "speed.json") as path:
            path.write_text(json.dumps(record, indent=1))
    if rows:
        with atomic_path(options.output / "speed.png") as path:
            report.figure(rows, path)
    return 0 if not absent and all(report.meets(row, "must") for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
