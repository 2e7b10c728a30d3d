import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.linear import Spiral, assert_filtered, exact, linear_problem
from tests.support.processes import run_script

ENSEMBLE, DATA = linear_problem()


def float_types(tree):
    return {x.dtype for x in jax.tree.leaves(tree) if x.dtype.kind == "f"}


def test_float32_members_give_float32_results_and_keep_far_times():
    far = srf.Observations(DATA.times + 1.7e9, DATA.values, DATA.R, DATA.observe)
    filt = srf.EnsembleFilter(
        Spiral(), model_noise=srf.SquareRootNoise(0.2), quality_control=srf.Reject(100)
    )
    run = srf.run_filter(filt, ENSEMBLE.astype(np.float32), far)
    assert_filtered(run, exact(ENSEMBLE, DATA, 0.2), 2e-4)
    results = run.mean, run.spread, run.ensemble, run.log_likelihood, run.innovations
    assert float_types(results) == {np.dtype(np.float32)}
    assert run.state.time == far.times[-1]


def test_the_smoother_and_a_forecast_keep_float32():
    filt = srf.EnsembleFilter(Spiral())
    run = srf.run_smoother(filt, ENSEMBLE.astype(np.float32), DATA)
    assert_allclose(run.mean, exact(ENSEMBLE, DATA).smoothed_state.T, atol=1e-4)
    ahead = srf.forecast(filt, run.state, [20.0], R=1.0)
    results = run.mean, run.spread, ahead.mean, ahead.quantiles, ahead.obs_quantiles
    assert float_types(results) == {np.dtype(np.float32)}


@pytest.mark.slow
def test_without_64_bit_mode_intervals_are_right_or_refused():
    script = """
        import diffrax, pytest

        term = diffrax.ODETerm(lambda t, y, args: -y)
        filt = srf.EnsembleFilter(srf.ODEModel(term, max_step=0.05))
        members = np.float32([[1], [2], [4]])

        def record(times):
            return srf.Observations(times, np.full((len(times), 1), np.nan), 1.0)

        run = srf.run_filter(filt, members, record([0.1, 0.7]))
        run = srf.run_filter(filt, run.state, record([0.8, 1.1]))
        assert run.mean.dtype == np.float32
        np.testing.assert_allclose(run.ensemble, members / np.e, rtol=1e-5)
        for t in (1.2, 1.2, 1.3, 1.3):
            state = filt.forecast(run.state if t == 1.2 else state, t)
            assert filt.forecast(state, t).status.ok

        far = 1_700_000_000 + 200 * np.arange(4)
        for attempt in (
            lambda: srf.run_filter(filt, members, record(far)),
            lambda: srf.run_filter(filt, members, record(jnp.asarray(far))),
            lambda: srf.run_filter(filt, members, record(far[1:2]), t0=far[0]),
            lambda: jax.jit(lambda data: srf.run_filter(filt, members, data))(record(far)),
            lambda: filt.forecast(filt.init(members, 1.7e9), 1.7e9 + 60),
            lambda: srf.forecast(filt, filt.init(members, 1.7e9), [1.7e9 + 200]),
            lambda: srf.Observations.stack([record(far), record(far[:1])]),
            lambda: srf.Input(far, np.ones(4)),
        ):
            with pytest.raises(ValueError, match="too far from zero"):
                attempt()
        print("done")
    """
    assert run_script(script, x64=False).strip() == "done"
