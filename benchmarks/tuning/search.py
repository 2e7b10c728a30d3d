"""Inflation and half-width together: `tune` against a grid and against Nelder–Mead.

Every time includes compiling. Each result is scored afresh on the same realizations.
"""

import time

import jax
import numpy as np
from scipy.optimize import minimize

import jaxsrf as srf

MEMBERS, CYCLES, REALIZATIONS = 10, 2000, 8
STARTS = (1.15, 2.0), (1.02, 15.0)
TOLERANCE = 1.03


def both(filt):
    return filt.inflation, filt.localization


def make_filter(twin, factor, half_width):
    ring = np.arange(40)
    localization = srf.Localization(
        ring, ring, half_width, srf.Periodic(40), max_half_width=np.inf
    )
    return srf.EnsembleFilter(twin.model, inflation=factor, localization=localization)


def by_grid(twin, key):
    values = 1 + np.geomspace(0.005, 0.15, 12), np.geomspace(2, 20, 12)
    grid = srf.sweep(
        make_filter(twin, *STARTS[0]),
        twin,
        where=both,
        values=values,
        members=MEMBERS,
        realizations=REALIZATIONS,
        key=key,
    )
    return grid.best().values, len(grid.cells) * REALIZATIONS * CYCLES


def by_gradient(twin, key, start):
    tuned = srf.tune(make_filter(twin, *start), twin, MEMBERS, key, where=both)
    return (
        tuned.filter.inflation.factor,
        tuned.filter.localization.half_width,
    ), tuned.cycles


def by_simplex(twin, key, start, goal):
    """Nelder–Mead, stopped as soon as it reaches the goal, which no user could know."""
    params, rebuild = srf.parameters(make_filter(twin, *start), both)

    def error(params):
        study = srf.monte_carlo(rebuild(params), twin, MEMBERS, REALIZATIONS, key)
        return np.nan_to_num(study.rmse, nan=10).mean()

    def stop(intermediate_result):
        if intermediate_result.fun <= goal:
            raise StopIteration

    simplex = np.asarray(params) + np.eye(3, 2, -1) * -0.7
    result = minimize(
        error,
        params,
        method="Nelder-Mead",
        callback=stop,
        options={"initial_simplex": simplex, "maxfev": 40},
    )
    found = rebuild(result.x)
    return (
        found.inflation.factor,
        found.localization.half_width,
    ), result.nfev * REALIZATIONS * CYCLES


def main(output):
    twin, key = srf.experiments.lorenz96(CYCLES), jax.random.key(0)
    print("| Method | Inflation | Half-width | Fresh error | Diverged | Cycles | Seconds |")
    print("|---|---|---|---|---|---|---|")

    def report(name, method, *arguments):
        jax.clear_caches()
        start = time.perf_counter()
        point, cycles = method(twin, key, *arguments)
        seconds = time.perf_counter() - start
        study = srf.monte_carlo(
            make_filter(twin, *point), twin, MEMBERS, 16, jax.random.key(1000)
        )
        error = study.estimate().mean
        cells = (
            f"{point[0]:.4f} | {point[1]:.1f} | {error:.4f} | {study.diverged.sum()} of 16"
        )
        print(f"| {name} | {cells} | {cycles:,} | {seconds:.1f} |", flush=True)
        return error

    for start in STARTS:
        report(f"`tune` from {start}", by_gradient, start)
    best = report("12 × 12 grid", by_grid)
    for start in STARTS:
        report(f"Nelder–Mead from {start}", by_simplex, start, TOLERANCE * best)
