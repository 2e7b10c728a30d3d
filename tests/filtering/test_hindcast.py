"""Scores by lead, against a scalar Kalman filter in NumPy."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import jaxsrf as srf
from tests.support.walks import exact_filter, stay

ROWS, LEADS, BURN_IN, Q = 40, [1, 3], 5, 0.25
_rng = np.random.default_rng(0)
VALUES = np.cumsum(_rng.normal(0, 0.5, ROWS)) + _rng.normal(size=ROWS)
VALUES[[0, 1, 2, 3, 17, 18]] = np.nan
DATA = srf.Observations(np.arange(ROWS), VALUES[:, None], 1.0, names=["=level"])
MEMBERS = np.array([[-1.0], [0.0], [1.0]])
KALMAN = srf.KalmanFilter(stay, Q)


def gaussian_scores(values, mean, variance):
    z = (values - mean) / np.sqrt(variance)
    crps = np.sqrt(variance) * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    square = np.mean((values - mean) ** 2)
    return square**0.5, crps.mean(), 1 - square / values.var(), np.mean(abs(z) < 1.644854)


def expected(lead):
    mean, P, last, issued = 0.0, 1.0 - Q, np.nan, []
    for value in VALUES:
        P += Q
        if not np.isnan(value):
            mean, P, last = mean + P / (P + 1) * (value - mean), P / (P + 1), value
        issued.append((mean, P + lead * Q + 1, last))
    rows = np.arange(max(lead, BURN_IN), ROWS)
    rows = rows[~np.isnan(VALUES[rows] + np.array(issued)[rows - lead, 2])]
    mean, variance, last = np.array(issued)[rows - lead].T
    return {
        "filter": gaussian_scores(VALUES[rows], mean, variance),
        "open loop": gaussian_scores(VALUES[rows], 0, 2 + Q * rows),
        "persistence": (*gaussian_scores(VALUES[rows], last, 1e-30)[:3], np.nan),
    }, len(rows)


@pytest.fixture(scope="module")
def result():
    return srf.hindcast(KALMAN, MEMBERS, DATA, LEADS, burn_in=BURN_IN, series=True)


def test_the_scores_are_those_of_the_kalman_equations(result):
    for i, lead in enumerate(LEADS):
        right, count = expected(lead)
        assert result.count[i, 0] == count
        for source, scores in result.by_source.items():
            rmse, crps, nse, coverage = (x[i, 0] for x in jax.tree.leaves(scores))
            assert_allclose([rmse, nse, coverage], np.take(right[source], [0, 2, 3]), 1e-6)
            assert_allclose(crps, right[source][1], rtol=1e-3)
    assert "open loop" in str(result)


def test_a_forecast_stands_in_the_row_that_it_is_for(result):
    mean = srf.run_filter(KALMAN, MEMBERS, DATA).mean
    assert_allclose(result.series.obs_mean[3:, 1], mean[:-3], atol=1e-12)
    assert np.isnan(result.series.obs_quantiles[:3, 1]).all()


@pytest.mark.slow
@pytest.mark.long
def test_an_ensemble_scores_its_mixture_and_has_derivatives():
    members = norm.ppf((np.arange(60) + 0.5) / 60)[:, None]
    members /= members.std(ddof=1)

    @jax.jit
    def scores(variance):
        found = srf.hindcast(
            exact_filter(1.0, variance), members, DATA, LEADS, burn_in=BURN_IN
        )
        return found.rmse[1, 0], found.crps[1, 0]

    (rmse, crps), slopes = jax.jvp(scores, (Q,), (1.0,))
    assert_allclose(rmse, expected(3)[0]["filter"][0])
    assert_allclose(crps, expected(3)[0]["filter"][1], rtol=3e-3)
    differences = np.subtract(scores(Q + 1e-6), scores(Q - 1e-6)) / 2e-6
    assert_allclose(slopes, differences, rtol=1e-3)
    assert_allclose(jax.grad(lambda q: scores(q)[1])(Q), slopes[1])


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
def test_scores_and_forecasts_save_and_load(result, tmp_path, suffix):
    srf.files.save_results(tmp_path / f"scores{suffix}", result)
    scores = srf.files.load_results(tmp_path / f"scores{suffix}")
    assert (
        scores["open_loop_crps"].sel(lead=3, observation="=level")
        == result.open_loop.crps[1, 0]
    )
    assert_array_equal(scores["count"], result.count)
    srf.files.save_results(tmp_path / f"series{suffix}", result.series, DATA)
    band = srf.files.load_results(tmp_path / f"series{suffix}")["forecast_band"]
    assert_array_equal(band.sel(lead=3, level=0.95), result.series.obs_quantiles[:, 1, 2])


def test_plots_draw_the_forecasts_and_the_scores(result):
    ax = srf.plots.estimate(result, data=DATA, observation="=level", lead=3)
    assert_array_equal(ax.lines[0].get_ydata(), result.series.obs_mean[:, 1, 0])
    assert len(ax.lines[1].get_ydata()) == ROWS - 6
    ax = srf.plots.scores_by_lead(result, "nse")
    assert_array_equal(ax.lines[2].get_ydata(), result.persistence.nse[:, 0])
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leads": [0]}, "lead must be at least 1"),
        ({"leads": 10**9}, "lead must be at most 39"),
        ({"leads": [2, 1]}, "leads must be rising"),
        ({"burn_in": 40}, "burn_in must be at most"),
        ({"band": 90}, "band must lie between"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        srf.hindcast(KALMAN, MEMBERS, DATA, **options)


@pytest.mark.parametrize(
    ("filt", "options"),
    [
        (KALMAN, {}),
        pytest.param(
            srf.EnsembleFilter(stay), {"analysis_times": [1.0]}, marks=pytest.mark.slow
        ),
    ],
)
def test_a_withheld_observation_is_compared_but_changes_nothing(filt, options):
    data = srf.Observations([1.0], [[2.0, 7.0]], 1.0, [0, 0], use=[True, False])
    run = srf.run_filter(filt, MEMBERS, data, **options)
    assert_allclose([run.mean[0, 0], run.log_likelihood], [1, norm.logpdf(2, 0, 2**0.5)])
    assert_allclose(run.innovations.residual, [[2, 7]])
    assert_allclose(run.obs_weight, [[1, 0]])
    assert run.innovations.count == 1


@pytest.mark.slow
def test_the_scores_of_an_angle_do_not_depend_on_where_north_is(result):
    data = srf.Observations(DATA.times, DATA.values % 360, 1.0, srf.Angular(period=360))
    wrapped = srf.hindcast(KALMAN, MEMBERS, data, LEADS, burn_in=BURN_IN)
    assert_allclose(*(jax.tree.leaves(x.by_source) for x in (wrapped, result)), atol=1e-9)


def test_a_gaussian_on_a_log_scale_predicts_the_log_normal_mean():
    ahead = srf.forecast(
        KALMAN, KALMAN.init(MEMBERS, 0), [4.0], srf.LogScale(jax.numpy.exp)
    )
    assert_allclose(ahead.obs_mean, np.e)
