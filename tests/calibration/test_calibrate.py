import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import jaxsrf as srf
from tests.support.kalman import assert_moments, kalman_update, moments, random_problem

pytestmark = pytest.mark.filterwarnings("ignore::jaxsrf.FilterWarning")

PRIOR, OBS, R, H = random_problem(4, 12, 6)
OBS[2] = np.nan
FAILS = PRIOR[:, 0] > np.sort(PRIOR[:, 0])[-3]


def linear(x):
    return H @ x


def brittle(x):
    """It fails for two members of the prior, and for no later one."""
    return jnp.where(jnp.isin(x[0], PRIOR[FAILS, 0]), jnp.nan, H @ x)


def curved(x):
    return H @ x + 0.1 * jnp.sin(H @ x)


def marked(*values, mark=pytest.mark.long):
    return pytest.param(*values, marks=mark)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": srf.IES()},
        marked(
            {"scheme": srf.ESMDA([9, 0.3, 50]), "transform": srf.Serial()},
            mark=pytest.mark.slow,
        ),
        marked({"iterations": 3, "transform": srf.EAKF()}),
        marked({"iterations": 1}),
        marked({"scheme": srf.IES([2, 7]), "transform": srf.Rotated(srf.ETKF())}),
        marked({"scheme": srf.IES(), "iterations": 3}),
    ],
)
@pytest.mark.parametrize("forward", [linear, brittle])
def test_a_linear_fit_is_the_kalman_update_of_the_survivors(forward, options, key):
    fit = srf.calibrate(forward, PRIOR, OBS, R, key, **options)
    failed = FAILS & (forward is brittle)
    np.testing.assert_array_equal(fit.failed, failed)
    assert np.isnan(fit.ensemble[failed]).all()
    assert_moments(fit.samples(), *kalman_update(PRIOR[~failed], OBS, R, H)[:2])
    np.testing.assert_allclose(fit.predicted, fit.ensemble @ H.T, atol=1e-12)
    assert (fit.ok, fit.converged, fit.used[-1]) == (True, True, 1)
    seen = ~np.isnan(OBS)
    misses = (OBS - fit.samples() @ H.T)[:, seen]
    squares = np.sum(misses * np.linalg.solve(R[seen][:, seen], misses.T).T, axis=1)
    assert fit.misfit[-1] == pytest.approx(squares.mean() / 5)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [marked(srf.ESMDA()), srf.IES()])
def test_so_it_is_with_more_parameters_than_members_and_it_warns_of_the_collapse(scheme):
    prior, obs, R, H = random_problem(30, 8, 20)
    with pytest.warns(srf.FilterWarning, match="collapsed: the data pin down 7 of its 7"):
        fit = srf.calibrate(lambda x: H @ x, prior, obs, R, scheme=scheme)
    assert_moments(fit.ensemble, *kalman_update(prior, obs, R, H)[:2])


def answers(loop, lost=()):
    return {i: np.asarray(curved(x)) for i, x in loop.ask().items() if i not in lost}


def test_a_later_round_with_failures_is_the_tempered_analysis_of_its_survivors():
    loop = srf.Calibration(PRIOR, OBS, R, scheme=srf.ESMDA([4, 2, 4], regress=False))
    loop = loop.tell(answers(loop).values())
    survivors = np.array([x for i, x in loop.ask().items() if i not in (0, 7)])
    expected = srf.analysis(survivors, OBS, 2 * R, observe=curved)
    loop = loop.tell(answers(loop, (0, 7)))
    np.testing.assert_allclose(list(loop.ask().values()), expected, atol=1e-12)
    with pytest.raises(ValueError, match="run 2, since too many members failed: 7 of 12"):
        loop.tell(answers(loop, range(6)))
    with pytest.raises(ValueError, match="not done after 2 rounds"):
        loop.fit()
    loop = loop.tell(answers(loop))
    with pytest.warns(
        srf.FilterWarning, match="3 of 12 members failed.*2 in run 1, 1 in run 3"
    ):
        fit = loop.tell([None, *list(answers(loop).values())[1:]]).fit()
    assert fit.failed_in.tolist() == [1, 3, -1, -1, -1, -1, -1, 1, -1, -1, -1, -1]


@pytest.mark.parametrize("members", [12, marked(6)])
def test_regression_keeps_a_rounds_moments_and_moves_the_members_by_one_affine_map(members):
    prior, obs = PRIOR[:members, :3], np.append(OBS, 1)

    def forward(x):
        return jnp.append(H[:, :3] @ jnp.sin(x), x[0] ** 2)

    loop = srf.Calibration(prior, obs, 0.5, iterations=2)
    found = np.array(list(loop.tell(map(forward, prior)).ask().values()))
    assert_moments(found, *moments(srf.analysis(prior, obs, 1.0, observe=forward)))
    assert (
        np.linalg.lstsq(np.column_stack([prior, np.ones(members)]), found)[1].max() < 1e-20
    )


@pytest.mark.slow
def test_on_the_lynx_and_hare_it_agrees_with_mcmc():
    from benchmarks.calibration import lynx_hare_fit

    # From the benchmark's chains. posteriordb has 0.547, 0.0277, 0.800 and 0.0241.
    mean, spread = np.array(
        [[0.546, 0.0279, 0.799, 0.0241], [0.057, 0.0038, 0.081, 0.0032]]
    )
    samples = lynx_hare_fit(300, 0).samples()[:, 2:]
    assert (abs(samples.mean(0) - mean) < spread).all()
    assert (abs(np.log(samples.std(0) / spread)) < np.log(1.5)).all()


def test_ask_and_tell_through_checkpoints_is_calibrate(tmp_path):
    path, first = tmp_path / "loop", srf.Calibration(PRIOR, OBS, R)
    srf.files.save_checkpoint(path, first)
    while not (loop := srf.files.load_checkpoint(path, like=first)).done:
        srf.files.save_checkpoint(path, loop.tell(answers(loop)))
    fit = srf.calibrate(curved, PRIOR, OBS, R, batch_size=5)
    np.testing.assert_allclose(loop.fit().ensemble, fit.ensemble, atol=1e-12)
    with pytest.raises(ValueError, match="other inputs: obs has"):
        srf.files.load_checkpoint(path, like=srf.Calibration(PRIOR, OBS + 1, R))


def test_the_iterative_smoother_reaches_the_mode_of_a_nearly_gaussian_posterior():
    from scipy.optimize import least_squares

    obs, (mean, P) = np.asarray(curved(PRIOR[0] * 0.9)), moments(PRIOR)
    root = np.linalg.cholesky(np.linalg.inv(P)).T
    best = least_squares(
        lambda x: np.append((curved(x) - obs) / 0.01, root @ (x - mean)), mean, xtol=1e-14
    )
    fit = srf.calibrate(curved, PRIOR, obs, 1e-4, scheme=srf.IES(tolerance=1e-3))
    found, covariance = moments(fit.ensemble)
    assert abs(best.jac @ (found - best.x)).max() < 0.01
    np.testing.assert_allclose(covariance @ best.jac.T @ best.jac, np.eye(4), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [srf.ESMDA(), marked(srf.IES(tolerance=1e-3))])
def test_under_vmap_and_grad_it_is_the_same_with_failures_too(scheme):
    def fit(gain, prior=PRIOR):
        def forward(x):
            return curved(x) * jnp.sqrt(gain * jnp.where(x[0] > 50, -1, 1))

        return srf.calibrate(forward, prior, OBS, R, scheme=scheme)

    def score(gain, prior):
        found = fit(gain, prior)
        return jnp.where(found.failed, 0, found.ensemble[:, 1]).sum(), found

    priors = np.stack([PRIOR + 99 * FAILS[:, None], PRIOR + 99])
    (_, found), slopes = jax.vmap(jax.value_and_grad(score, has_aux=True), (None, 0))(
        1.0, priors
    )
    assert found.ok.tolist() == [True, False]
    assert np.isnan(found.ensemble[1]).all()
    np.testing.assert_allclose(found.ensemble[0], fit(1.0, priors[0]).ensemble, atol=1e-10)
    ends = [float(score(1 + h, priors[0])[0]) for h in (1e-6, -1e-6)]
    assert slopes[0] == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5)


@pytest.mark.long
def test_a_plain_gradient_by_the_observations_is_the_kalman_gain():
    def first_mean(obs):
        fit = srf.calibrate(linear, PRIOR, obs, R, iterations=2)
        assert "traced" in str(fit)
        return fit.ensemble[:, 0].mean()

    base, *moved = (
        kalman_update(PRIOR, OBS + step, R, H)[0][0] for step in (0, *np.eye(len(OBS)))
    )
    np.testing.assert_allclose(jax.grad(first_mean)(OBS), moved - base, atol=1e-10)


@pytest.mark.long
def test_under_jit_a_failure_that_the_transform_cannot_pass_over_is_flagged():
    fit = jax.jit(lambda obs: srf.calibrate(brittle, PRIOR, obs, R, transform=srf.EAKF()))(
        OBS
    )
    assert not fit.ok
    assert "only the ETKF" in str(fit)


@pytest.mark.slow
def test_a_bounded_pytree_on_a_log_scale_is_the_kalman_update_of_its_logarithms(tmp_path):
    prior = {"a": np.exp(PRIOR[:, 0]), "b": np.exp(PRIOR[:, 1:])}
    fit = srf.calibrate(
        lambda x: jnp.exp(H @ jnp.log(jnp.append(x["a"], x["b"]))),
        prior, np.exp(OBS), R, bounds=srf.Positive(), log_scale=True,
    )  # fmt: skip
    assert_moments(np.log(fit.samples()), *kalman_update(PRIOR, OBS, R, H)[:2])
    from scipy.stats import norm

    below = norm.cdf(
        np.log(fit.band(0.8))[:, None], np.log(fit.predicted), np.diag(R) ** 0.5
    )
    np.testing.assert_allclose(below.mean(axis=1).T, [[0.1, 0.9]] * 6, atol=1e-8)
    assert f"{fit.ensemble['b'][:, 2].mean():#.4g}" in str(fit).split("b[2]")[1]
    dataset = srf.files.to_dataset(fit)
    for name, kept in ("a.nc", dataset), ("a.csv", dataset[["posterior", "failed_in"]]):
        srf.files.save_results(tmp_path / name, fit)
        xr.testing.assert_equal(srf.files.load_results(tmp_path / name)[list(kept)], kept)
    np.testing.assert_array_equal(srf.plots.misfit(fit).lines[0].get_ydata(), fit.misfit)
    edges = srf.plots.posterior(fit, "a").patches[1].get_data().edges
    assert edges[-1] == fit.ensemble["a"].max()
    drawn = srf.plots.predictions(fit, rows=slice(3, None)).lines[1].get_ydata()
    np.testing.assert_allclose(drawn, np.exp(OBS[3:]))
    plt.close("all")


def test_data_that_the_prior_cannot_reach_are_flagged_and_a_sound_fit_is_not():
    assert not srf.calibrate(linear, PRIOR, H @ PRIOR.mean(0) + 0 * OBS, R).doubts
    far = srf.calibrate(linear, PRIOR, H @ PRIOR.mean(0) + 99 * (np.arange(6) == 4), R)
    assert (
        "1 of 6 observations lie outside the prior's range, such as obs[4]" in far.doubts[0]
    )
    assert "final misfit" in far.doubts[1]


@pytest.mark.slow
def test_a_fit_that_is_cut_short_still_uses_all_the_data_and_says_so():
    with pytest.warns(srf.FilterWarning, match="not converged in 2 rounds"):
        fit = srf.calibrate(linear, PRIOR, OBS, R / 1e4, scheme=srf.ESMDA(most_rounds=2))
    assert_moments(fit.ensemble, *kalman_update(PRIOR, OBS, R / 1e4, H)[:2])


@pytest.mark.parametrize(
    ("forward", "options", "message"),
    [
        (lambda x: x, {}, r"forward gives shape \(4,\)"),
        (lambda x: np.asarray(x), {}, "ask and tell"),
        (linear, {"iterations": 0}, "iterations"),
        (linear, {"iterations": 3, "scheme": srf.ESMDA([1, 1])}, "has 2 factors"),
        (linear, {"scheme": "ies"}, "scheme must be"),
        (linear, {"names": "abc"}, "has 4 variables"),
        (
            linear,
            {"scheme": srf.IES(), "localization": srf.CorrelationLocalization()},
            "ESMDA",
        ),
    ],
)
def test_a_mistake_is_named(forward, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        srf.calibrate(forward, PRIOR, OBS, R, **options)


def test_names_may_not_swap_the_keys_of_a_dictionary():
    prior = {"slope": PRIOR[:, 0], "intercept": PRIOR[:, 1]}
    with pytest.raises(ValueError, match="would call 'intercept' 'slope'"):
        srf.Calibration(prior, OBS, 1.0, names=list(prior))


@pytest.mark.parametrize(
    ("other", "name"),
    [
        ({"bounds": srf.Positive()}, "bounds"),
        ({"scheme": srf.ESMDA(regress=False)}, "scheme"),
        ({"localization": srf.CorrelationLocalization(neighbours=3)}, "localization"),
    ],
)
def test_a_checkpoint_is_refused_under_other_settings(tmp_path, other, name):
    first = {"localization": srf.CorrelationLocalization()}
    saved, like = (
        srf.Calibration(abs(PRIOR), OBS, 1.0, **x) for x in (first, first | other)
    )
    srf.files.save_checkpoint(tmp_path / "a", saved)
    with pytest.raises(ValueError, match=f"other inputs: {name}"):
        srf.files.load_checkpoint(tmp_path / "a", like=like)


@pytest.mark.slow
def test_a_band_of_other_quantities_is_on_the_fits_scale_unless_told():
    obs = np.full(4, 500.0)
    fit = srf.calibrate(lambda x: 500 * jnp.exp(x), PRIOR / 9, obs, 0.04, log_scale=True)
    np.testing.assert_allclose(fit.band(0.9, fit.predicted, 0.04), fit.band(0.9))
    same = np.full((len(PRIOR), 1), 7.0)
    ends = fit.band(0.95, same, 1.0, log_scale=False)
    np.testing.assert_allclose(ends[:, 0], [7 - 1.95996, 7 + 1.95996], rtol=1e-5)


@pytest.mark.slow
def test_a_code_for_failure_and_a_record_with_no_values_are_pointed_out():
    loop = srf.Calibration(PRIOR, OBS, R, iterations=1)
    while not loop.done:
        loop = loop.tell(answers(loop) | {3: np.full(6, -9999.0)})
    assert "Member 3 of the prior" in " ".join(loop.fit().doubts)
    empty = srf.calibrate(linear, PRIOR, OBS * np.nan, R, iterations=1)
    assert "Every observation is missing" in empty.doubts[0]
