"""The hybrid covariance beside its two pure forms, with 5 localized members on Lorenz-96.

Each form is tuned, half-width included, and then scored on the same fresh realizations.

    python -m benchmarks.hybrid
"""

import jax
import numpy as np

import jaxsrf as srf

MEMBERS, RING = 5, np.arange(40)


def compared(twin, model, key):
    B = twin.climatology(key)[1]
    forms = {
        "ensemble": (None, lambda f: ()),
        "static": (srf.Hybrid(B, 1.0, 0.02), lambda f: (f.hybrid.scale,)),
        "hybrid": (srf.Hybrid(B, 0.3, 0.02), lambda f: (f.hybrid.weight, f.hybrid.scale)),
    }
    studies = {}
    for name, (hybrid, own) in forms.items():
        near = srf.Localization(RING, RING, 4.0, srf.Periodic(40), max_half_width=np.inf)
        filt = srf.EnsembleFilter(model, None, 1.1, near, hybrid=hybrid)

        def where(f, own=own):
            return f.inflation, f.localization, *own(f)

        tuned = srf.tune(filt, twin, MEMBERS, key, where, srf.losses.rmse)
        print(name, {leaf: round(float(x), 4) for leaf, x in tuned.values.items()})
        studies[name] = srf.monte_carlo(tuned.filter, twin, MEMBERS, 32, key)
    return srf.compare(studies)


def main():
    jax.config.update("jax_enable_x64", True)
    twin = srf.experiments.lorenz96(500)
    for forcing in 8.0, 7.0:
        model = srf.ODEModel(srf.models.lorenz96(forcing), steps=1)
        print(f"\nThe filter's forcing is {forcing}, and the truth's 8.")
        print(compared(twin, model, jax.random.key(0)), flush=True)


if __name__ == "__main__":
    main()
