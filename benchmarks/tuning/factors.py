"""A factor for each variable, when the model's forcing is wrong on ten of them."""

import jax
import numpy as np

import jaxsrf as srf
from jaxsrf._base.atomic import atomic_path

MEMBERS = 10
RING = np.arange(40)


def make_filter(inflation, observed=RING):
    model = srf.ODEModel(srf.models.lorenz96(np.where(RING < 10, 6.0, 8.0)), steps=1)
    localization = srf.Localization(RING, observed, 5.0, srf.Periodic(40))
    return srf.EnsembleFilter(model, inflation=inflation, localization=localization)


def main(output):
    twin, key, fresh = (
        srf.experiments.lorenz96(2000),
        jax.random.key(0),
        jax.random.key(1000),
    )
    tuned = srf.tune(
        make_filter(np.full(40, 1.1)), twin, MEMBERS, key, loss=srf.losses.innovation_nll
    )
    grid = srf.sweep(
        make_filter(1.1),
        twin,
        values=1 + np.geomspace(0.08, 0.3, 7),
        members=MEMBERS,
        realizations=4,
        key=key,
    )
    (single,) = grid.best().values
    filters = {
        f"one factor, {single:.3f}": make_filter(np.full(40, single)),
        "40 factors": tuned.filter,
    }
    studies = {
        name: srf.monte_carlo(filt, twin, MEMBERS, 8, fresh)
        for name, filt in filters.items()
    }
    one, many = (study.estimate().mean for study in studies.values())
    print(
        tuned,
        srf.compare(studies),
        f"40 factors are {1 - many / one:.1%} better.",
        sep="\n\n",
        flush=True,
    )
    plot(tuned.filter.inflation.factor, single, output / "factors.png")

    observe_half("1.1 everywhere", np.full(40, 1.1), key, fresh)
    observe_half("1 where unobserved", np.where(RING < 20, 1.1, 1.0), key, fresh)


def observe_half(name, start, key, fresh):
    half = srf.experiments.lorenz96(2000, observe=RING[:20])
    untuned = make_filter(start, RING[:20])
    tuned = srf.tune(untuned, half, MEMBERS, key)
    factors = tuned.values["inflation.factor"]
    print(f"\nWith variables 0 to 19 observed, from {name}:\n{tuned}")
    print(
        f"All finite: {np.isfinite(factors).all()}. Equal to their start: "
        f"{RING[factors == start].tolist()}."
    )
    for label, filt in ("start", untuned), ("tuned", tuned.filter):
        study = srf.monte_carlo(filt, half, MEMBERS, 32, fresh)
        print(
            f"{label}: {np.isfinite(study.rmse).sum()} of 32 fresh realizations are finite."
        )


def plot(factors, single, path):
    import matplotlib.pyplot as plt

    fig, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
    ax.axvspan(-0.5, 9.5, color="0.9", label="forcing 6 instead of 8")
    ax.plot(RING, factors, "o-", color="#0072B2", label="tuned from observations alone")
    ax.axhline(single, color="#D55E00", linestyle="--", label="best single factor")
    ax.set(
        xlabel="variable",
        ylabel="inflation factor",
        title="Tuned inflation shows where the model is wrong",
    )
    ax.legend()
    with atomic_path(path) as temporary:
        fig.savefig(temporary, dpi=100)
