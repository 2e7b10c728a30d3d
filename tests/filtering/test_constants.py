import diffrax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from benchmarks import nonlinear
from tests.support.kalman import moments


@pytest.mark.slow
def test_lorenz96s_forcing_is_recovered():
    mean, _ = nonlinear.estimate_forcing(realizations=3)
    assert_allclose(mean, 8, rtol=0, atol=0.1)


def test_a_bias_is_estimated_as_by_linear_regression():
    rng = np.random.default_rng(0)
    members, times = rng.normal(size=(5, 2)), np.arange(1.0, 7.0)
    values = 0.7 * times + rng.normal(size=6)
    term = srf.models.with_bias(diffrax.ODETerm(lambda t, y, args: 0 * y + args["known"]))
    filt = srf.EnsembleFilter(srf.ODEModel(term, steps=1, args={"known": 0.2}))
    start = srf.Augmented(members[:, :1], {"bias": members[:, 1]})
    run = srf.run_filter(filt, start, srf.Observations(times, values[:, None], 1.0), 0.0)

    (mean, P), H = moments(members), np.stack([np.ones(6), times], axis=1)
    posterior = np.linalg.inv(np.linalg.inv(P) + H.T @ H)
    fit = posterior @ (np.linalg.solve(P, mean) + H.T @ (values - 0.2 * times))
    assert_allclose(run.mean.constants["bias"][-1], fit[1])
    assert_allclose(run.spread.constants["bias"][-1] ** 2, posterior[1, 1])


@pytest.mark.parametrize(
    ("inflation", "factor"), [(2.0, 1.0), (srf.Augmented(2.0, {"rate": 3.0}), 3.0)]
)
def test_constants_are_inflated_only_on_request(inflation, factor):
    rng = np.random.default_rng(0)
    ensemble = srf.Augmented(rng.normal(size=(5, 1)), {"rate": rng.normal(size=5)})
    filt = srf.EnsembleFilter(None, inflation=inflation)
    state, info = filt.assimilate(filt.init(ensemble, 0.0), 0.0, 1.0)
    assert_allclose(np.std(state.ensemble.state, ddof=1), 2 * info.spread.state)
    spread = np.std(state.ensemble.constants["rate"], ddof=1)
    assert_allclose(spread, factor * info.spread.constants["rate"])


def test_model_noise_leaves_constants_alone(key):
    ensemble = srf.Augmented(np.zeros((5, 1)), {"rate": np.arange(5.0)})
    filt = srf.EnsembleFilter(lambda member, *_: member, model_noise=1.0)
    moved = filt.forecast(filt.init(ensemble, 0.0, key), 1.0).ensemble
    assert_allclose(moved.constants["rate"], np.arange(5.0), rtol=0, atol=0)
    assert np.all(moved.state != 0)
