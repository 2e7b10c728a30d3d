"""The rows about one run over a record. Times are per cycle."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

from .timing import agreement, cost, race


def dense(repeats):
    """The gap is for a diagonal covariance, which takes the same path as any other."""
    size, cycles = 2000, 300
    twin = srf.experiments.lorenz96(cycles, size=size)
    filt, rng = srf.EnsembleFilter(twin.model), np.random.default_rng(0)
    ensemble, values = 0.01 * rng.normal(size=(40, size)), rng.normal(size=(cycles, size))

    def run(R):
        data = srf.Observations(twin.times, values, jnp.asarray(R))
        return lambda: srf.run_filter(filt, ensemble, data).mean[10], cycles

    variances = np.full(size, 400.0)
    answers, times = race(
        {"ours": run(np.diag(variances)), "variances": run(variances)}, repeats
    )
    gap = agreement(*answers.values(), 1e-10)
    yield cost("a constant dense R, p = 2,000", times, "ours", "variances", 5, 2, gap)


def burst(repeats):
    """The answers are compared before the burst. Innovations are as wide as the burst."""
    twin, rng = srf.experiments.lorenz96(1000), np.random.default_rng(0)
    filt, ensemble = srf.EnsembleFilter(twin.model), 3 * rng.normal(size=(24, 40))
    times = np.append(np.repeat(twin.times, 16), np.full(2000, twin.times[500]))
    table = times, rng.integers(0, 40, len(times)), rng.normal(size=len(times))

    def run(rows):
        data = srf.Observations.from_long_form(*(x[:rows] for x in table), 9.0)
        save = srf.Save(innovations=False)
        return lambda: srf.run_filter(filt, ensemble, data, save=save).mean[20], 1000

    answers, times = race({"ours": run(None), "no burst": run(16_000)}, repeats)
    gap = agreement(*answers.values(), 1e-10)
    work = "1,000 times of 16 observations, and a burst of 2,000"
    yield cost(work, times, "ours", "no burst", None, None, gap)


def many_members(repeats):
    """The gap is between the last means. `FiniteSize` inflates a little."""
    twin, rng = srf.experiments.lorenz96(100, size=5), np.random.default_rng(0)
    ensemble = rng.normal(size=(5000, 5))
    data = twin.simulate(jax.random.key(0), 2).data

    def run(transform, drive=srf.run_filter):
        filt = srf.EnsembleFilter(twin.model, transform)
        return lambda: drive(filt, ensemble, data).mean[-1], len(data.times)

    others = {
        "whole-record smoother": run(srf.ETKF(), srf.run_smoother),
        "Serial": run(srf.Serial()),
        "FiniteSize": run(srf.FiniteSize()),
    }
    answers, times = race(others | {"the ETKF filter": run(srf.ETKF())}, repeats)
    for name in others:
        gap = agreement(answers[name], answers["the ETKF filter"], 0.2)
        work = f"{name}, 5,000 members, 5 observations"
        yield cost(work, times, name, "the ETKF filter", 5, 2, gap)
