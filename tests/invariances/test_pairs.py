"""Each transform honours each other part, or refuses it; and so for bands and errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsrf as srf
from tests.support.parts import Case
from tests.support.transforms import TRANSFORMS

pytestmark = pytest.mark.slow

KEY, CASE = jax.random.key(0), Case()
EVERY = {entry.name: entry.transform for entry in TRANSFORMS}
EVERY |= {"netf": srf.NETF(), "rank-histogram": srf.RankHistogram()}
MIXING = {"eakf", "one-sided", "one-sided-svd", "rotated", "rotated-freely"}
each_transform = pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=() if x in ("rotated", "netf") else pytest.mark.long)
        for x in EVERY
    ],
)


def stay(x, t0, t1, key):
    return x


def members_after(name, R=None, **parts):
    filt = srf.EnsembleFilter(stay, EVERY[name], **parts)
    return srf.run_filter(filt, CASE.ensemble, CASE.record(R)[:1], key=KEY).ensemble


@each_transform
def test_what_is_out_of_view_stays_with_its_member(name):
    """Observations that tell nothing must leave each member beside its own past."""
    x, view = CASE.ensemble, srf.View(lambda state: state["now"])
    filt = srf.EnsembleFilter(stay, EVERY[name], view=view)
    arguments = filt, {"now": x, "past": x}, CASE.record(1e10)[:1]
    if name in MIXING:
        with pytest.raises(ValueError, match=r"mixes the members.*past"):
            srf.run_filter(*arguments, key=KEY)
    else:
        end = srf.run_filter(*arguments, key=KEY).ensemble
        assert_allclose(
            end["now"], end["past"], atol=0.15 if name == "finite-size" else 1e-3
        )


@each_transform
def test_relaxing_to_the_priors_anomalies_never_shrinks_them(name):
    options = {"R": 1e10, "inflation": srf.RelaxToPriorPerturbations(0.5)}
    if name in MIXING:
        with pytest.raises(ValueError, match="would shrink"):
            members_after(name, **options)
    else:
        assert_allclose(members_after(name, **options).std(0), CASE.ensemble.std(0), 0.05)


@each_transform
def test_a_linear_update_takes_any_errors_variance_and_another_refuses(name):
    if name == "netf":
        with pytest.raises(ValueError, match="weighs the members by Gaussian errors"):
            members_after(name, srf.Laplace(CASE.R))
    elif name == "rank-histogram":  # which follows their density
        assert (
            abs(members_after(name, srf.Laplace(CASE.R)) - members_after(name)).max() > 0.05
        )
    else:
        assert_allclose(members_after(name, srf.Laplace(CASE.R)), members_after(name), 1e-9)


@pytest.mark.long
@each_transform
def test_bounds_and_a_taper_that_never_bite_change_no_mean(name):
    expected = members_after(name)
    if name != "rank-histogram":  # which regresses a bounded variable by its rank
        assert_allclose(members_after(name, bounds=srf.Clip(-1e3, 1e3)), expected, 1e-9)
    near = srf.Localization(np.arange(4), CASE.observed, 1e6)
    if EVERY[name].why_not_local():
        with pytest.raises(ValueError, match="cannot be localized"):
            members_after(name, localization=near)
    else:
        assert_allclose(
            members_after(name, localization=near).mean(0), expected.mean(0), 1e-7
        )


LEVELS = np.array([0.05, 0.75, 0.999])
DISTRIBUTIONS = {
    "student": (srf.StudentT(4.0, 3.0), stats.t(3, scale=2 / 3**0.5)),
    "laplace": (srf.Laplace(4.0), stats.laplace(scale=2**0.5)),
}


@pytest.mark.parametrize(("R", "exact"), DISTRIBUTIONS.values(), ids=DISTRIBUTIONS)
@pytest.mark.parametrize("kind", [srf.EnsembleFilter, srf.KalmanFilter])
def test_a_band_follows_the_errors_distribution(kind, R, exact):
    filt, known = kind(stay), np.array([[-1e-4], [1e-4]])
    ahead = srf.forecast(filt, filt.init(known, 0.0), [1.0], R=R, quantiles=LEVELS)
    assert_allclose(ahead.obs_quantiles.ravel(), exact.ppf(LEVELS), 1e-3)


@pytest.mark.parametrize(("R", "exact"), DISTRIBUTIONS.values(), ids=DISTRIBUTIONS)
def test_so_do_a_hindcasts_scores_and_a_fits_band(R, exact):
    known = np.array([[-1e-4], [0], [1e-4]])
    readings = exact.ppf((np.arange(200) + 0.5) / 200)[:, None]
    data = srf.Observations(np.arange(201.0), np.vstack([[0], readings]), R)
    scores = srf.hindcast(srf.EnsembleFilter(stay), known, data, 1, band=0.5)
    assert_allclose(scores.coverage, 0.5, atol=1e-6)
    pairs = abs(readings - readings.T).mean()
    assert_allclose(scores.crps, pairs / 2, 0.01)
    fit = srf.calibrate(lambda p: p, known, [0.0], R)
    assert_allclose(fit.band(0.5).ravel(), exact.ppf([0.25, 0.75]), 1e-3)


def test_a_relative_error_gives_a_low_forecast_no_false_precision():
    x = np.linspace(4, 16, 2001)
    density = stats.norm.pdf(x, 2, 2) * stats.norm.pdf(10, x, 0.1 * x)
    mean = np.average(x, weights=density)
    exact = mean, np.average((x - mean) ** 2, weights=density) ** 0.5
    found = srf.analysis([[0.0], [2.0], [4.0]], [10.0], srf.RelativeError(0.1))
    assert_allclose([found.mean(), found.std(ddof=1)], exact, 0.05)


READINGS = 10 * (1 + 0.2 * np.random.default_rng(0).normal(size=(400, 1)))
GAUGE = srf.Observations(np.arange(400.0), READINGS, srf.RelativeError(0.2))


def in_windows(prior):
    ends = GAUGE.times[3::4]
    return srf.run_filter(srf.EnsembleFilter(stay), prior, GAUGE, analysis_times=ends).mean[
        -1
    ]


METHODS = {
    "ensemble": lambda x: srf.run_filter(srf.EnsembleFilter(stay), x, GAUGE).mean[-1],
    "kalman": lambda x: srf.run_filter(srf.KalmanFilter(stay), x, GAUGE).mean[-1],
    "particles": lambda x: srf.run_filter(srf.ParticleFilter(stay), x, GAUGE, key=KEY).mean[
        -1
    ],
    "windows": in_windows,
    "calibration": lambda x: (
        srf.calibrate(lambda p: jnp.repeat(p, 400), x, READINGS[:, 0], GAUGE.R)
        .samples()
        .mean()
    ),
}


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_relative_error_biases_no_method(method):
    """The readings' mean has a standard error of 0.1. Their own variances would cost 1."""
    prior = np.random.default_rng(1).normal(10, 2, (200, 1))
    assert_allclose(method(prior), READINGS.mean(), atol=0.2)
