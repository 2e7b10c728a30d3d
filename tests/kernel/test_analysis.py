import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from tests.support.kalman import assert_moments, kalman_update, moments, random_problem
from tests.support.processes import run_script

ORDERS = [(3, 6, 9), (3, 9, 5), (6, 3, 9), (9, 3, 6), (6, 9, 3), (9, 6, 3), (4, 2, 3)]


@pytest.mark.parametrize(("n", "m", "p"), ORDERS)
def test_matches_the_kalman_equations_under_jit_and_vmap(n, m, p):
    problems = [random_problem(n, m, p, seed) for seed in range(3)]

    @jax.jit
    @jax.vmap
    def analyse(E, y, R, H):
        stats = srf.innovations(E, y, R, observe=H)
        return srf.analysis(E, y, R, observe=H), stats.log_likelihood

    results = analyse(*map(np.stack, zip(*problems, strict=True)))
    for problem, posterior, found in zip(problems, *results, strict=True):
        mean, covariance, log_likelihood = kalman_update(*problem)
        assert_moments(posterior, mean, covariance)
        assert_allclose(found, log_likelihood, rtol=1e-11)


def test_members_are_those_of_the_symmetric_root():
    E, y, R, H = random_problem(4, 6, 5)
    X = E - E.mean(axis=0)
    values, vectors = np.linalg.eigh(np.eye(6) + X @ H.T @ np.linalg.solve(R, H @ X.T) / 5)
    expected = kalman_update(E, y, R, H)[0] + (vectors / np.sqrt(values)) @ vectors.T @ X
    assert_allclose(srf.analysis(E, y, R, observe=H), expected, atol=1e-13)


def test_R_is_a_variance_and_lists_of_integers_will_do():
    assert_moments(srf.analysis([[-1], [0], [1]], [1], 4), [0.2], [[0.8]], 1e-14)


@pytest.mark.slow
def test_every_form_of_R_and_observe_agrees():
    E, y, _, _ = random_problem(4, 6, 5)
    indices = [3, 0, 0, 2, 1]
    expected = srf.analysis(E, y, 2 * np.eye(5), observe=np.eye(4)[indices])
    for R, options in [
        (2, {"observe": indices}),
        ([2] * 5, {"observe": lambda x: x[np.array(indices)]}),
        (2.0, {"predicted": E[:, indices]}),
    ]:
        assert_allclose(srf.analysis(E, y, R, **options), expected, atol=1e-13)


def test_a_pytree_keeps_its_structure_and_dtypes():
    E, y, R, H = random_problem(4, 6, 5)
    tree = {"z": E[:, 0].astype(np.float32), "a": E[:, 1:].reshape(6, 3, 1)}
    found = srf.analysis(tree, y, R, observe=lambda x: H @ jnp.append(x["z"], x["a"]))
    assert (found["z"].dtype, found["a"].shape) == (np.float32, (6, 3, 1))
    expected = srf.analysis(E, y, R, observe=H)
    assert_allclose(np.column_stack([found["z"], found["a"][..., 0]]), expected, atol=1e-6)


def test_innovations_match_their_definitions():
    E, y, R, H = random_problem(4, 6, 5)
    mean, P = moments(E)
    d, D = y - H @ mean, H @ P @ H.T + R
    stats = srf.innovations(E, y, R, observe=H)
    assert_allclose(stats.residual, d)
    assert_allclose(stats.variance, np.diag(D))
    assert_allclose(stats.chi_square, d @ np.linalg.solve(D, d))
    marginal = -np.sum(d**2 / np.diag(D) + np.log(2 * np.pi * np.diag(D))) / 2
    assert_allclose(stats.marginal_log_likelihood, marginal)


@pytest.mark.parametrize("dense", [False, True])
def test_each_realization_leaves_out_its_own_missing_values(dense):
    E, y, R, H = random_problem(4, 6, 5)
    R = R if dense else np.diag(R)
    ys = np.where([[0, 1, 0, 0, 1], [1, 0, 0, 0, 0], [1] * 5], np.nan, y)

    def analyse(y):
        stats = srf.innovations(E, y, R, observe=H)
        return srf.analysis(E, y, R, observe=H), stats.log_likelihood

    posteriors, log_likelihoods = jax.vmap(analyse)(ys)
    for row in range(2):
        mean, covariance, log_likelihood = kalman_update(E, ys[row], R, H)
        assert_moments(posteriors[row], mean, covariance)
        assert_allclose(log_likelihoods[row], log_likelihood)
    assert_array_equal(posteriors[2], E)
    assert log_likelihoods[2] == 0


def test_masked_arrays_and_none_mean_missing():
    E, _, R, H = random_problem(4, 6, 5)
    expected = srf.analysis(E, [1, np.nan, 2, 3, 4], R, observe=H)
    for obs in (np.ma.masked_equal([1, -999, 2, 3, 4], -999), [1, None, 2, 3, 4]):
        assert_array_equal(srf.analysis(E, obs, R, observe=H), expected)


def test_no_observations_change_nothing():
    E = random_problem(4, 6, 5)[0]
    assert_array_equal(srf.analysis(E, [], 1.0, observe=[]), E)
    assert srf.innovations(E, [], 1.0, observe=[]).log_likelihood == 0


def test_order_and_units_of_observations_change_no_member():
    E, y, R, H = random_problem(4, 6, 5)
    expected = srf.analysis(E, y, R, observe=H)
    for A in (np.eye(5)[[3, 1, 4, 0, 2]], np.diag([1, 1e6, 1, 1, 1])):
        found = srf.analysis(E, A @ y, A @ R @ A.T, observe=A @ H)
        assert_allclose(found, expected, atol=1e-12)


def test_many_observations_form_no_square_array():
    p = 100_000
    E = np.random.default_rng(0).normal(size=(5, p))
    compiled = jax.jit(srf.analysis).lower(E, np.zeros(p), np.ones(p)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20 * E.nbytes
    X = (E - E.mean(axis=0)) / 2
    w = np.linalg.solve(np.eye(5) + X @ X.T, X @ -E.mean(axis=0))
    posterior = compiled(E, np.zeros(p), np.ones(p))
    assert_allclose(posterior.mean(axis=0), E.mean(axis=0) + w @ X, atol=1e-10)


@pytest.mark.slow
def test_a_large_state_keeps_its_digits_and_its_mask():
    E, y, R, _ = random_problem(5, 6, 5)
    copies = 40_001
    wide = np.tile(E, copies) + 1e6
    wide[:, -1], wide[:, -2] = np.nan, 0.1
    posterior = np.asarray(srf.analysis(wide, y + 1e6, R, observe=np.arange(5)))
    expected = np.tile(srf.analysis(E, y, R), copies)
    assert_allclose(posterior[:, :-2] - 1e6, expected[:, :-2], atol=2e-9)
    assert_array_equal(posterior[:, -2:], wide[:, -2:])
    wide[3, 1000] = np.nan
    analyse = jax.jit(lambda E: srf.analysis(E, y, R, observe=np.arange(5)))
    assert np.isnan(analyse(wide)).all()


@pytest.mark.slow
def test_what_has_no_spread_is_unchanged_with_finite_gradients():
    E, y, R, H = random_problem(4, 6, 5)
    gradient = jax.jit(jax.grad(lambda E: jnp.sum(srf.analysis(E, y, R, observe=H) ** 2)))
    E[:, 2] = 0.1
    for prior, still in ((E, [2]), (np.tile(E[0], (6, 1)), slice(None))):
        assert_array_equal(srf.analysis(prior, y, R, observe=H)[:, still], prior[:, still])
        assert np.isfinite(gradient(prior)).all()


@pytest.mark.parametrize("p", [2, 12])
def test_extreme_R_is_accurate(p):
    # Repeating two observations keeps S of low rank, and the answer a 2 × 2 problem.
    E, y, _, H = random_problem(4, 6, 2)
    for scales in ([1e-12] * 2, [1e-12, 1], [1e-6, 1e6], [1e12] * 2):
        R, copies = np.array(scales), p // 2
        repeated = np.tile(y, copies), np.tile(R * copies, copies)
        posterior = srf.analysis(E, *repeated, observe=np.tile(H, (copies, 1)))
        assert_moments(posterior, *kalman_update(E, y, R, H)[:2], tolerance=1e-8)
        prior = np.cov((E @ H.T).T)
        variances = np.diag(np.linalg.inv(np.linalg.inv(prior) + np.diag(1 / R)))
        assert_allclose(np.var(posterior @ H.T, axis=0, ddof=1), variances, rtol=1e-7)


def test_float32_is_accurate_or_flagged():
    E, y, _, H = random_problem(4, 6, 2)
    single = E.astype(np.float32)
    for R in (1e-6, 1.0, 1e12):
        posterior = srf.analysis(single, y, R, observe=H)
        assert posterior.dtype == np.float32
        assert_moments(posterior, *kalman_update(single, y, R, H)[:2], tolerance=2e-5)
    with pytest.raises(ValueError, match=r"variance is up to .* times R.*float32"):
        srf.analysis(single, y, 1e-12, observe=H)


@pytest.mark.slow
def test_without_64_bit_mode_results_are_float32_and_float64_warns():
    output = run_script(
        """
        import warnings
        E = np.array([[-1.0], [0.0], [1.0]])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            srf.analysis(E.astype(np.float32), np.ones(1), np.float64(4))
            quiet = len(caught)
            posterior = srf.analysis(E, [1], 4)
        print(quiet, posterior.dtype, f"{posterior.mean():.5f}", caught[0].message)
        """,
        x64=False,
    )
    assert output.startswith("0 float32 0.20000")
    assert 'jax.config.update("jax_enable_x64", True)' in output
