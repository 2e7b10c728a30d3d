"""Learned filters on the problems of Bach et al. (2025), beside the tuned LETKF.

Every filter is scored on the same 64 fresh realizations, over all of their cycles.
"""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

MEMBERS, REALIZATIONS = 10, 64


class Problem(NamedTuple):
    twin: Any
    places: Any
    sites: Any
    domain: Any
    half_width: float
    inflation: float

    def plain(self):
        near = srf.Localization(self.places, self.sites, self.half_width, self.domain)
        return srf.EnsembleFilter(
            self.twin.model, inflation=self.inflation, localization=near
        )

    def untrained(self, key):
        plain = self.plain()
        correction = srf.LearnedCorrection(self.places, self.domain, key=key)
        return srf.EnsembleFilter(
            plain.model, inflation=plain.inflation, localization=plain.localization,
            correction=correction,
        )  # fmt: skip


def twin_of(model, first, interval, cycles, observe, R=1.0):
    """The members start about a truth on the attractor, with the observations' variance."""

    def truth(key):
        advance = lambda _, x: model(x, 0.0, interval, None)  # noqa: E731
        return jax.lax.fori_loop(0, 150, advance, first(key))

    def members(key, truth, count):
        return truth + R**0.5 * jax.random.normal(key, (count, *truth.shape))

    times = interval * np.arange(1, cycles + 1)
    return srf.Twin(model, truth, times, R, observe, 0.0, 0, members)


def on_ring(model, size, interval, cycles, every, *start):
    def first(key):
        noise = jax.random.normal(key, (size,))
        return noise - noise.mean()

    ring = np.arange(size)
    twin = twin_of(model, first, interval, cycles, ring[::every])
    return Problem(twin, ring, ring[::every], srf.Periodic(size), *start)


def sparse(size=40):
    model = srf.ODEModel(srf.models.lorenz96(), steps=5)
    return on_ring(model, size, 0.15, 1500, 4, 1.82, 1.04)


def standard():
    model = srf.ODEModel(srf.models.lorenz96(), steps=1)
    return on_ring(model, 40, 0.05, 1500, 1, 7.3, 1.03)


def kuramoto_sivashinsky():
    return on_ring(srf.models.kuramoto_sivashinsky(steps=4), 128, 1.0, 2000, 8, 14.6, 1.06)


def flow():
    """Kolmogorov flow from exponax, at 32 × 32, with one vorticity in sixteen observed."""
    import exponax

    step = exponax.stepper.KolmogorovFlowVorticity(2, 2 * np.pi, 32, 0.05, diffusivity=0.02)

    def model(state, t0, t1, key):
        return exponax.repeat(step, 5)(state[None])[0]

    def first(key):
        noise = jax.random.normal(key, (32, 32))
        return noise - noise.mean()

    grid = srf.Grid(x=np.arange(32), y=np.arange(32), domain=srf.Periodic(32))
    x, y = 4 * np.indices((8, 8)).reshape(2, -1)
    sites = grid.at(x=x, y=y)
    return Problem(twin_of(model, first, 0.25, 300, sites), grid, sites, None, 4.0, 1.1)


def size_of_truth(cycle):
    return jnp.sqrt(jnp.mean(cycle.truth**2))


def report(name, filt, problem, members=MEMBERS, realizations=REALIZATIONS):
    """Print a row of the table. The relative error is that of Bach et al."""
    statistics = {
        "crps": srf.diagnostics.fair_crps,
        "relative": lambda cycle: srf.diagnostics.error(cycle) / size_of_truth(cycle),
    }
    arguments = filt, problem.twin, members, realizations, jax.random.key(1000)
    study = srf.monte_carlo(*arguments, statistics=statistics)
    timed = *arguments[:3], 8, arguments[4]
    srf.monte_carlo(*timed)  # which compiles it
    began = time.process_time()
    srf.monte_carlo(*timed)
    cost = (time.process_time() - began) / 8 / len(problem.twin.times)
    scores = study.rmse, study.spread / study.rmse, *map(study.statistics.get, statistics)
    cells = " | ".join(f"{np.nanmean(x):.3f}" for x in scores)
    lost = f"{np.sum(~study.status.ok)} and {study.diverged.sum()} of {realizations}"
    print(f"| {name} | {members} | {cells} | {lost} | {cost * 1e6:.0f} |", flush=True)


def tuned_letkf(problem, members=MEMBERS):
    where = lambda f: (f.inflation, f.localization)  # noqa: E731
    tuned = srf.tune(problem.plain(), problem.twin, members, jax.random.key(0), where)
    shown = ", ".join(f"{x:.3g}" for x in map(float, tuned.values.values()))
    report(f"LETKF, tuned to {shown}", tuned.filter, problem, members)


def trained(problem, seed, seconds, loss=None):
    key, began = jax.random.key(seed), time.process_time()
    where = lambda f: (f.inflation, f.localization, f.correction)  # noqa: E731
    found = srf.tune(
        problem.untrained(key), problem.twin, MEMBERS, key, where, loss, seconds=seconds
    )
    spent = f"{len(found.history.loss)} steps in {time.process_time() - began:.0f} CPU s"
    report(f"learned, key {seed}, {spent}", found.filter, problem)
    return found.filter


def letkf(options):
    for members in 10, 20, 40:
        tuned_letkf(sparse(), members)


def learned(options):
    filters = [trained(sparse(), seed, options.seconds) for seed in options.keys]
    srf.files.save_filter(path := options.output / "sparse-lorenz96.filter", filters[0])
    report("the first of these", filters[0], sparse(), 20)
    wide = sparse(400)
    moved = srf.files.load_filter(path, wide.untrained(jax.random.key(0)))
    report("the same on a ring of 400", moved, wide, realizations=8)
    report("LETKF on that ring", wide.plain(), wide, realizations=8)


def no_truth(options):
    trained(sparse(), 0, options.seconds, srf.losses.innovation_nll)


def beside_letkf(make):
    def part(options):
        tuned_letkf(problem := make())
        trained(problem, 0, options.seconds)

    return part


PARTS = {
    "letkf": letkf,
    "learned": learned,
    "no-truth": no_truth,
    "kuramoto-sivashinsky": beside_letkf(kuramoto_sivashinsky),
    "standard": beside_letkf(standard),
    "flow": beside_letkf(flow),
}


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.learned", description=__doc__
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seconds", type=float, default=600, help="for each training")
    parser.add_argument("--keys", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.parts:
        print(
            f"\n{name}\n\n| Filter | Members | RMSE | Spread / RMSE | Fair CRPS | Relative "
            f"RMSE | Failed and diverged | CPU µs a cycle |\n{'|---' * 8}|"
        )
        PARTS[name](options)


if __name__ == "__main__":
    main()
