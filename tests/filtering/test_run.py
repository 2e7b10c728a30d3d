import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from tests.support.compilations import count_compilations
from tests.support.kalman import kalman_update, moments
from tests.support.linear import (
    TIMES,
    Spiral,
    assert_filtered,
    exact,
    linear_problem,
    with_values,
)

ENSEMBLE, DATA = linear_problem()
FILTER = srf.EnsembleFilter(Spiral())


def double(x, t0, t1, key):
    return 2 * x


def test_irregular_times_gaps_and_a_changing_network_give_the_kalman_filter():
    run = srf.run_filter(FILTER, ENSEMBLE, DATA)
    reference = exact(ENSEMBLE, DATA)
    assert_filtered(run, reference, 1e-10)
    assert_allclose(run.innovations.log_likelihood, reference.llf_obs, atol=1e-10)
    assert_allclose(run.innovations.residual, reference.forecasts_error.T, atol=1e-10)
    assert_array_equal(run.times, DATA.times)
    assert_array_equal(run.innovations.count, np.sum(~np.isnan(DATA.values), axis=1))
    assert run.status.ok
    assert "log-likelihood" in str(run)


def test_an_earlier_t0_adds_a_forecast_before_the_first_analysis():
    run = srf.run_filter(FILTER, ENSEMBLE, DATA, t0=-2)
    moved = ENSEMBLE @ Spiral().matrix(DATA.times[0] + 2).T
    assert_filtered(run, exact(moved, DATA), 1e-10)


def test_a_map_is_not_applied_before_an_observation_at_t0_and_t_may_equal_p():
    values, R = np.arange(9.0).reshape(3, 3), np.array([1.0, 2.0, 3.0])
    data = srf.Observations([0, 1, 2], values, R)
    run = srf.run_filter(srf.EnsembleFilter(double), ENSEMBLE, data)
    assert run.mean.shape == (3, 3)
    assert run.state.cycle == 3
    mean, P = moments(ENSEMBLE)
    for row, obs in enumerate(values):
        gain = P @ np.linalg.inv(P + np.diag(R))
        mean, P = mean + gain @ (obs - mean), P - gain @ P
        assert_allclose(run.mean[row], mean, atol=1e-10)
        mean, P = 2 * mean, 4 * P


def test_inflation_follows_the_reported_analysis():
    run = srf.run_filter(srf.EnsembleFilter(Spiral(), inflation=1.1), ENSEMBLE, DATA)
    assert_allclose(np.std(run.ensemble, axis=0, ddof=1), 1.1 * run.spread[-1])
    assert_allclose(np.mean(run.ensemble, axis=0), run.mean[-1])


def test_inflation_of_one_changes_no_bit():
    without = srf.run_filter(srf.EnsembleFilter(Spiral(), inflation=None), ENSEMBLE, DATA)
    assert_array_equal(srf.run_filter(FILTER, ENSEMBLE, DATA).ensemble, without.ensemble)


@pytest.mark.parametrize("inflation", [2.0, srf.Multiplicative(2.0, prior=True)])
def test_a_gap_is_not_inflated(inflation):
    gap = with_values(DATA, np.full_like(DATA.values, np.nan))
    run = srf.run_filter(srf.EnsembleFilter(Spiral(), inflation=inflation), ENSEMBLE, gap)
    assert_allclose(run.ensemble, ENSEMBLE @ Spiral().matrix(np.ptp(DATA.times)).T)
    assert run.log_likelihood == 0


def test_r_scale_multiplies_the_assumed_variances():
    run = srf.run_filter(srf.EnsembleFilter(Spiral(), R_scale=3), ENSEMBLE, DATA)
    scaled = eqx.tree_at(lambda d: d.R.values, DATA, 3 * DATA.R.values)
    assert_filtered(run, exact(ENSEMBLE, scaled), 1e-10)


@pytest.mark.parametrize("kind", [float, int, np.float32, np.asarray, jnp.asarray])
def test_new_numbers_do_not_recompile(kind):
    data = srf.Observations(DATA.times, DATA.values, 0.5, [0, 2])
    model = srf.ODEModel(srf.models.lorenz63(), max_step=0.02)
    filt = srf.EnsembleFilter(model, inflation=1.1)
    first = srf.run_filter(filt, ENSEMBLE, data, t0=0.0)

    two = kind(2)
    built = srf.EnsembleFilter(
        srf.ODEModel(srf.models.lorenz63(rho=two), max_step=0.01),
        inflation=two,
        R_scale=two,
    )
    edited = eqx.tree_at(
        lambda f: (
            f.model.term.vector_field.rho,
            f.model.max_step,
            f.inflation.factor,
            f.R_scale,
        ),
        filt,
        (two, 0.01, two, two),
    )
    records = (
        srf.Observations(DATA.times, DATA.values, two, [0, 2], names=["x", "z"]),
        eqx.tree_at(lambda d: d.R, data, two),
    )
    with count_compilations() as lowered:
        runs = [
            srf.run_filter(f, ENSEMBLE, d, t0=kind(0))
            for f, d in zip((built, edited), records, strict=True)
        ]
    assert lowered == []
    assert runs[0].log_likelihood == runs[1].log_likelihood != first.log_likelihood


def test_a_float_in_a_users_own_model_does_not_recompile():
    srf.run_filter(FILTER, ENSEMBLE, DATA)
    model = Spiral(0.3, 0.7)
    with count_compilations() as lowered:
        run = srf.run_filter(srf.EnsembleFilter(model), ENSEMBLE, DATA)
    assert lowered == []
    assert_filtered(run, exact(ENSEMBLE, DATA, model=model), 1e-10)


@pytest.mark.slow
def test_a_resumed_run_is_identical_to_an_unbroken_one(key):
    # The whole is long enough to be scanned in blocks, and the halves are not.
    values = np.random.default_rng(0).normal(size=(300, 2))
    values[149:151, 0] += 50
    data = srf.Observations(0.1 * np.arange(300), values, 1.0, [0, 2])
    filt = srf.EnsembleFilter(
        Spiral(),
        srf.Stochastic(),
        srf.AdaptiveInflation(),
        model_noise=0.1,
        quality_control=srf.Reject(patience=1),
    )
    whole = srf.run_filter(filt, ENSEMBLE, data, key=key)
    first = srf.run_filter(filt, ENSEMBLE, data[:150], key=key)
    second = srf.run_filter(filt, first.state, data[150:])
    assert whole.obs_weight[149, 0] == 0 < whole.obs_weight[150, 0]
    assert_array_equal(np.concatenate([first.mean, second.mean]), whole.mean)
    assert eqx.tree_equal(second.state, whole.state)
    assert_allclose(first.log_likelihood + second.log_likelihood, whole.log_likelihood)


def test_resuming_refuses_what_would_not_continue_the_run(key):
    state = srf.run_filter(FILTER, ENSEMBLE, DATA).state
    with pytest.raises(ValueError, match="repeats the time of the state's last analysis"):
        srf.run_filter(FILTER, state, DATA[-1:])
    with pytest.raises(ValueError, match=r"Row 0 of times .* comes before"):
        srf.run_filter(FILTER, state, DATA)
    later = srf.Observations(DATA.times + 100, DATA.values, DATA.R, DATA.observe)
    with pytest.raises(ValueError, match="carries its own time and key"):
        srf.run_filter(FILTER, state, later, key=key)
    adaptive = srf.EnsembleFilter(Spiral(), inflation=srf.AdaptiveInflation())
    with pytest.raises(ValueError, match="another kind of inflation"):
        srf.run_filter(adaptive, state, later)


def test_save_thins_the_series_and_keeps_the_last_time():
    full = srf.run_filter(FILTER, ENSEMBLE, DATA)
    save = srf.Save(
        every=5,
        innovations=False,
        ensembles=True,
        quantiles=(0.25, 0.9),
        fn=lambda info: info.prior.mean(axis=0),
    )
    run = srf.run_filter(FILTER, ENSEMBLE, DATA, save=save)
    rows = np.array([4, 9, TIMES - 1])
    assert_array_equal(run.times, DATA.times[rows])
    assert_allclose(run.mean, full.mean[rows])
    assert_allclose(run.log_likelihood, full.log_likelihood)
    assert run.innovations is None
    assert_allclose(run.saved, exact(ENSEMBLE, DATA).predicted_state.T[rows])
    predicted = np.einsum("tpn,tmn->tmp", DATA.observe.values[rows], run.ensembles)
    for found, members in ((run.quantiles, run.ensembles), (run.obs_quantiles, predicted)):
        assert_allclose(found, np.quantile(members, [0.25, 0.9], axis=1).swapaxes(0, 1))


@pytest.mark.slow
def test_records_of_different_lengths_share_a_vmap():
    records = [DATA, linear_problem(seed=1)[1][:7]]
    filt = srf.EnsembleFilter(Spiral(), model_noise=srf.SquareRootNoise(0.2))
    stacked = srf.Observations.stack(records)
    runs = jax.jit(jax.vmap(lambda data: srf.run_filter(filt, ENSEMBLE, data)))(stacked)
    for index, record in enumerate(records):
        reference = exact(ENSEMBLE, record, 0.2)
        assert_allclose(runs.log_likelihood[index], reference.llf_obs.sum())
        assert_allclose(runs.mean[index, -1], reference.filtered_state[:, -1])
        assert runs.state.time[index] == record.times[-1]
    with pytest.raises(ValueError, match="data is a batch"):
        srf.run_filter(filt, ENSEMBLE, stacked)
    with pytest.raises(ValueError, match="run is a batch"):
        srf.diagnostics.consistency(runs)


def test_a_pytree_state_keeps_its_structure_and_its_mask():
    def model(state, t0, t1, key):
        return state

    field = np.stack([ENSEMBLE[:, :2], np.full((6, 2), np.nan)], axis=-1)
    data = srf.Observations([0.0, 1.0], [[np.nan, np.nan], [0.5, 2.0]], 0.3, _pair)
    filt = srf.EnsembleFilter(model, inflation=1.5)
    run = srf.run_filter(filt, {"z": ENSEMBLE[:, 2], "field": field}, data)
    mean, _, _ = kalman_update(ENSEMBLE, data.values[1], 0.3, np.eye(3)[[2, 0]])
    assert run.status.ok
    assert_allclose(run.mean["field"][1, :, 0], mean[:2])
    assert_allclose(run.mean["z"][1], mean[2])
    assert np.isnan(run.ensemble["field"][..., 1]).all()


def test_an_observation_of_a_masked_variable_brings_no_inflation():
    ensemble = ENSEMBLE * [1, np.nan, 1]
    filt = srf.EnsembleFilter(None, inflation=srf.Multiplicative(2.0, prior=True))
    state, _ = filt.assimilate(filt.init(ensemble, 0.0), 1.0, 1.0, [1])
    assert_array_equal(state.ensemble, ensemble)


def _pair(state):
    return jnp.stack([state["z"], state["field"][0, 0]])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"t0": 5.0}, ValueError, r"Row 0 of times .* comes before .* t0"),
        ({"t0": np.nan}, ValueError, "t0 must be one finite number"),
        ({"data": DATA.values}, TypeError, "data must be Observations"),
        ({"filt": Spiral()}, TypeError, "filt must be an AbstractFilter"),
        ({"filt": srf.EnsembleFilter(None)}, ValueError, "needs a model"),
        ({"save": True}, TypeError, "save must be None or"),
        ({"key": 0}, TypeError, "key must be one JAX random key"),
        ({"ensemble": ENSEMBLE.T}, ValueError, "transposed"),
        ({"filt": srf.EnsembleFilter(Spiral(), R_scale=[1, 2, 3])}, ValueError, "R_scale"),
        ({"filt": srf.EnsembleFilter(Spiral(), model_noise=1)}, ValueError, "key is None"),
        ({"filt": srf.EnsembleFilter(lambda x, *_: x[:2])}, ValueError, "The model took"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        srf.run_filter(**({"filt": FILTER, "ensemble": ENSEMBLE, "data": DATA} | arguments))
