"""`calibrate` beside MCMC on the lynx and hare, and beside a peer on 10⁵ parameters.

Run as `python -m benchmarks.calibration`. The peer is `iterative_ensemble_smoother`. Each
large fit has a fresh process, whose peak memory is read as Linux reports it.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

NAMES = "hare", "lynx", "alpha", "beta", "gamma", "delta"
CENTRE, RECORD = np.log([30, 4, 1, 0.05, 1, 0.05]), srf.experiments.lynx_hare().data
PELTS = np.ravel(RECORD.values)
MEMBERS, PARAMETERS, COUNT, ROUNDS = 100, 10**5, 1000, 4


def pelts(x):
    model = srf.ODEModel(srf.models.lotka_volterra(), steps=10)
    constants = dict(zip(NAMES[2:], x[2:], strict=True))

    def year(state, _):
        return model(srf.Augmented(state, constants), 0.0, 1.0).state, state

    return jax.lax.scan(year, x[:2], length=21)[1].ravel()


def by_mcmc(chains=32, steps=6000):
    """Random-walk Metropolis from the published constants, and the worst R-hat."""

    @jax.jit
    @jax.vmap
    def log_density(z):
        misses = jnp.log(pelts(jnp.exp(z)) / PELTS) / 0.25
        return -(jnp.sum(misses**2) + jnp.sum(((z - CENTRE) / 0.5) ** 2)) / 2

    rng, root = np.random.default_rng(0), 0.03 * np.eye(6)
    z = np.log([34, 6, 0.547, 0.0277, 0.8, 0.0241]) + 0.1 * rng.normal(size=(chains, 6))
    for length in (500, 500, 500, steps):  # all but the last only shape the proposal
        here, kept = np.asarray(log_density(z)), []
        for _ in range(length):
            there = np.asarray(log_density(new := z + rng.normal(size=z.shape) @ root.T))
            moves = np.log(rng.random(chains)) < there - here
            z, here = np.where(moves[:, None], new, z), np.where(moves, there, here)
            kept.append(z)
        root = np.linalg.cholesky(np.cov(np.vstack(kept[length // 2 :]).T)) * 2.38 / 6**0.5
    kept = np.array(kept)
    return np.exp(np.vstack(kept)), np.sqrt(kept.var((0, 1)) / kept.var(0).mean(0)).max()


def lynx_hare_fit(members, seed, **options):
    prior = np.exp(CENTRE + 0.5 * np.random.default_rng(seed).normal(size=(members, 6)))
    return srf.calibrate(
        pelts, prior, PELTS, 0.25**2, jax.random.key(seed),
        bounds=srf.Positive(), log_scale=True, names=NAMES, **options,
    )  # fmt: skip


def lynx_hare(seeds=20):
    chain, r_hat = by_mcmc()
    mean, spread = chain.mean(0)[2:], chain.std(0)[2:]
    print(f"MCMC: means {mean.round(5)}, deviations {spread.round(5)}, R-hat {r_hat:.3f}")
    methods = {"ESMDA": {}, "IES": {"scheme": srf.IES()}}
    methods["ESMDA, regress=False"] = {"scheme": srf.ESMDA(regress=False)}
    for name, options in methods.items():
        for members in (100, 1000):
            fits = [lynx_hare_fit(members, seed, **options) for seed in range(seeds)]
            samples = [fit.samples()[:, 2:] for fit in fits]
            gap = np.array([abs(x.mean(0) - mean) / spread for x in samples]).max(1)
            ratio = np.exp(abs(np.log([x.std(0, ddof=1) / spread for x in samples]))).max(1)
            met = (gap < 1) & (ratio < 1.5)
            warned = sum(
                any("failed" not in x for x in fits[i].doubts) for i in np.flatnonzero(~met)
            )
            print(
                f"{name}, {members} members: {met.sum()} of {seeds} priors agree, and "
                f"{warned} of the rest warn. Medians: worst mean {np.median(gap):.2f} "
                f"deviations off, worst spread by a factor of {np.median(ratio):.2f}, "
                f"{np.median([x.rounds for x in fits]):.0f} rounds.",
                flush=True,
            )


def large_problem(length):
    """Each observation sums three parameters. The prior is smooth over `length`."""
    from scipy.ndimage import gaussian_filter1d

    rng = np.random.default_rng(0)
    draws = rng.normal(size=(MEMBERS + 1, PARAMETERS))
    if length:
        draws = gaussian_filter1d(draws, length, mode="wrap")
        draws /= draws.std()
    seen = rng.integers(PARAMETERS, size=(COUNT, 3))
    return draws[1:], draws[0], seen, draws[0][seen].sum(1) + 0.3 * rng.normal(size=COUNT)


def ours(prior, seen, obs, localization):
    fit = srf.calibrate(
        lambda x: x[seen].sum(1),
        prior,
        obs,
        0.09,
        iterations=ROUNDS,
        localization=localization,
    )
    return np.asarray(fit.ensemble)


def peer(prior, seen, obs, kind, updated):
    from iterative_ensemble_smoother import esmda_adaptive

    smoother = getattr(esmda_adaptive, kind)(np.full(COUNT, 0.09), obs, ROUNDS, seed=0)
    X = prior.T.copy()
    for _ in range(ROUNDS):
        smoother.prepare_assimilation(Y=X[seen].sum(1))
        for start in range(0, len(updated), 10**4):
            rows = updated[start : start + 10**4]
            X[rows] = smoother.assimilate_batch(X=X[rows], overwrite=True)
    return X.T


FITS = {
    "prior": lambda prior, *_: prior,
    "unlocalized": lambda *x: ours(*x, None),
    "CorrelationLocalization": lambda *x: ours(*x, srf.CorrelationLocalization()),
    "AdaptiveESMDA": lambda *x: peer(*x, "AdaptiveESMDA", np.arange(PARAMETERS)),
    # This one is too slow for all the parameters. Those that are seen don't need the rest.
    "Tapered, only where seen": lambda *x: peer(
        *x, "TaperedAdaptiveESMDA", np.unique(x[1])
    ),
}


def measure(name, length):
    prior, truth, seen, obs = large_problem(length)
    began = time.perf_counter()
    misses = FITS[name](prior, seen, obs).mean(0) - truth
    return {
        "seconds": time.perf_counter() - began,
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "RMSE": np.sqrt(np.mean(misses**2)),
        "RMSE where seen": np.sqrt(np.mean(misses[seen] ** 2)),
    }


def large():
    for length in (0, 10):
        print(f"A prior that is smooth over {length} parameters; times include compiling")
        for name in FITS:
            command = [sys.executable, "-m", __spec__.name, "--measure", name, str(length)]
            found = json.loads(subprocess.check_output(command))
            print(
                f"  {name:24}",
                *(f"{k} {x:.3f}" for k, x in found.items()),
                sep="  ",
                flush=True,
            )


def main():
    cases = {"lynx-hare": lynx_hare, "large": large}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", srf.FilterWarning)
    if options.measure:
        print(json.dumps(measure(options.measure[0], int(options.measure[1]))))
    for name in () if options.measure else options.cases:
        cases[name]()


if __name__ == "__main__":
    main()
