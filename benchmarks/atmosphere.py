"""Filter the atmosphere of `examples/atmosphere.py`, and tune it from a poor start.

Run as `python -m benchmarks.atmosphere`, with the extra `atmosphere` installed. Errors are
those after 40 cycles, over truths and observation errors that the tuning never saw.
"""

import argparse
import sys
import time

import jax
import numpy as np

import jaxsrf as srf

MOST_KELVIN = 0.5
POOR_INFLATION, POOR_WIDTH, WIDEST = 1.25, 600.0, 2400.0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realizations", type=int, default=2)
    options = parser.parse_args()
    from examples import atmosphere as air  # which spins the model up

    cases = [
        air.twin.simulate(jax.random.key(1), 20, i, view=air.view)
        for i in range(options.realizations)
    ]

    def report(name, filt):
        began, errors = time.process_time(), []
        for case in cases:
            mean = srf.run_filter(filt, case.ensemble, case.data, 0).mean
            truth = jax.vmap(air.get)(case.truth)
            errors.append([np.sqrt(np.mean((mean[x] - truth[x])[-1] ** 2)) for x in "Tu"])
        kelvin, wind = np.transpose(errors)
        print(
            f"{name}: {kelvin.mean():.2f} K (at worst {kelvin.max():.2f}), "
            f"{wind.mean():.2f} m/s, {(time.process_time() - began) / len(cases):.0f} CPU "
            f"s a run",
            flush=True,
        )
        return kelvin.max()

    worst = report("inflation 1.05, half-width 1500 km", air.filt)
    near = srf.Localization(
        air.grids, air.observe, POOR_WIDTH, max_half_width=WIDEST, vertical_half_width=1.5
    )
    poor = srf.EnsembleFilter(air.model, None, POOR_INFLATION, near, view=air.view)
    report(f"inflation {POOR_INFLATION}, half-width {POOR_WIDTH:.0f} km", poor)
    began = time.process_time()
    tuned = srf.tune(
        poor, air.twin, 20, jax.random.key(0),
        lambda f: (f.inflation, f.localization.half_width), seconds=600,
    )  # fmt: skip
    print(f"{tuned}\ntuning took {time.process_time() - began:.0f} CPU s", flush=True)
    report("tuned", tuned.filter)
    sys.exit(bool(worst >= MOST_KELVIN))


if __name__ == "__main__":
    main()
