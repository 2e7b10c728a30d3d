import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxsrf as srf
from tests.support.kalman import moments
from tests.support.linear import Spiral, linear_problem, stay

ENSEMBLE, _ = linear_problem()
FILTER = srf.EnsembleFilter(Spiral(), inflation=2.0)
TIMES = np.array([1.0, 1.5, 4.0])
LEVELS = np.array([0.05, 0.5, 0.95])


def test_a_forecast_carries_the_members_without_inflating_them():
    ahead = srf.forecast(FILTER, FILTER.init(ENSEMBLE, 1.0), TIMES, [2, 0])
    members = np.stack([ENSEMBLE @ Spiral().matrix(t - 1).T for t in TIMES])
    quantiles = np.quantile(members, LEVELS, axis=1).swapaxes(0, 1)
    assert_allclose(ahead.mean, members.mean(axis=1))
    assert_allclose(ahead.spread, members.std(axis=1, ddof=1))
    assert_allclose(ahead.quantiles, quantiles)
    assert_allclose(ahead.obs_quantiles, quantiles[..., [2, 0]])
    assert_allclose(ahead.ensemble, members[-1])
    assert ahead.status.ok


def test_a_forecast_adds_model_noise_with_the_key_it_is_given():
    filt = srf.EnsembleFilter(stay, model_noise=0.5)
    state = filt.init(np.zeros((5000, 1)), 0.0)
    ahead = srf.forecast(filt, state, TIMES, key=jax.random.key(1), quantiles=[0.9])
    assert_allclose(ahead.spread[:, 0] ** 2, 0.5 * TIMES, rtol=0.06)
    assert_allclose(
        ahead.quantiles[:, 0, 0], norm.ppf(0.9) * (0.5 * TIMES) ** 0.5, rtol=0.06
    )


def test_quantiles_with_errors_are_those_of_the_members_mixture():
    members, R = np.exp(ENSEMBLE), np.array([0.04, 3.0])
    filt = srf.EnsembleFilter(stay, R_scale=2.0)
    observe = srf.LogScale([0, 1], where=[True, False])

    @jax.jit
    def quantiles(R):
        ahead = srf.forecast(filt, filt.init(members, 0.0), [1.0], observe, R)
        return ahead.obs_quantiles[0]

    with_slope = jax.jit(lambda R: jax.jvp(quantiles, (R,), (R,)))
    found, slope = with_slope(R)
    on_scale = np.stack([np.log(found[:, 0]), found[:, 1]], axis=1)
    centres = np.stack([ENSEMBLE[:, 0], members[:, 1]], axis=1)
    chances = norm.cdf(on_scale, centres[:, None], np.sqrt(2 * R)).mean(axis=0)
    assert_allclose(chances, np.tile(LEVELS[:, None], 2), atol=1e-9)
    difference = with_slope(R * 1.001)[0] - with_slope(R * 0.999)[0]
    assert_allclose(slope, difference / 0.002, rtol=1e-4)


def test_a_state_of_several_leaves_needs_no_operator():
    filt = srf.EnsembleFilter(stay)
    state = filt.init({"a": ENSEMBLE[:, 0], "b": ENSEMBLE[:, 1:]}, 0.0)
    ahead = srf.forecast(filt, state, TIMES)
    assert_allclose(ahead.mean["b"][-1], moments(ENSEMBLE)[0][1:])
    assert ahead.quantiles["a"].shape == (3, 3)
    assert ahead.obs_quantiles is None


def test_bad_arguments_are_named():
    state = FILTER.init(ENSEMBLE, 1.0)
    with pytest.raises(ValueError, match=r"Row 0 of times .* comes before"):
        srf.forecast(FILTER, state, [0.5, 2.0])
    with pytest.raises(ValueError, match="quantiles must lie between 0 and 1"):
        srf.forecast(FILTER, state, TIMES, quantiles=(5, 95))
    with pytest.raises(ValueError, match="R_scale has 2 entries, but there are 1"):
        srf.forecast(srf.EnsembleFilter(Spiral(), R_scale=[1, 2]), state, TIMES, [0], 1.0)


def test_a_forecast_prints_as_a_table_of_means_and_spreads():
    ahead = srf.forecast(FILTER, FILTER.init(ENSEMBLE, 1.0), TIMES, [2, 0])
    title, header, _, first, *rest = str(ahead).splitlines()
    assert title == "Forecast from t = 1 to 4"
    assert header.split()[:3] == ["time", "state[0]", "spread"]
    expected = np.c_[ENSEMBLE.mean(axis=0), ENSEMBLE.std(axis=0, ddof=1)].ravel()
    assert_allclose(np.array(first.split()[1:], float), expected, rtol=1e-3)
    assert len(rest) == 3
    assert "batched" in str(jax.tree.map(lambda x: x[None], ahead))
