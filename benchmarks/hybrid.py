"""The hybrid covariance beside its two pure forms, with 5 localized members on Lorenz-96.

Each pure form gets the best of a grid, half-width included. The hybrid keeps the ensemble's
half-width, and `tune` sets the rest. All are then scored on the same fresh realizations.

    python -m benchmarks.hybrid
"""

import jax
import numpy as np

import jaxsrf as srf

MEMBERS, RING = 5, np.arange(40)


def compared(twin, model, key):
    B = twin.climatology(key)[1]

    def make(half_width, inflation, hybrid=None):
        near = srf.Localization(RING, RING, half_width, srf.Periodic(40), half_width)
        return srf.EnsembleFilter(model, None, inflation, near, hybrid=hybrid)

    def best(filt, pick, *values):
        return srf.sweep(
            filt, twin, where=lambda f: (f.localization, pick(f)), values=values,
            members=MEMBERS, realizations=4, key=jax.random.fold_in(key, 1),
        ).best().values  # fmt: skip

    def static(half_width, scale):
        return make(half_width, 1.0, srf.Hybrid(B, 1.0, scale))

    widths, factors = [2, 3, 4, 5, 7], 1 + np.geomspace(0.02, 0.4, 12)
    width, factor = best(make(7.0, 1.1), lambda f: f.inflation, widths, factors)
    scales = np.geomspace(0.01, 0.04, 5)
    fixed = best(static(7.0, 0.02), lambda f: f.hybrid.scale, [1, 2, 4, 7], scales)
    start = make(width, factor, srf.Hybrid(B, 0.2, 0.02))
    tuned = srf.tune(start, twin, MEMBERS, key, loss=srf.losses.rmse, realizations=4)
    print(f"Ensemble: half-width {width:g}, inflation {factor:.3f}")
    print("Static: half-width {:g}, scale {:.3f}".format(*fixed), tuned, sep="\n")
    filters = {
        "ensemble": make(width, factor),
        "static": static(*fixed),
        "hybrid": tuned.filter,
    }
    return srf.compare(
        {name: srf.monte_carlo(f, twin, MEMBERS, 32, key) for name, f in filters.items()}
    )


def main():
    jax.config.update("jax_enable_x64", True)
    twin = srf.experiments.lorenz96(500)
    for forcing in 8.0, 7.0:
        model = srf.ODEModel(srf.models.lorenz96(forcing), steps=1)
        print(f"\nThe filter's forcing is {forcing}, and the truth's 8.")
        print(compared(twin, model, jax.random.key(0)), flush=True)


if __name__ == "__main__":
    main()
