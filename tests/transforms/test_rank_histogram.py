import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsrf as srf
from benchmarks import tracer
from tests.support.walks import stay

RNG = np.random.default_rng(0)
SKEWED = RNG.gamma(1.5, size=(20, 1))
FIELD = np.maximum(RNG.normal(0.6, 0.5, (20, 1)) + RNG.normal(0, 0.3, (20, 6)), 0)
SEEN, READINGS = np.array([0, 1, 4]), np.array([0.0, 0.3, 1.2])


def darts(members, obs, R, is_bounded):
    oracle = pytest.importorskip("pydartlab.algorithms.increments")
    return members + oracle.obs_increment_rhf(members, obs, R, is_bounded).increments


@pytest.mark.parametrize("lower", [None, 0.0])
def test_the_increments_are_those_of_dart_lab(lower):
    for obs, R in (1.0, 1.0), (-1.0, 0.2), (0.05, 0.01), (9.0, 1.0):
        found = srf.analysis(SKEWED, [obs], R, srf.RankHistogram(lower))[:, 0]
        assert_allclose(found, darts(SKEWED[:, 0], obs, R, lower == 0), atol=1e-10, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "observe", [np.array([[-2.0]]), lambda x: -2 * x], ids=["matrix", "function"]
)
def test_an_observed_quantity_takes_its_bound_from_the_state(observe):
    found = srf.analysis(
        3 - SKEWED, [-7.0], 0.8, srf.RankHistogram(upper=3), observe=observe
    )
    assert_allclose(3 - found[:, 0], darts(SKEWED[:, 0], -0.5, 0.2, True), atol=1e-10)


@pytest.mark.slow
def test_a_difference_of_positive_variables_has_no_bound():
    members = np.hstack([5 + SKEWED, np.full_like(SKEWED, 5)])
    found = srf.analysis(
        members, [-2], 0.1, srf.RankHistogram(0), observe=np.array([[1.0, -1]])
    )
    assert (found[:, 0] < found[:, 1]).any()


@pytest.mark.slow
@pytest.mark.parametrize("half_width", [None, 1.5])
def test_with_no_bounds_it_is_andersons_serial_regression(half_width):
    members, taper = FIELD + RNG.normal(0, 0.01, FIELD.shape), np.ones((3, 6))
    near = half_width and srf.Localization(np.arange(6), SEEN, half_width)
    if near:
        taper = np.asarray(srf.gaspari_cohn(abs(SEEN[:, None] - np.arange(6)) / half_width))
    found = srf.analysis(
        members, READINGS, 0.1, srf.RankHistogram(), observe=SEEN, localization=near
    )
    for j, obs, weights in zip(SEEN, READINGS, taper, strict=True):
        slopes = np.cov(members.T)[j] / members[:, j].var(ddof=1)
        moves = darts(members[:, j], obs, 0.1, False) - members[:, j]
        members = members + np.outer(moves, weights * slopes)
    assert_allclose(found, members, atol=1e-10)


@pytest.mark.slow
def test_a_bounded_variable_is_regressed_as_the_probit_of_its_rank():
    """It is a steep function of the observed one, so its new values are that function's."""
    x = stats.norm.ppf(np.arange(1, 200) / 200)
    transform = srf.RankHistogram([-np.inf, 0])
    found = srf.analysis(np.c_[x, np.exp(2 * x)], [-1.0], 0.5, transform, observe=[0])
    assert_allclose(np.log(found[8:, 1]), 2 * found[8:, 0], atol=0.02)


@pytest.mark.slow
def test_many_members_find_the_posterior_of_heavy_tails_and_a_mass_on_the_bound():
    members = np.maximum(stats.norm.ppf(np.arange(1, 2000) / 2000) + 0.5, 0)
    R = srf.StudentT(0.5, 3.0)
    weights = stats.t.pdf(0.8 - members, 3, scale=(0.5 / 3) ** 0.5)
    found = srf.analysis(members[:, None], [0.8], R, srf.RankHistogram(0))
    for measure in np.square, np.logical_not:
        assert_allclose(
            measure(found).mean(), np.average(measure(members), weights=weights), 0.01
        )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_inflation_takes_a_member_past_a_bound_or_changes_what_is_out_of_reach(dtype):
    members = np.minimum(np.c_[FIELD, FIELD[:, 0]], 1).astype(dtype)
    near = srf.Localization([0, 1, 2, 3, 4, 5, 50], SEEN, 2.0)
    inflation = srf.Multiplicative(2.0, prior=True), srf.RelaxToPriorSpread(0.5), 1.5
    filt = srf.EnsembleFilter(stay, srf.RankHistogram(0, 1), inflation, near)
    run = srf.run_filter(filt, members, srf.Observations([0], [READINGS], 0.1, SEEN))
    assert 0 == run.ensemble.min() < run.ensemble.mean() < run.ensemble.max() == 1
    assert_array_equal(run.ensemble[:, -1], members[:, -1])


@pytest.mark.slow
def test_a_clip_gives_it_its_bounds():
    found = srf.analysis(
        FIELD, READINGS, 0.1, srf.RankHistogram(), observe=SEEN, bounds=srf.Clip(0)
    )
    assert_allclose(
        found, srf.analysis(FIELD, READINGS, 0.1, srf.RankHistogram(0), observe=SEEN)
    )


@pytest.mark.slow
@pytest.mark.long
def test_its_gradient_is_that_of_finite_differences_with_members_on_the_bound():
    @jax.jit
    def loss(params):
        filt = srf.EnsembleFilter(stay, srf.RankHistogram(0), params[0], R_scale=params[1])
        data = srf.Observations([0], [READINGS], 0.1, SEEN)
        return jnp.sum(srf.run_filter(filt, np.c_[FIELD, np.zeros(20)], data).ensemble ** 2)

    at = np.array([1.0, 1.3])
    expected = [(loss(at + x) - loss(at - x)) / 2e-7 for x in 1e-7 * np.eye(2)]
    assert_allclose(jax.grad(loss)(at), expected, 1e-4)


@pytest.mark.slow
def test_a_smoother_keeps_to_the_bounds():
    data = srf.Observations([0, 1, 2], [READINGS] * 3, 0.1, SEEN)
    filt = srf.EnsembleFilter(stay, srf.RankHistogram(0))
    smoothed = srf.run_smoother(filt, FIELD, data, save=srf.Save(ensembles=True))
    assert smoothed.ensembles.min() >= 0
    assert_allclose(smoothed.mean[0], smoothed.mean[-1], atol=1e-9)


@pytest.mark.slow
def test_a_tracer_with_exact_zeros_is_never_negative(key):
    filt = tracer.filters()["RankHistogram"]
    found = srf.monte_carlo(
        filt, tracer.twin(60), 20, 1, key, statistics=tracer.STATISTICS, series=True
    )
    assert not found.series["negative"].any()
    assert found.statistics["zero"] > 0
    assert found.statistics["tracer RMSE"] < 0.6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"R": np.eye(3) + 0.1}, "R has correlations"),
        ({"iterate": srf.MLEF()}, "Leave iterate out"),
        ({"bounds": srf.Positive()}, "or use Clip"),
        ({"transform": srf.Rotated(srf.RankHistogram())}, "cannot be wrapped"),
        ({"transform": srf.RankHistogram([0, 0])}, "lower does not fit the state"),
    ],
)
def test_what_it_cannot_honour_is_refused(options, words, key):
    given = {"R": 0.1, "transform": srf.RankHistogram(0), "observe": SEEN, "key": key}
    with pytest.raises(ValueError, match=words):
        srf.analysis(FIELD + 1, READINGS, **given | options)


def test_bounds_must_be_in_order():
    with pytest.raises(ValueError, match="needs lower < upper"):
        srf.RankHistogram(1, 0)


@pytest.mark.slow
def test_percentages_under_the_bounds_of_a_fraction_are_refused():
    with pytest.raises(ValueError, match="left its bounds"):
        srf.analysis(30 * SKEWED, [0.5], 0.1, srf.RankHistogram(0, 1))
