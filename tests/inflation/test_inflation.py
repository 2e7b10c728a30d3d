import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from benchmarks import adaptive_inflation
from tests.support.compilations import count_compilations
from tests.support.local import local_etkf, ring_weights

rng = np.random.default_rng(0)
RING, SEEN = np.arange(12), np.array([0, 1, 3])
ENSEMBLE, OBS, R = rng.normal(size=(8, 12)) + 2, np.array([5.0, -1.0, 4.0]), 0.5
LOCALIZATION = srf.Localization(RING, SEEN, 1.2, srf.Periodic(12))
WEIGHTS = ring_weights(RING, SEEN, 1.2, 12)
REACHED = WEIGHTS.any(axis=1)


def assimilate(inflation, obs=OBS, localization=None, ensemble=ENSEMBLE, observe=SEEN):
    filt = srf.EnsembleFilter(None, inflation=inflation, localization=localization)
    return filt.assimilate(filt.init(ensemble, 0.0, jax.random.key(0)), obs, R, observe)


def analysed(ensemble=ENSEMBLE, weights=1 + 0 * WEIGHTS):
    return local_etkf(ensemble, ensemble[:, SEEN], OBS, R, weights)


def scaled(ensemble, factor):
    return ensemble.mean(axis=0) + factor * (ensemble - ensemble.mean(axis=0))


def spread(ensemble):
    return np.std(ensemble, axis=0, ddof=1)


@pytest.mark.parametrize("factor", [1.3, np.linspace(0.9, 2, 12)], ids=["one", "each"])
def test_a_factor_multiplies_the_analysis_anomalies(factor):
    state, info = assimilate(factor)
    assert_allclose(info.posterior, analysed(), atol=1e-12)
    assert_allclose(state.ensemble, scaled(analysed(), factor), atol=1e-12)


def test_a_prior_factor_acts_before_the_observations_are_predicted():
    state, _ = assimilate(srf.Multiplicative(1.3, prior=True))
    assert_allclose(state.ensemble, analysed(scaled(ENSEMBLE, 1.3)), atol=1e-12)


@pytest.mark.parametrize(
    "inflation",
    [1.0, srf.RelaxToPriorSpread(0), srf.RelaxToPriorPerturbations(0), srf.Additive(0)],
    ids=["factor", "spread", "perturbations", "additive"],
)
def test_a_factor_of_one_and_a_weight_of_zero_change_no_bit(inflation):
    state, info = assimilate(inflation)
    assert_array_equal(state.ensemble, info.posterior)


@pytest.mark.parametrize("weight", [0.4, 1.0])
def test_relaxation_gives_back_its_share_of_the_prior(weight):
    posterior = analysed()
    target = (1 - weight) * spread(posterior) + weight * spread(ENSEMBLE)
    found = assimilate(srf.RelaxToPriorSpread(weight))[0].ensemble
    assert_allclose(found, scaled(posterior, target / spread(posterior)), atol=1e-12)
    recentred = ENSEMBLE - ENSEMBLE.mean(axis=0) + posterior.mean(axis=0)
    found = assimilate(srf.RelaxToPriorPerturbations(weight))[0].ensemble
    assert_allclose(found, (1 - weight) * posterior + weight * recentred, atol=1e-12)


def test_additive_draws_have_their_covariance_and_leave_the_mean():
    ensemble, covariance = rng.normal(size=(4000, 2)), np.array([[2.0, -1.0], [-1.0, 1.0]])
    state, info = assimilate(srf.Additive(covariance), [0.0], None, ensemble, [0])
    draws = np.asarray(state.ensemble - info.posterior)
    assert_allclose(draws.mean(axis=0), 0, atol=1e-12)
    assert_allclose(np.cov(draws.T), covariance, atol=0.15)


def test_schemes_in_a_tuple_act_in_order():
    found = assimilate((srf.RelaxToPriorSpread(1.0), 1.5))[0].ensemble
    assert_allclose(spread(found), 1.5 * spread(ENSEMBLE))


def test_each_leaf_has_its_own_factor_and_constants_are_spared():
    members = srf.Augmented({"u": ENSEMBLE[:, :6], "v": ENSEMBLE[:, 6:11]}, ENSEMBLE[:, 11])
    factors = {"u": 1.5, "v": np.arange(1.0, 6.0)}
    state, _ = assimilate(factors, OBS, None, members, lambda x: x.state["u"][SEEN])
    expected = scaled(analysed(), np.r_[[1.5] * 6, 1:6, 1])
    assert_allclose(np.column_stack(jax.tree.leaves(state.ensemble)), expected, atol=1e-12)


EVERY_SCHEME = (
    srf.Multiplicative(1.2, prior=True),
    srf.AdaptiveInflation(initial=1.3),
    srf.Additive(0.1, prior=True),
    srf.RelaxToPriorSpread(0.5),
    srf.RelaxToPriorPerturbations(0.5),
    srf.Additive(0.1),
    srf.Multiplicative(1.2),
)


@pytest.mark.parametrize("localization", [None, LOCALIZATION], ids=["global", "local"])
def test_nothing_is_inflated_at_a_time_without_observations(localization):
    state, _ = assimilate(EVERY_SCHEME, np.nan * OBS, localization)
    assert_array_equal(state.ensemble, ENSEMBLE)
    assert_allclose(state.inflation[1], 1.3, rtol=1e-15)


def test_nothing_is_inflated_out_of_reach_of_the_observations_that_are_present():
    for obs in (OBS, np.where(SEEN == 3, np.nan, OBS)):
        state, _ = assimilate(EVERY_SCHEME, obs, LOCALIZATION)
        changed = (state.ensemble != ENSEMBLE).any(axis=0)
        assert_array_equal(changed, WEIGHTS[:, ~np.isnan(obs)].any(axis=1))


@pytest.mark.slow
def test_masked_and_constant_variables_give_every_scheme_a_true_gradient():
    ensemble = np.where(RING == 2, np.nan, np.where(RING == 4, 1.0, ENSEMBLE))

    def loss(schemes):
        return jnp.sum(assimilate(schemes, ensemble=ensemble)[0].ensemble[:, 3:] ** 2)

    found = assimilate(EVERY_SCHEME, ensemble=ensemble)[0].ensemble
    assert_array_equal(np.isnan(found), np.isnan(ensemble))
    up, down = (
        loss(jax.tree.map(lambda x, h=h: x + h, EVERY_SCHEME)) for h in (1e-6, -1e-6)
    )
    slope = sum(jax.tree.leaves(jax.jit(jax.grad(loss))(EVERY_SCHEME)))
    assert float(slope) == pytest.approx(float(up - down) / 2e-6, rel=1e-6)


def test_a_new_factor_does_not_recompile():
    filt = srf.EnsembleFilter(None, inflation=1.1)
    state = filt.init(ENSEMBLE, 0.0, jax.random.key(0))
    filt.assimilate(state, OBS, R, SEEN)
    with count_compilations() as compiled:
        for factor in (2, 1.5, np.float32(1.2)):
            other = eqx.tree_at(lambda f: f.inflation.factor, filt, factor)
            other.assimilate(state, OBS, R, SEEN)
    assert not compiled


def test_the_adaptive_factor_follows_miyoshis_equations():
    state, _ = assimilate(srf.AdaptiveInflation(0.3, 1.1), localization=LOCALIZATION)
    weights, predicted, square = WEIGHTS[REACHED], ENSEMBLE[:, SEEN], 1.1**2
    count, trace = weights.sum(axis=1), weights @ (spread(predicted) ** 2 / R)
    observed = (weights @ ((OBS - predicted.mean(axis=0)) ** 2 / R) - count) / trace
    noise = 2 / count * ((square * trace + count) / trace) ** 2
    expected = np.full(12, square)
    expected[REACHED] = (square * noise + observed * 0.3**2) / (noise + 0.3**2)
    assert_allclose(state.inflation, np.sqrt(expected), rtol=1e-12)
    inflated = scaled(ENSEMBLE, np.where(REACHED, 1.1, 1))
    assert_allclose(state.ensemble, analysed(inflated, WEIGHTS), atol=1e-12)


def test_the_adaptive_factor_stops_at_its_minimum():
    scheme, expected = srf.AdaptiveInflation(3.0, 1.1, 1.05), ENSEMBLE[:, SEEN].mean(axis=0)
    state, _ = assimilate(scheme, expected, LOCALIZATION)
    assert float(state.inflation.min()) == pytest.approx(1.05)


@pytest.mark.slow
@pytest.mark.long
def test_untuned_adaptive_inflation_is_near_the_best_fixed_factor():
    fixed, adaptive = adaptive_inflation.studies((1.02, 1.04), cycles=800, realizations=2)
    assert adaptive.rmse.mean() < 1.15 * min(study.rmse.mean() for study in fixed.values())


@pytest.mark.slow
def test_the_adaptive_factor_grows_where_the_model_is_wrong(key):
    experiment, ring = srf.experiments.lorenz96(600), np.arange(40)
    wrong = srf.ODEModel(srf.models.lorenz96(np.where(ring < 10, 4.0, 8.0)), steps=1)
    loc = srf.Localization(ring, ring, 3.0, srf.Periodic(40))
    filt = srf.EnsembleFilter(wrong, srf.ETKF(), srf.AdaptiveInflation(), loc)
    _, data, ensemble, _ = experiment.simulate(key, 10)
    excess = srf.run_filter(filt, ensemble, data, 0.0).state.inflation - 1
    assert excess[:10].mean() > 3 * excess[20:30].mean()


BAD = {
    "factor is 0.0, but must be positive": lambda: srf.Multiplicative(0),
    r"factor\[1\] is nan": lambda: srf.Multiplicative([1.0, np.nan]),
    "weight is 1.5, but must be between": lambda: srf.RelaxToPriorSpread(1.5),
    "weight is -0.1, but must be between": lambda: srf.RelaxToPriorPerturbations(-0.1),
    "variance is -1.0": lambda: srf.Additive(-1),
    "not positive semi-definite": lambda: srf.Additive([[1, 2], [2, 1]]),
    "deviation is 0.0": lambda: srf.AdaptiveInflation(0),
    "deviation is inf": lambda: srf.AdaptiveInflation(np.inf),
    r"initial has shape \(5,\)": lambda: assimilate(
        srf.AdaptiveInflation(initial=np.ones(5))
    ),
    "inflation does not fit the state": lambda: assimilate(np.ones(5)),
    "Additive inflation draws random numbers": lambda: (
        filt := srf.EnsembleFilter(None, inflation=srf.Additive(1.0))
    ).assimilate(filt.init(ENSEMBLE, 0.0), OBS, R, SEEN),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
