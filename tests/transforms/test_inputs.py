"""Every transform, on the kinds of input that users bring."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxsrf as srf
from jaxsrf._kernel.transforms.base import Problem
from tests.support.kalman import kalman_update, moments, random_problem
from tests.support.transforms import TALL, WIDE, analyse, centred, each, pose

BOTH = [TALL, WIDE]


def close(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def assert_exact(entry, members, inputs, tolerance=1e-10):
    """Whatever of the Kalman update this transform promises."""
    members = np.asarray(members, np.float64)
    assert np.isfinite(members).all()
    mean, covariance, _ = kalman_update(*inputs)
    if entry.unbiased and entry.kalman_weights:
        close(members.mean(axis=0), mean, tolerance)
    if entry.square_root:
        about = members - mean
        close(about.T @ about / (len(members) - 1), covariance, tolerance)


@each(BOTH)
def test_a_missing_observation_is_as_if_deleted(entry, sizes):
    ensemble, obs, R, H = random_problem(*sizes)
    obs[1] = np.nan
    members = analyse(entry.transform, ensemble, obs, R, H)
    assert_exact(entry, members, (ensemble, obs, R, H))
    # Nothing of it is left: neither its row of H and R, nor its place among the others.
    H[1] += 5
    seen = np.flatnonzero(~np.isnan(obs))
    R[1, seen] = R[seen, 1] = 0
    close(analyse(entry.transform, ensemble, obs, R, H), members)
    if not isinstance(entry.transform, srf.Stochastic | srf.CrossValidated):
        last = [*seen, 1]
        moved = obs[last], R[np.ix_(last, last)], H[last]
        close(analyse(entry.transform, ensemble, *moved), members)


@each(smooth=False)
def test_a_missing_observation_leaves_the_eigenvector_conventions_alone(entry):
    ensemble, obs, R, H = random_problem(*TALL)
    deleted = analyse(entry.transform, ensemble, obs[1:], R[1:, 1:], H[1:])
    obs[0] = np.nan
    close(analyse(entry.transform, ensemble, obs, R, H), deleted)


@each(BOTH)
def test_nothing_observed_changes_nothing(entry, sizes):
    ensemble, obs, R, H = random_problem(*sizes)
    assert (analyse(entry.transform, ensemble, obs * np.nan, R, H) == ensemble).all()


@each(BOTH)
def test_order_does_not_change_the_moments(entry, sizes):
    ensemble, obs, R, H = inputs = random_problem(*sizes)
    members = analyse(entry.transform, ensemble, obs[::-1], R[::-1, ::-1], H[::-1])
    assert_exact(entry, members, inputs)
    if entry.name in ("etkf", "direct", "denkf", "finite-size", "rotated"):
        close(members, analyse(entry.transform, *inputs))


@each(BOTH)
def test_the_units_of_an_observation_do_not_change_the_members(entry, sizes):
    ensemble, obs, R, H = inputs = random_problem(*sizes)
    units = np.where(np.arange(len(obs)) == 1, 1e6, 1)
    scaled = obs * units, R * np.outer(units, units), H * units[:, None]
    close(analyse(entry.transform, ensemble, *scaled), analyse(entry.transform, *inputs))


@each(BOTH)
def test_what_has_no_spread_stays_as_it_is(entry, sizes):
    ensemble, obs, R, H = random_problem(*sizes)
    ensemble[:, 1] = 0.1
    members = analyse(entry.transform, ensemble, obs, R, H)
    assert_exact(entry, members, (ensemble, obs, R, H))
    close(members[:, 1], 0.1, 1e-13)
    ensemble[:] = ensemble[0]
    close(analyse(entry.transform, ensemble, obs, R, H), ensemble, 1e-13)


@each([(3, 2, 2)])
def test_two_members_are_enough(entry, sizes):
    inputs = random_problem(*sizes)
    assert_exact(entry, analyse(entry.transform, *inputs), inputs)


@each(BOTH, kalman_weights=True)
@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e12])
def test_extreme_r_is_accurate_or_flagged(entry, sizes, scale):
    ensemble, _, R, H = random_problem(*sizes)
    R *= scale
    noise = np.random.default_rng(1).normal(size=len(R)) * np.sqrt(scale)
    problem = pose(ensemble, H @ ensemble[0] + noise, R, H)
    w, T = problem.solve(entry.transform)
    if isinstance(entry.transform, srf.Direct) and scale == 1e-12:
        assert np.isnan(T).all()
        return
    # Judge each direction in units of its own analysis spread.
    U, sigma, Vt = np.linalg.svd(problem.S, full_matrices=False)
    rank = min(sizes[1] - 1, sizes[2])
    U, sigma, Vt = U[:, :rank], sigma[:rank], Vt[:rank]
    shrink = 1 / np.sqrt(1 + sigma**2)
    close(w @ U / shrink, sigma * shrink * (Vt @ problem.s), 1e-2)
    found = T @ U / shrink
    if entry.square_root:
        close(found.T @ found, np.eye(rank), 1e-6)
    elif entry.name == "stochastic":
        E = centred(problem.draws) / np.sqrt(sizes[1] - 1)
        close(found, (U + E @ Vt.T * sigma) * shrink, 1e-6)
    elif entry.name == "denkf":
        close(T @ U, U * (1 + shrink**2) / 2, 1e-9)


def test_direct_says_when_observations_are_too_accurate_for_it():
    with pytest.raises(ValueError, match=r"Direct gave no finite result.* larger R"):
        srf.analysis(np.eye(3, 1), [0.0], 1e-12, srf.Direct())


@each([TALL])
def test_float32_pytrees_and_a_nonlinear_observe_under_vmap(entry, sizes, key):
    ensemble, obs, _, H = random_problem(*sizes)
    ensembles = np.stack([ensemble] * 5).astype(np.float32)
    ensembles[3, 2, 0] = np.nan
    batch = np.stack([obs] * 5).astype(np.float32)
    batch[1, 0] = batch[2, 1:] = np.nan

    def observe(state):
        flat = jnp.concatenate([state["a"][None], state["b"].ravel()])
        return jnp.sin(H.astype(np.float32) @ flat)

    def one(ensemble, obs):
        state = {"a": ensemble[:, 0], "b": ensemble[:, 1:, None]}
        return srf.analysis(state, obs, 0.5, entry.transform, observe=observe, key=key)

    result = jax.jit(jax.vmap(one))(ensembles, batch)
    assert result["a"].dtype == result["b"].dtype == np.float32
    members = np.concatenate([np.asarray(result["a"])[..., None], result["b"][..., 0]], -1)
    assert np.isnan(members[3]).all()
    assert (members[4] == members[0]).all()
    # The state, augmented with its predictions, has a linear operator.
    augmented, picks = np.hstack([ensemble, np.sin(ensemble @ H.T)]), np.eye(7)[4:]
    for found, obs in zip(members[:3], batch[:3].astype(float), strict=True):
        assert np.isfinite(found).all()
        mean, covariance, _ = kalman_update(augmented, obs, 0.5, picks)
        if entry.unbiased and entry.kalman_weights:
            close(moments(found)[0], mean[:4], 1e-4)
        if entry.square_root:
            close((found - mean[:4]).T @ (found - mean[:4]) / 12, covariance[:4, :4], 1e-4)


@each([TALL])
def test_indices_and_variances_agree_with_matrices(entry, sizes):
    ensemble, obs, _, _ = random_problem(*sizes)
    variances, indices = np.array([0.5, 1, 4]), np.array([3, 0, 2])
    members = analyse(entry.transform, ensemble, obs, variances, indices)
    matrices = block_diag(*variances), np.eye(4)[indices]
    close(members, analyse(entry.transform, ensemble, obs, *matrices))


def largest_array(jaxpr):
    inner = [
        getattr(value, "jaxpr", value)
        for equation in jaxpr.eqns
        for param in equation.params.values()
        for value in (param if isinstance(param, tuple) else [param])
        if hasattr(value, "eqns")
    ]
    own = [v.aval.size for equation in jaxpr.eqns for v in equation.outvars]
    return max([0, *own, *map(largest_array, inner)])


@each([(100_000, 6, 100_000)])
def test_none_forms_a_large_square_array(entry, sizes, key):
    n, m, p = sizes
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(m, n), (p,), (p,)]]
    traced = jax.make_jaxpr(lambda *x: srf.analysis(*x, entry.transform, key=key))(*shapes)
    assert largest_array(traced.jaxpr) <= 4 * m * p


@each(needs_key=True)
def test_a_random_transform_asks_for_its_key(entry):
    ensemble, obs, R, H = random_problem(*TALL)
    with pytest.raises(ValueError, match="key is None"):
        srf.analysis(ensemble, obs, R, entry.transform, observe=H)


@each(local=False)
def test_a_transform_that_cannot_be_localized_says_why(entry, key):
    places = np.arange(3.0)
    with pytest.raises(ValueError, match=r"cannot be localized: .* points"):
        srf.analysis(
            np.eye(8, 3),
            places,
            1.0,
            entry.transform,
            localization=srf.Localization(places, places, 1.0),
            key=key,
        )


@pytest.mark.slow
def test_finite_size_inflates_each_neighbourhood_by_its_own_surprise():
    ensemble = random_problem(3, 8, 1)[0]
    obs, places = np.array([9.0, 3.0]), np.array([0.0, 10, 20])
    localization = srf.Localization(places, places[:2], 1.0)

    @jax.jit
    def local(ensemble):
        return srf.analysis(
            ensemble, obs, 1.0, srf.FiniteSize(), observe=[0, 1], localization=localization
        )

    members = np.asarray(local(ensemble))
    for i in 0, 1:
        alone = ensemble[:, i : i + 1], obs[i : i + 1], np.eye(1), np.eye(1)
        close(members[:, i], analyse(srf.FiniteSize(), *alone)[:, 0])
    assert (members[:, 2] == ensemble[:, 2]).all()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: srf.OneSidedETKF(svd="yes"), TypeError, "svd must be True or False"),
        (lambda: srf.Direct(cholesky=1), TypeError, "cholesky must be True or False"),
        (lambda: srf.Rotated(srf.ETKF), TypeError, "Add parentheses"),
        (lambda: srf.Rotated(srf.ETKF(), "no"), TypeError, "mean_preserving must be"),
        (lambda: srf.Stochastic(svd_shortcut=True), ValueError, "pass sample_R=True"),
        (lambda: srf.Stochastic(orthogonal=True, centred=False), ValueError, "always"),
        (lambda: srf.FiniteSize(0), ValueError, "certainty"),
        (lambda: srf.FiniteSize([1, 2]), ValueError, "one number"),
    ],
)
def test_bad_options_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_orthogonal_perturbations_ask_for_more_members_than_variables(key):
    with pytest.raises(ValueError, match="at least 6 members"):
        srf.analysis(np.eye(5, 4), np.ones(4), 1, srf.Stochastic(orthogonal=True), key=key)


@pytest.mark.parametrize("transform", [srf.ETKF(), srf.DEnKF(), srf.Serial()])
def test_a_built_in_transform_solves_an_edited_problem(transform):
    rng = np.random.default_rng(0)
    S, s = jnp.asarray(rng.normal(size=(4, 6))), jnp.asarray(rng.normal(size=6))
    rest = S, jnp.ones(6, bool), None
    problem, expected = Problem(S, s, *rest), transform(Problem(S / 2, s, *rest), None)
    for edited in (
        eqx.tree_at(lambda p: p.S, problem, S / 2),
        dataclasses.replace(problem, S=S / 2),
    ):
        assert eqx.tree_equal(transform(edited, None), expected)
