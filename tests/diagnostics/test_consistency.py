import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxsrf as srf
from jaxsrf.diagnostics import consistency
from tests.support.linear import stay

LENGTH, Q = 4000, 0.3
R = np.array([[1.0, 0.6], [0.6, 2.0]])
_rng = np.random.default_rng(0)
TRUTH = np.cumsum(Q**0.5 * _rng.normal(size=(LENGTH, 2)), axis=0)
VALUES = TRUTH + _rng.multivariate_normal([0, 0], R, LENGTH)
ENSEMBLE = _rng.normal(size=(4, 2))


def run(values=VALUES, Q=Q, R=R):
    filt = srf.EnsembleFilter(
        stay, model_noise=srf.SquareRootNoise(Q), quality_control=srf.Reject(10.0)
    )
    return srf.run_filter(filt, ENSEMBLE, srf.Observations(np.arange(LENGTH), values, R))


@pytest.mark.slow
def test_a_right_filter_passes_despite_gaps_and_rejections():
    values = np.where(np.random.default_rng(1).random(VALUES.shape) < 0.2, np.nan, VALUES)
    values[100::100, 0] = 1e4
    report = consistency(run(values), burn_in=50, full_R=True)
    assert_allclose(report.count, np.sum(np.abs(values[50:]) < 1e4, axis=0))
    assert report.chi_square_p_value > 0.01
    assert np.all(report.whiteness_p_value > 0.01)
    assert_allclose(report.desroziers_R, R, atol=0.12)
    assert "Desroziers R" in str(report)


@pytest.mark.slow
def test_the_statistics_are_those_of_scipy_and_statsmodels():
    result = run()
    report, stats = consistency(result, lags=5), result.innovations
    above = chi2.sf(np.sum(stats.chi_square), 2 * LENGTH)
    assert_allclose(report.chi_square_p_value, 2 * min(above, 1 - above))
    for column, z in enumerate(np.transpose(stats.residual / np.sqrt(stats.variance))):
        # statsmodels removes the sample mean, which theory says is zero.
        expected = acorr_ljungbox(z, [5], boxpierce=True)["bp_pvalue"].item()
        assert_allclose(report.whiteness_p_value[column], expected, atol=0.03)


def test_too_little_model_noise_shows_as_overconfidence_and_memory():
    report = consistency(run(Q=Q / 10))
    assert report.chi_square > 1.2
    assert report.chi_square_p_value < 1e-6
    assert np.all(report.autocorrelation[0] > 0.2)
    assert np.all(report.whiteness_p_value < 1e-6)


def test_the_desroziers_estimate_leads_from_a_wrong_r_to_the_right_one():
    assumed = 4 * np.eye(2)
    for _ in range(8):
        assumed = consistency(run(R=assumed), full_R=True).desroziers_R
    assert_allclose(assumed, R, atol=0.12)
    assert_allclose(consistency(run(R=assumed)).desroziers_R, np.diag(assumed), atol=0.01)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="leaves 1 of the run's"):
        consistency(run(), burn_in=LENGTH - 1)
    with pytest.raises(TypeError, match="run must come from"):
        consistency(VALUES)


def test_a_lag_without_pairs_has_no_autocorrelation():
    values = VALUES.copy()
    values[1::2, 0] = values[:-1, 1] = np.nan
    report = consistency(run(values), burn_in=50)
    assert np.isnan(report.autocorrelation[:, 0]).tolist() == [True, False] * 5
    assert np.isnan(report.autocorrelation[:, 1]).all()
    assert np.isnan(report.whiteness_p_value).tolist() == [False, True]
