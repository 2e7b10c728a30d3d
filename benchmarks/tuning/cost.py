"""The CPU time of `tune` on shallow water, against the 4 × 4 grid that a user would run.

Each starts with nothing compiled, and both results are scored on fresh realizations.
"""

import itertools
import time

import jax
import numpy as np

import jaxsrf as srf

from .problems import shallow_water

GRID = (1.02, 1.05, 1.1, 1.2), (3.0, 6.0, 12.0, 24.0)


def by_grid(problem, key):
    def filter_at(factor, width):
        cells = np.arange(64)
        near = srf.Localization(
            {"h": cells, "u": cells + 0.5}, cells[::4], width, srf.Periodic(64)
        )
        return srf.EnsembleFilter(problem.filt.model, inflation=factor, localization=near)

    def error(filt):
        return srf.monte_carlo(filt, *problem[1:3], 4, key).rmse.mean()

    return min(itertools.starmap(filter_at, itertools.product(*GRID)), key=error)


def by_tune(problem, key):
    return srf.tune(*problem[:3], key, problem.where).filter


def main(output):
    problem, found = shallow_water(), {}
    for method in by_grid, by_tune:
        jax.clear_caches()
        began = time.process_time()
        filt = method(problem, jax.random.key(0))
        seconds = time.process_time() - began
        error = srf.monte_carlo(filt, *problem[1:3], 64, jax.random.key(1000)).estimate()
        found[method] = np.array([seconds, error.mean])
        print(f"{method.__name__}: {seconds:.1f} CPU s, RMSE {error.mean:.5f}")
    cost, error = found[by_tune] / found[by_grid]
    print(f"tune takes {cost:.2f} times as long, and has {error:.3f} times the error.")
