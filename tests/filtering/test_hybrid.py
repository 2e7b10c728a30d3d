"""The hybrid covariance, against the Kalman equations with the blended matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxsrf as srf
from tests.support.kalman import moments
from tests.support.linear import stay
from tests.support.local import ring_weights

rng = np.random.default_rng(0)
RING, SEEN = np.arange(9), np.array([0, 2, 3, 7])
ENSEMBLE, STATES = rng.normal(size=(4, 9)) + 3, rng.normal(size=(6, 9))
OBS, R = np.array([2.0, np.nan, 4.0, 3.5]), np.array([0.5, 1.0, 2.0, 0.7])
(MEAN, P), B = moments(ENSEMBLE), moments(STATES)[1]
USED = ~np.isnan(OBS)
H, RESIDUAL = np.eye(9)[SEEN[USED]], (OBS - MEAN[SEEN])[USED]


def analyse(hybrid, ensemble=ENSEMBLE, observe=SEEN, **parts):
    filt = srf.EnsembleFilter(stay, hybrid=hybrid, **parts)
    return filt.assimilate(filt.init(ensemble, 0.0), OBS, R, observe)[1]


def kalman_mean(C, variances):
    return MEAN + C @ H.T @ np.linalg.solve(H @ C @ H.T + np.diag(variances), RESIDUAL)


@pytest.mark.parametrize("weight", [0.0, 0.3, 1.0])
def test_the_mean_and_likelihood_are_those_of_the_blended_covariance(weight):
    info = analyse(srf.Hybrid(srf.SampleCovariance(STATES), weight, scale=0.5))
    C = (1 - weight) * P + weight * 0.5 * B
    assert_allclose(info.mean, kalman_mean(C, R[USED]), atol=1e-12)
    density = multivariate_normal(cov=H @ C @ H.T + np.diag(R[USED]))
    assert_allclose(info.log_likelihood, density.logpdf(RESIDUAL))
    plain = analyse(None)
    assert_allclose(info.posterior - info.mean, plain.posterior - plain.mean, atol=1e-12)


def test_each_variable_blends_under_its_own_taper():
    near = srf.Localization(RING, SEEN, 1.5, srf.Periodic(9))
    info = analyse(srf.Hybrid(B + np.eye(9), 0.4), localization=near)
    weights = np.maximum(ring_weights(RING, SEEN[USED], 1.5, 9), 1e-100)
    C = 0.6 * P + 0.4 * (B + np.eye(9))
    expected = [kalman_mean(C, R[USED] / weights[i])[i] for i in RING]
    assert_allclose(info.mean, expected, atol=1e-12)


@pytest.mark.slow
def test_no_weight_leaves_a_serial_filter_as_it_was():
    parts = {"transform": srf.Serial(), "localization": srf.Localization(RING, SEEN, 1.5)}
    ours, plain = (analyse(hybrid, **parts) for hybrid in (srf.Hybrid(1.0, 0.0), None))
    assert_allclose(ours.posterior, plain.posterior, atol=1e-12)


def test_a_masked_pytree_in_float32_keeps_its_form():
    members = {"a": ENSEMBLE.astype("f4"), "land": np.full((4, 2), np.nan, "f4")}
    info = analyse(srf.Hybrid(2.0, 0.5), members, lambda x: x["a"][SEEN])
    assert info.mean["a"].dtype == jnp.float32
    assert np.isnan(info.mean["land"]).all()
    assert_allclose(info.mean["a"], kalman_mean(P / 2 + np.eye(9), R[USED]), atol=1e-5)


@pytest.mark.slow
def test_the_weight_has_the_gradient_of_finite_differences():
    def score(weight):
        info = analyse(srf.Hybrid(srf.SampleCovariance(STATES), weight))
        return info.log_likelihood + info.mean.sum()

    difference = (score(0.3 + 1e-6) - score(0.3 - 1e-6)) / 2e-6
    assert_allclose(jax.grad(score)(0.3), difference, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: srf.Hybrid(1.0, 1.5), "weight is 1.5"),
        (lambda: srf.Hybrid(1.0, np.full(9, 0.5)), "must be a number"),
        (lambda: analyse(srf.Hybrid(1.0), transform=srf.NETF()), "particle filter's"),
        (lambda: analyse(srf.Hybrid(1.0), iterate=srf.MLEF()), "members alone"),
        (lambda: analyse(srf.Hybrid(srf.SampleCovariance(STATES[:, :5]))), "B is a sample"),
    ],
)
def test_what_cannot_be_blended_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_unobserved_variables_do_not_change_a_nonlinear_analysis():
    members = 0.3 * np.random.default_rng(0).normal(size=(8, 60))
    data = srf.Observations([0.0], [[np.exp(0.5)]], 0.01, lambda x: jnp.exp(x[:1]))
    filt = srf.EnsembleFilter(stay, hybrid=srf.Hybrid(0.25))
    few, many = (srf.run_filter(filt, members[:, :n], data).mean[0, 0] for n in (2, 60))
    assert_allclose(few, many)
    assert abs(many - 0.5) < 0.15
