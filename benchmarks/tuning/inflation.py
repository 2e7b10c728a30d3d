"""Inflation on Lorenz-96, from four starts and five keys, against a fine grid."""

import jax
import numpy as np

import jaxsrf as srf

STARTS = 1.0, 1.02, 1.10, 1.30
KEYS = 5


def judge(transform, members, grid):
    twin, fresh = srf.experiments.lorenz96(2000), jax.random.key(1000)
    factors = [
        float(
            srf.tune(
                srf.EnsembleFilter(twin.model, transform, start),
                twin,
                members,
                jax.random.key(seed),
            ).filter.inflation.factor
        )
        for start in STARTS
        for seed in range(KEYS)
    ]
    filt = srf.EnsembleFilter(twin.model, transform)

    def score(values, realizations):
        return srf.sweep(
            filt, twin, values=values, members=members, realizations=realizations, key=fresh
        )

    # Error rises and divergence falls with the factor, so the two ends bound all the rest.
    ends, fine = score([min(factors), max(factors)], 128), score(grid, 16)
    (winner,) = fine.best(max_diverged=0.1).values
    best = score([winner], 128).cells[0].study
    print(f"{transform!r}, {members} members".replace("\n", ""))
    print(f"  tuned: {np.round(factors, 4).tolist()}")
    print(
        f"  grid: {winner:g}, error {best.estimate().mean:.4f}, "
        f"{best.diverged.mean():.1%} diverge"
    )
    # A tuned factor may beat the grid's winner, and then it is the one to beat.
    least = min(s.estimate().mean for s in [best, *(point.study for point in ends.cells)])
    for cell in ends.cells:
        (factor,), study = cell.values, cell.study
        error = study.estimate().mean
        excess = error / least - 1
        print(
            f"  at {factor:.4f}: error {error:.4f} ({excess:+.1%}), "
            f"{study.diverged.mean():.1%} diverge",
            flush=True,
        )


def etkf(output):
    judge(srf.ETKF(), 24, 1 + np.arange(2, 11) * 0.0025)


def other_filters(output):
    judge(srf.Stochastic(), 40, 1.03 + np.arange(8) * 0.005)
    judge(srf.DEnKF(), 40, 1 + np.arange(8) * 0.0025)
    judge(srf.Rotated(srf.ETKF()), 40, 1 + np.arange(2, 10) * 0.0025)
