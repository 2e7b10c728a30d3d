import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from tests.support.linear import Spiral, exact, linear_problem

ENSEMBLE, DATA = linear_problem()


def test_each_failure_stays_in_its_realization_with_its_cycle_and_cause():
    def run(decay, ensemble, times, values, R):
        data = srf.Observations(times, values, srf.PerTime(R), DATA.observe)
        return srf.run_filter(srf.EnsembleFilter(Spiral(decay)), ensemble, data)

    sound = 0.1, ENSEMBLE, DATA.times, DATA.values, DATA.R.values
    decay, ensemble, times, values, R = batch = [np.stack([x] * 7) for x in sound]
    decay[1] = -1e6
    ensemble[2, 3, 1] = np.nan
    times[3, 5] = 0
    values[4, 6, 0] = np.inf
    R[5, 8] *= -1
    R[6, 9] *= 1e-60
    runs = jax.jit(jax.vmap(run))(*batch)

    assert_array_equal(runs.status.cause, [0, 3, 1, 1, 1, 1, 8])
    assert_array_equal(runs.status.cycle, [-1, 1, 0, 5, 6, 8, 9])
    reference = exact(ENSEMBLE, DATA).filtered_state.T
    assert_allclose(runs.mean[0], reference, atol=1e-10)
    for mean, cycle in zip(runs.mean[1:], runs.status.cycle[1:], strict=True):
        assert_allclose(mean[:cycle], reference[:cycle], atol=1e-10)
        assert np.isnan(mean[cycle:]).all()
    assert np.isnan(runs.log_likelihood[1:]).all()
    assert "4 of 7 failed, first at cycle 0" in repr(runs.status)


@pytest.mark.slow
@pytest.mark.long
def test_an_adaptive_solver_fails_alone_in_both_derivative_modes():
    times = np.array([0.0, 0.5, 1.0, 1.5])
    data = srf.Observations(times, [[1.0], [0.8], [0.5], [0.4]], 0.1)
    members = np.array([[0.7], [1.0], [1.4]])

    def likelihood(model):
        run = srf.run_filter(srf.EnsembleFilter(model), members, data)
        return run.log_likelihood, run.status

    def solved(rate):
        term = diffrax.ODETerm(lambda t, y, rate: -jnp.where(t > 0.6, rate, 1.0) * y)
        controller = diffrax.PIDController(rtol=1e-9, atol=1e-9, jump_ts=[0.6])
        return likelihood(
            srf.ODEModel(
                term,
                diffrax.Bosh3(),
                args=rate,
                stepsize_controller=controller,
                max_steps=256,
            )
        )

    def closed_form(rate):
        def decay(t):
            return jnp.minimum(t, 0.6) + rate * jnp.maximum(t - 0.6, 0)

        return likelihood(lambda y, t0, t1, key: y * jnp.exp(decay(t0) - decay(t1)))[0]

    rates = np.array([0.5, 1e7])
    closed_form = jax.jit(closed_form)
    slope = (closed_form(0.5 + 1e-5) - closed_form(0.5 - 1e-5)) / 2e-5
    for derivative in (jax.jacfwd, jax.grad):
        slopes, status = jax.jit(jax.vmap(derivative(solved, has_aux=True)))(rates)
        assert_array_equal(status.cause, [0, 2])
        assert_array_equal(status.cycle, [-1, 2])
        assert_allclose(slopes[0], slope, rtol=1e-5)


def test_an_interval_of_too_many_steps_is_a_solver_failure():
    term = diffrax.ODETerm(lambda t, y, args: -y)
    filt = srf.EnsembleFilter(srf.ODEModel(term, max_step=0.001))
    state = filt.init(ENSEMBLE, 0.0)
    assert str(filt.forecast(state, 4.0).status) == "ok"
    assert "ran out of steps" in str(filt.forecast(state, 5.0).status)
