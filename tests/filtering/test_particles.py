"""The particle filter and the NETF, against the Kalman filter and Bayes' rule."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import multivariate_normal

import jaxsrf as srf
from tests.support.kalman import assert_moments, moments, random_problem
from tests.support.linear import Spiral, exact, linear_problem, stay

ENSEMBLE, DATA = linear_problem()


def bayes(ensemble, obs, R, H):
    """The members' weights, and their weighted mean and covariance."""
    weights = softmax(multivariate_normal(obs, R).logpdf(ensemble @ H.T))
    return weights, weights @ ensemble, np.cov(ensemble.T, aweights=weights, ddof=0)


@pytest.mark.slow
def test_the_mean_and_likelihood_converge_at_the_monte_carlo_rate(key):
    filt, reference = srf.ParticleFilter(Spiral(), 0.2), exact(ENSEMBLE, DATA, 0.2)

    def errors(members):
        draws = np.random.default_rng(0).multivariate_normal(
            *moments(ENSEMBLE), (64, members)
        )
        runs = jax.vmap(lambda x, key: srf.run_filter(filt, x, DATA, key=key))(
            draws, jax.random.split(key, 64)
        )
        gaps = runs.mean - reference.filtered_state.T, runs.log_likelihood - reference.llf
        return np.array([np.sqrt(np.mean(x**2)) for x in gaps])

    assert_allclose(errors(100) / errors(900), 3, rtol=0.3)


def test_resampling_copies_members_by_weight_and_jitters_only_the_duplicates(key):
    ensemble, obs, R, H = random_problem(3, 40, 2)
    weights, mean, _ = bayes(ensemble, obs, R, H)

    def copies(**options):
        filt = srf.ParticleFilter(stay, **options)
        state, info = filt.assimilate(filt.init(ensemble, 0.0, key), obs, R, H)
        assert_allclose(info.mean, mean)
        return (np.asarray(state.ensemble)[:, None] == ensemble).all(axis=2).sum(axis=0)

    assert (copies(resample_below=0.01) == 1).all()
    counts = copies(resample_below=0.99, jitter=0.0)
    assert (abs(counts - 40 * weights) < 1).all()
    assert (copies(resample_below=0.99, jitter=1.0) == (counts > 0)).all()


def test_noise_that_mixes_the_members_is_refused():
    with pytest.raises(ValueError, match="SquareRootNoise, which mixes"):
        srf.ParticleFilter(stay, srf.SquareRootNoise(1.0))


def test_the_netf_gives_its_members_the_weighted_moments():
    ensemble, obs, R, H = random_problem(3, 40, 2)
    _, mean, covariance = bayes(ensemble, obs, R, H)
    analysed = srf.analysis(ensemble, obs, R, srf.NETF(), observe=H)
    assert_moments(analysed, mean, covariance * 40 / 39, 1e-8)
