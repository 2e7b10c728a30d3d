"""A released key keeps its draws. Run this module to record new cases; old ones stay."""

import json
from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf import experiments
from tests.support.walks import draw, stay, walk, wander

pytestmark = pytest.mark.slow

RECORD = Path(__file__).with_name("seeded_results.json")
MEMBERS = np.sin(np.arange(24.0) ** 2).reshape(8, 3)
COVARIANCE = np.array([[0.5, 0.2, 0], [0.2, 0.4, 0.1], [0, 0.1, 0.3]])
DATA = srf.Observations([1, 2, 3.5], [[0.5, 1], [np.nan, 0.2], [1, -1]], 0.5, [0, 2])


def analysis(transform, members=MEMBERS, **options):
    return lambda key: srf.analysis(
        members, [0.5, 1], 0.5, transform, observe=[0, 2], key=key, **options
    )


def run(model=stay, *, driver=srf.run_filter, options=None, **parts):
    def results(key):
        filt = srf.EnsembleFilter(model, **parts)
        found = driver(filt, MEMBERS, DATA, t0=0, key=key, **(options or {}))
        return found.mean, found.ensemble

    return results


def simulation(twin):
    def results(key):
        truth, data, ensemble, filter_key = twin().simulate(key, 2, realization=3)
        parts = truth[-1], data.values[-1], ensemble[-1]
        return [part.ravel()[:6] for part in parts], jax.random.uniform(filter_key)

    return results


def sde(diffusion, **options):
    decay = diffrax.ODETerm(lambda t, y, args: -y)
    return srf.SDEModel(decay, diffusion, steps=3, **options)


def noisy_filter():
    return srf.EnsembleFilter(stay, srf.Stochastic(), model_noise=0.25)


def forecast(key):
    filt = srf.EnsembleFilter(wander, model_noise=0.1)
    state = filt.init(MEMBERS, 0, key)
    ahead = srf.forecast(filt, state, [1, 2], R=0.5)
    rekeyed = srf.forecast(filt, state, [1, 2], key=jax.random.fold_in(key, 1))
    twice = filt.forecast(filt.forecast(state, 1), 2)
    return ahead.ensemble, ahead.obs_quantiles, rekeyed.ensemble, twice.ensemble


def twin_study(key):
    study = srf.monte_carlo(noisy_filter(), walk(3, burn_in=0), 4, 3, key, first=5)
    return study.rmse, study.spread


def record_study(key):
    data = srf.Observations(DATA.times, DATA.values, 0.5)
    return srf.monte_carlo(noisy_filter(), srf.Record(data, draw), 4, 3, key).statistics


def sweep(key):
    grid = {"values": [1.0, 1.2], "members": 4, "realizations": 2}
    return srf.sweep(noisy_filter(), walk(3, burn_in=0), key=key, **grid).rmse


def three_variables(**options):
    def initial(key):
        return 5 + jax.random.normal(key, (3,))

    return srf.Twin(wander, initial, [1.0, 2], t0=0, **options)


LOCAL = {"localization": srf.Localization(np.arange(3), [0, 2], 1.0)}
CASES = {
    "stochastic": analysis(srf.Stochastic()),
    "cross-validated": analysis(srf.CrossValidated()),
    "stochastic, float32": analysis(srf.Stochastic(), MEMBERS.astype(np.float32)),
    "stochastic, uncentred": analysis(srf.Stochastic(centred=False)),
    "stochastic, orthogonal": analysis(srf.Stochastic(orthogonal=True)),
    "stochastic, sampled R": analysis(srf.Stochastic(sample_R=True)),
    "stochastic, localized": analysis(srf.Stochastic(), **LOCAL),
    "one-sided": analysis(srf.OneSidedETKF()),
    "one-sided, SVD": analysis(srf.OneSidedETKF(svd=True)),
    "rotated": analysis(srf.Rotated(srf.ETKF())),
    "rotated freely": analysis(srf.Rotated(srf.ETKF(), False)),
    "rotated stochastic": analysis(srf.Rotated(srf.Stochastic())),
    "rotated, localized": analysis(srf.Rotated(srf.Serial()), **LOCAL),
    "a random model and transform": run(wander, transform=srf.Rotated(srf.Stochastic())),
    "model noise": run(model_noise=0.1),
    "model noise, correlated": run(model_noise=COVARIANCE),
    "additive inflation": run(
        inflation=(srf.Additive(0.1, prior=True), srf.Additive(COVARIANCE))
    ),
    "SDE": run(sde(lambda t, y, args: 0.3)),
    "SDE, shared noise": run(sde(lambda t, y, args: y[:, None] * np.ones(2), noise_size=2)),
    "smoother": run(driver=srf.run_smoother, transform=srf.Stochastic(), model_noise=0.1),
    "windows": run(
        wander, transform=srf.Stochastic(), options={"analysis_times": [2, 3.5]}
    ),
    "forecast": forecast,
    "study of a twin": twin_study,
    "study of a record": record_study,
    "sweep": sweep,
    "twin, correlated errors": simulation(lambda: three_variables(R=COVARIANCE)),
    "twin, log scale": simulation(lambda: three_variables(R=0.1, observe=srf.LogScale())),
    "Lorenz-63": simulation(lambda: experiments.lorenz63(2)),
    "Lorenz-96": simulation(lambda: experiments.lorenz96(2)),
    "Lorenz-96, float32": simulation(lambda: experiments.lorenz96(2, dtype=np.float32)),
    # Its spin-up is long enough for chaos to magnify rounding, so this is the draw before.
    "two-scale Lorenz-96": lambda key: experiments.two_scale_lorenz96().initial.start(key)[
        :9
    ],
    "Kuramoto-Sivashinsky": simulation(lambda: experiments.kuramoto_sivashinsky(1)),
    "linear advection": simulation(lambda: experiments.linear_advection(2)),
    "barotropic flow": simulation(lambda: experiments.barotropic_flow(1, size=16)),
    "swinging spring": simulation(lambda: experiments.swinging_spring(perfect=False)),
    "lynx and hare": lambda key: experiments.lynx_hare().initial(key),
}


def numbers(name):
    leaves = jax.tree.leaves(CASES[name](jax.random.key(2024)))
    return np.concatenate([np.ravel(leaf) for leaf in leaves])


@pytest.mark.parametrize("name", CASES)
def test_a_key_gives_the_recorded_results(name):
    expected = json.loads(RECORD.read_text())[name]
    # Draws have the digits of float32, and the last depends on the compiler.
    np.testing.assert_allclose(
        numbers(name), expected, rtol=2e-5, atol=2e-5, equal_nan=False
    )


def test_every_recorded_case_is_still_run():
    assert set(json.loads(RECORD.read_text())) == set(CASES)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    recorded = json.loads(RECORD.read_text())
    for name in CASES:
        if name not in recorded:
            recorded[name] = [float(f"{x:.8g}") for x in numbers(name)]
    lines = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in recorded.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
