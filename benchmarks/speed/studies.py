"""The rows about whole studies. Times are per realization and cycle."""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

from . import peers, plain
from .timing import agreement, cost, race, speedup

CYCLES = 300  # few enough that rounding has not yet grown, so answers can be compared
REALIZATIONS = 128
DAPPER = "DAPPER, errors only"
GIVEN = "plain JAX, given the truth and our RK4"


def _study(filt, twin, members, realizations=REALIZATIONS):
    def run():
        key = jax.random.key(0)
        return srf.monte_carlo(filt, twin, members, realizations, key).rmse

    return run, realizations * len(twin.times)


def _plain(twin, draws, R, inflation, **model):
    def run():
        return plain.study(*draws, R, inflation, burn_in=twin.burn_in, **model)

    return run, len(draws[0]) * len(twin.times)


def etkf(members, repeats):
    twin = srf.experiments.lorenz96(CYCLES)
    filt = srf.EnsembleFilter(twin.model, srf.ETKF(), inflation=1.02)
    draws = plain.simulations(twin, members, REALIZATIONS, jax.random.key(0))
    single = srf.experiments.lorenz96(CYCLES, dtype=jnp.float32)
    contenders = {
        "ours": _study(filt, twin, members),
        GIVEN: _plain(twin, draws, 1.0, 1.02, field=plain.lorenz96, interval=0.05, steps=1),
        "float32": _study(filt, single, members),
    }
    if importlib.util.find_spec("dapper"):
        first = [draw[0] for draw in draws]
        contenders[DAPPER] = peers.dapper_run(*first, 1.02, twin.burn_in), CYCLES
    answers, times = race(contenders, repeats)

    def gap(ours, peer):
        return agreement(answers[ours][: np.size(answers[peer])], answers[peer], 1e-8)

    work = f"ETKF study, {members} members"
    yield speedup(work, times, "ours", GIVEN, None, None, gap("ours", GIVEN))
    if DAPPER in times:
        yield speedup(work, times, "ours", DAPPER, None, None, gap("ours", DAPPER))
    times["float64"] = times["ours"]
    medians = agreement(np.median(answers["float32"]), np.median(answers["ours"]), 0.01)
    yield speedup(f"{work}, float32", times, "float32", "float64", None, None, medians)


def whole(members, repeats):
    """Each side simulates its own truths, so the errors agree only in distribution."""
    twin, keys = srf.experiments.lorenz96(600), jax.random.split(jax.random.key(0), 64)
    ours, units = _study(srf.EnsembleFilter(twin.model, inflation=1.02), twin, members, 64)
    sizes = {"members": members, "cycles": 600, "burn_in": twin.burn_in}
    contenders = {
        "ours": (ours, units),
        "plain JAX": (lambda: plain.whole_study(keys, 1.02, **sizes)[:, 0], units),
    }
    answers, times = race(contenders, repeats)
    gap = agreement(*map(np.median, answers.values()), 0.01)
    yield speedup(f"ETKF study, {members} members", times, "ours", "plain JAX", 6, 10, gap)


def stochastic(members, repeats):
    if not importlib.util.find_spec("cuthbert"):
        return
    twin, key = srf.experiments.lorenz96(CYCLES), jax.random.key(0)
    inflation = 1.06 if members >= 40 else 1.15
    filt = srf.EnsembleFilter(twin.model, srf.Stochastic(), inflation=inflation)
    ensembles, _, truths = plain.simulations(twin, members, REALIZATIONS, key)
    # Its truths start at the first observation, so its members must too.
    ensembles = jax.vmap(jax.vmap(lambda x: twin.model(x, 0.0, 0.05)))(ensembles)
    theirs = peers.cuthbert_study(members, inflation, CYCLES, twin.burn_in)
    keys, starts = jax.random.split(key, len(truths)), truths[:, 0]
    contenders = {
        "ours": _study(filt, twin, members),
        "cuthbert": (lambda: theirs(keys, ensembles, starts), len(keys) * CYCLES),
    }
    answers, times = race(contenders, repeats)
    # Each draws noise of its own, so the errors agree only in distribution.
    gap = agreement(np.median(answers["ours"]), np.median(answers["cuthbert"][:, 0]), 0.02)
    yield speedup(
        f"Stochastic study, {members} members", times, "ours", "cuthbert", 3, 5, gap
    )


def spring(repeats):
    model = srf.ODEModel(srf.models.swinging_spring(), steps=10)
    deviations = np.array([0.1, 0.3, 7e-4, 5e-3])

    def initial(key):
        return jnp.array([1, 0, 0.995403, 0]) + deviations * jax.random.normal(key, (4,))

    twin = srf.Twin(model, initial, 0.1 * np.arange(1, 61), deviations**2, t0=0.0)
    draws = plain.simulations(twin, 50, REALIZATIONS, jax.random.key(0))
    contenders = {
        "ours": _study(srf.EnsembleFilter(model), twin, 50),
        "plain JAX": _plain(
            twin, draws, deviations**2, 1.0, field=plain.spring, interval=0.1, steps=10
        ),
    }
    answers, times = race(contenders, repeats)
    gap = agreement(answers["ours"], answers["plain JAX"], 1e-8)
    yield speedup(
        "swinging spring study, 50 members", times, "ours", "plain JAX", None, None, gap
    )


def gradients(repeats):
    twin, realizations = srf.experiments.lorenz96(200), 32

    def error(inflation):
        filt = srf.EnsembleFilter(twin.model, inflation=inflation)
        return _study(filt, twin, 24, realizations)[0]().mean()

    value, forward, reverse = (
        jax.jit(f) for f in (error, jax.jacfwd(error), jax.grad(error))
    )
    one, many, units = jnp.asarray(1.02), jnp.full(40, 1.02), realizations * len(twin.times)
    contenders = {
        "the forward run": (lambda: value(one), units),
        "forward": (lambda: forward(one), units),
        "reverse": (lambda: reverse(many), units),
    }
    answers, times = race(contenders, repeats)
    difference = (value(one + 1e-6) - value(one - 1e-6)) / 2e-6
    gap = agreement(answers["forward"], difference, 1e-5)
    yield cost(
        "gradient in inflation, 24 members",
        times,
        "forward",
        "the forward run",
        None,
        None,
        gap,
    )
    gap = agreement(answers["reverse"].sum(), answers["forward"], 1e-8)
    yield cost(
        "reverse gradient in 40 factors", times, "reverse", "the forward run", 6, 4, gap
    )


def local_error(inflation, realizations=32, cycles=200, transform=None):
    """The mean error of a local study of Lorenz-96 with 10 members."""
    twin, ring = srf.experiments.lorenz96(cycles), np.arange(40)
    near = srf.Localization(ring, ring, 5.5, srf.Periodic(40))
    filt = srf.EnsembleFilter(twin.model, transform, inflation, near)
    return _study(filt, twin, 10, realizations)[0]().mean()


def local_derivatives(repeats):
    """Of the local study, and of the likelihood of one run of the same filter."""
    twin, ring = srf.experiments.lorenz96(200), np.arange(40)
    _, data, ensemble, _ = twin.simulate(jax.random.key(0), 10)
    near = srf.Localization(ring, ring, 5.5, srf.Periodic(40))

    def likelihood(inflation):
        filt = srf.EnsembleFilter(twin.model, None, inflation, near)
        run = srf.run_filter(filt, ensemble, data, t0=0.0)
        return run.innovations.marginal_log_likelihood.mean()

    for work, score, units in ("study", local_error, 6400), ("run", likelihood, 200):
        modes = {"the run": score, "tangent": jax.jacfwd(score), "reverse": jax.grad(score)}
        modes = {name: jax.jit(function) for name, function in modes.items()}
        answers, times = race(
            {name: (functools.partial(f, 1.04), units) for name, f in modes.items()},
            repeats,
        )
        difference = (modes["the run"](1.04 + 1e-6) - modes["the run"](1.04 - 1e-6)) / 2e-6
        for mode, name, targets in (
            ("tangent", "forward tangent", (3, 2)),
            ("reverse", "reverse gradient", (5, 3)),
        ):
            gap = agreement(answers[mode] / difference, 1, 1e-5)
            title = f"{name} of a local {work}, 10 members"
            yield cost(title, times, mode, "the run", *targets, gap)


def one_more(repeats):
    """Times are per study."""
    twin = srf.experiments.lorenz96(CYCLES)
    filt = srf.EnsembleFilter(twin.model, inflation=1.02)
    answers, times = race(
        {str(n): (_study(filt, twin, 24, n)[0], 1) for n in (65, 64)}, repeats
    )
    gap = agreement(answers["65"][:64], answers["64"], 0)
    yield cost("65 realizations", times, "65", "64", 1.3, 1.1, gap)
