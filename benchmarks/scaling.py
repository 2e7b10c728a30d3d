"""How a study's time and memory grow with each of its sizes.

Each point is a fresh process. Memory is the peak of the whole process, a few
hundred megabytes of which are JAX and its compiler.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxsrf as srf
from jaxsrf._base.atomic import atomic_path

BASE = {
    "members": 24,
    "variables": 40,
    "observations": 40,
    "cycles": 100,
    "realizations": 2,
}
#: For each size: its values, what else differs from BASE, and the slope of the algorithm.
CURVES = {
    "members": ([100, 1000, 10_000], {"cycles": 20}, 1),
    "variables": ([400, 4000, 40_000, 400_000], {"cycles": 20}, 1),
    "observations": ([1000, 10_000, 100_000], {"cycles": 10}, 1),
    "crowd": ([40, 400, 4000], {"cycles": 10, "variables": 4000}, 1),
    "cycles": ([200, 2000, 20_000], {}, 1),
    "realizations": ([64, 640, 6400], {"cycles": 20}, 1),
}
LARGE = {"realizations": 10_000, "cycles": 1000}


def measure(members, variables, observations, cycles, realizations, crowd=0, repeats=3):
    jax.config.update("jax_enable_x64", True)
    # More observations of the same variables, each less accurate, inform the filter alike.
    observe = None if observations == variables else np.arange(observations) % variables
    if crowd:  # so many more observations of one variable, under localization
        observe = np.append(np.arange(variables), np.zeros(crowd, int))
    twin = srf.experiments.lorenz96(
        cycles, size=variables, observe=observe, R=(crowd or observations) / 40
    )
    near = srf.Localization(np.arange(variables), observe, 4.0) if crowd else None
    filt, seconds = srf.EnsembleFilter(twin.model, None, 1.02, near), []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        study = srf.monte_carlo(filt, twin, members, realizations, jax.random.key(0))
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {
        "seconds": min(seconds),
        "megabytes": peak,
        "error": float(np.median(study.rmse)),
    }


def in_fresh_process(**sizes):
    command = [
        sys.executable,
        "-m",
        "benchmarks.scaling",
        "--point",
        json.dumps(BASE | sizes),
    ]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def plot(curves, path):
    import matplotlib.pyplot as plt

    fig, axes = plt.subplots(
        2, len(curves), figsize=(14, 4.6), sharex="col", sharey="row", layout="constrained"
    )
    for (top, bottom), (name, points) in zip(axes.T, curves.items(), strict=True):
        sizes, seconds = np.array(CURVES[name][0]), [point["seconds"] for point in points]
        top.loglog(sizes, seconds, "o-", color="#0072B2", label="measured")
        top.loglog(
            sizes, seconds[-1] * sizes / sizes[-1], "--", color="0.5", label="linear"
        )
        bottom.semilogx(
            sizes, [point["megabytes"] for point in points], "o-", color="#D55E00"
        )
        bottom.set_xlabel(name)
    axes[0, 0].set_ylabel("seconds for the study")
    axes[1, 0].set(ylabel="peak memory (MiB)", ylim=(0, 1.1 * axes[1, 0].get_ylim()[1]))
    axes[0, 0].legend()
    with atomic_path(path) as temporary:
        fig.savefig(temporary, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--large",
        action="store_true",
        help="run 10,000 realizations of 1,000 cycles instead",
    )
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--point", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.point:
        return print(json.dumps(measure(**json.loads(options.point))))
    if options.large:
        for sizes in (
            LARGE,
            LARGE | {"realizations": 128},
            {"realizations": 128, "cycles": 10_000},
        ):
            print(sizes, in_fresh_process(**sizes, repeats=0), flush=True)
        return None

    curves = {}
    for name, (sizes, others, slope) in CURVES.items():
        points = curves[name] = [
            in_fresh_process(**others, **{name: size}, repeats=2) for size in sizes
        ]
        measured = (
            np.diff(np.log10([point["seconds"] for point in points])).round(2).tolist()
        )
        memory = [round(point["megabytes"]) for point in points]
        print(
            f"{name} {sizes}: slopes of time {measured} (needed: {slope}); MiB {memory}",
            flush=True,
        )
    options.output.mkdir(parents=True, exist_ok=True)
    with atomic_path(options.output / "scaling.json") as path:
        path.write_text(json.dumps({"format_version": 1, "curves": curves}, indent=1))
    return plot(curves, options.output / "scaling.png")


if __name__ == "__main__":
    main()
