import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.kalman import assert_moments, kalman_update
from tests.support.linear import Spiral, exact, linear_problem

ENSEMBLE, DATA = linear_problem()
ROWS = DATA.times, DATA.values, DATA.R.values, DATA.observe.values
FILTER = srf.EnsembleFilter(Spiral())


def test_scanning_step_by_hand_gives_the_kalman_filter():
    filt = srf.EnsembleFilter(Spiral(), quality_control=srf.Reject(threshold=100))

    def step(state, row):
        state, info = filt.step(state, *row)
        return state, (info.mean, info.log_likelihood)

    start = filt.init(ENSEMBLE, DATA.times[0], observations=2)
    _, (means, terms) = jax.lax.scan(step, start, ROWS)
    reference = exact(ENSEMBLE, DATA)
    assert_allclose(means, reference.filtered_state.T, atol=1e-10)
    assert_allclose(terms, reference.llf_obs, atol=1e-10)


def test_forecast_then_assimilate_gives_the_kalman_filter():
    state = FILTER.init(ENSEMBLE, DATA.times[0])
    for t, *observations in zip(*ROWS, strict=True):
        state, _ = FILTER.assimilate(FILTER.forecast(state, t), *observations)
    reference = exact(ENSEMBLE, DATA)
    assert_moments(
        state.ensemble,
        reference.filtered_state[:, -1],
        reference.filtered_state_cov[..., -1],
    )


def test_an_external_program_supplies_forecasts_and_predictions():
    filt = srf.EnsembleFilter(None)
    state = filt.init(ENSEMBLE, DATA.times[0])
    for t, obs, R, H in zip(*ROWS, strict=True):
        members = np.asarray(state.ensemble) @ Spiral().matrix(t - float(state.time)).T
        state, info = filt.assimilate(
            filt.forecast(state, t), obs, R, predicted=members @ H.T, ensemble=members
        )
    assert_allclose(info.mean, exact(ENSEMBLE, DATA).filtered_state[:, -1], atol=1e-10)
    with pytest.raises(ValueError, match=r"ensemble has members of shape \(2,\)"):
        filt.assimilate(state, obs, R, H, ensemble=members[:, :2])
    members[3, 1] = np.nan
    with pytest.raises(ValueError, match="Member 3"):
        filt.assimilate(state, obs, R, H, ensemble=members)


def test_a_vector_r_scale_keeps_the_correlations():
    _, obs, R, H = (column[0] for column in ROWS)
    filt = srf.EnsembleFilter(None, R_scale=[4.0, 9.0])
    state, _ = filt.assimilate(filt.init(ENSEMBLE, 0.0), obs, R, H)
    scaled = R * np.outer([2, 3], [2, 3])
    assert_moments(state.ensemble, *kalman_update(ENSEMBLE, obs, scaled, H)[:2])


def test_a_step_back_in_time_is_refused():
    with pytest.raises(ValueError, match="comes before the state's time"):
        FILTER.forecast(FILTER.init(ENSEMBLE, 1.0), 0.5)
    with pytest.raises(TypeError, match=r"state must come from filt\.init"):
        FILTER.forecast(ENSEMBLE, 0.5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": srf.models.lorenz63()}, TypeError, "Wrap a diffrax term"),
        ({"transform": srf.ETKF}, TypeError, "Add parentheses"),
        ({"inflation": "adaptive"}, TypeError, "inflation must be"),
        ({"inflation": -1.0}, ValueError, "must be positive"),
        ({"model_noise": -1.0}, ValueError, "variance"),
        ({"model_noise": [[1, 2], [2, 1]]}, ValueError, "not positive semi-definite"),
        ({"model": None, "model_noise": 1.0}, ValueError, "model is None"),
        ({"R_scale": 0.0}, ValueError, "R_scale must be"),
        ({"quality_control": 4.0}, TypeError, "quality_control must be"),
        ({"bounds": (0, 1)}, TypeError, "bounds must hold"),
        ({"iterate": 3}, TypeError, "iterate must be"),
        ({"iterate": srf.IEnKF(), "model_noise": 1.0}, ValueError, "deterministic model"),
    ],
)
def test_bad_parts_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        srf.EnsembleFilter(**({"model": Spiral()} | arguments))


@pytest.mark.parametrize(
    ("where", "error", "message"),
    [
        (lambda f: f.inflation, TypeError, r"set filt\.inflation\.factor"),
        (lambda f: f.model_noise, TypeError, r"set filt\.model_noise\.variance"),
        (lambda f: f.inflation.factor, ValueError, r"inflation\.factor is -2"),
    ],
)
def test_an_edit_by_tree_at_is_checked_too(where, error, message):
    filt = eqx.tree_at(where, srf.EnsembleFilter(Spiral(), model_noise=1.0), -2.0)
    with pytest.raises(error, match=message):
        filt.init(ENSEMBLE, 0.0)
