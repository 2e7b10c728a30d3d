"""The pair of ensembles, observation bias and the control forecast."""

import ast
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.parts import Case
from tests.support.transforms import pose

RNG, CASE = np.random.default_rng(0), Case()
A = 0.8 * np.eye(3) + 0.1 * RNG.normal(size=(3, 3))


def linear(x, t0, t1, key):
    return A @ x


def curved(x, t0, t1, key):
    return A @ x + jnp.sin(x[::-1])


def squares(x):
    return x[:2] ** 2


@pytest.mark.parametrize(("groups", "p"), [(2, 2), (3, 9), (7, 2)])
def test_each_group_takes_the_kalman_gain_of_the_others(groups, p):
    members, H, obs = RNG.normal(size=(7, 3)), RNG.normal(size=(p, 3)), RNG.normal(size=p)
    posed = pose(members, obs, np.eye(p), H)
    w, T = posed.solve(srf.CrossValidated(groups))
    found = members.mean(axis=0) + (w + 6**0.5 * T) @ posed.X
    perturbed = obs + posed.draws - posed.draws.mean(axis=0)
    for own in (np.arange(first, 7, groups) for first in range(groups)):
        P = np.cov(np.delete(members, own, axis=0).T)
        gain = np.linalg.solve(H @ P @ H.T + np.eye(p), H @ P)
        assert_allclose(found[own], members[own] + (perturbed - members @ H.T)[own] @ gain)


@pytest.mark.slow
@pytest.mark.parametrize("members", [10, pytest.param(16, marks=pytest.mark.long)])
def test_the_pair_has_a_spread_nearer_its_error_than_the_stochastic_filter(members, key):
    twin, ring = srf.experiments.lorenz96(400), np.arange(40)
    near, ratios = srf.Localization(ring, ring, 3.0, srf.Periodic(40)), []
    for transform in srf.Stochastic(), srf.CrossValidated():
        study = srf.monte_carlo(
            srf.EnsembleFilter(twin.model, transform, 1.0, near), twin, members, 4, key
        )
        ratios.append(study.spread.mean() / study.rmse.mean())
    assert abs(np.log(ratios[1])) < abs(np.log(ratios[0]))


def test_too_few_groups_or_members_are_refused(key):
    with pytest.raises(ValueError, match="groups must be a whole number from 2, but is 1"):
        srf.CrossValidated(1)
    with pytest.raises(ValueError, match="2 groups need 4 members, but there are 3"):
        srf.analysis(np.eye(3), np.zeros(3), 1.0, srf.CrossValidated(), key=key)


def test_the_estimated_biases_are_those_of_the_augmented_kalman_filter(key):
    seen, readings = np.array([0, 1, 2, 0]), RNG.normal(size=(8, 4))
    bias = srf.ObservationBias(["b", "a", "b", None], {"a": 1.0, "b": 2.0}, seen)
    members = bias.augment(RNG.normal(size=(9, 3)), key)
    data = srf.Observations(np.arange(1, 9), readings, 0.3, bias)
    run = srf.run_filter(srf.EnsembleFilter(bias.model(linear)), members, data, 0)

    whole = np.c_[members.state, members.constants["bias"]]
    x, P, M = whole.mean(axis=0), np.cov(whole.T), np.eye(5)
    assert_allclose(np.diag(P)[3:], [4, 1])
    M[:3, :3], H = A, np.c_[np.eye(3)[seen], [[1, 0], [0, 1], [1, 0], [0, 0]]]
    for obs in readings:
        x, P = M @ x, M @ P @ M.T
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.3 * np.eye(4))
        x, P = x + gain @ (obs - H @ x), P - gain @ H @ P
    assert bias.labels == ("b", "a")
    assert_allclose(run.mean.constants["bias"][-1], x[3:])
    assert_allclose(run.spread.constants["bias"][-1], np.diag(P)[3:] ** 0.5)


@pytest.mark.slow
def test_a_twin_draws_true_biases_and_a_localized_filter_finds_them(key):
    plain, ring = srf.experiments.lorenz96(400), np.arange(40)
    bias = srf.ObservationBias([None, "north", "south", "north"] * 10, 1.0)
    model = bias.model(plain.model)
    twin = srf.Twin(model, bias.initial(plain.initial), plain.times, 1.0, bias, 0.0)
    near = srf.Localization(ring, ring, 6.0, srf.Periodic(40))
    case = twin.simulate(key, 20)
    filt = srf.EnsembleFilter(model, inflation=srf.Augmented(1.03, 1.01), localization=near)
    found = srf.run_filter(filt, case.ensemble, case.data, 0.0).mean.constants["bias"]
    assert abs(case.truth.constants["bias"]).max() > 0.3
    assert_allclose(found[-1], case.truth.constants["bias"][-1], atol=0.15)


def test_members_without_biases_and_miscounted_groups_are_refused(key):
    bias, members = srf.ObservationBias([0, None], 1.0), np.eye(3)
    with pytest.raises(ValueError, match=r"no biases.*augment"):
        srf.analysis(members, [0, 0], 1.0, observe=bias)
    with pytest.raises(ValueError, match="2 labels, but observe gives 3"):
        srf.analysis(bias.augment(members, key), [0, 0], 1.0, observe=bias)


@pytest.mark.slow
def test_the_control_filter_follows_the_papers_equations(tmp_path):
    members, readings = RNG.normal(size=(4, 3)), RNG.normal(1, 1, (3, 2))
    filt = srf.ControlForecast(srf.EnsembleFilter(curved, inflation=1.1))
    run = srf.run_filter(
        filt, members, srf.Observations([1, 2, 3], readings, 1.0, squares), 0
    )
    x = members.mean(axis=0)
    for obs, mean, spread in zip(readings, run.mean, run.spread, strict=True):
        x, *members = (np.asarray(curved(z, 0, 1, None)) for z in (x, *members))
        X = (np.array(members) - x) / 3**0.5
        Y = (np.array(list(map(squares, members))) - squares(x)) / 3**0.5
        values, vectors = np.linalg.eigh(np.eye(4) + Y @ Y.T)
        x = x + (vectors / values @ vectors.T @ Y @ (obs - squares(x))) @ X
        X = vectors / values**0.5 @ vectors.T @ X
        assert_allclose([mean, spread], [x, np.linalg.norm(X, axis=0)])
        members = x + 1.1 * 3**0.5 * X
    assert abs(X.sum(axis=0)).max() > 0.01
    srf.files.save_checkpoint(tmp_path / "state", run.state)
    assert_allclose(srf.files.load_checkpoint(tmp_path / "state").ensemble, members)


@pytest.mark.slow
def test_on_a_linear_model_the_control_filter_is_the_plain_one():
    filt = CASE.ensemble_filter(
        localization=CASE.near(), model_noise=srf.SquareRootNoise(0.1)
    )
    plain, control = (
        srf.run_filter(x, CASE.ensemble, CASE.record())
        for x in (filt, srf.ControlForecast(filt))
    )
    assert_allclose([control.mean, control.spread], [plain.mean, plain.spread])


def test_the_control_filter_refuses_bounds():
    with pytest.raises(ValueError, match="cannot honour bounds"):
        srf.ControlForecast(CASE.ensemble_filter(bounds=srf.Clip(0)))


@pytest.mark.parametrize(
    "method",
    [srf.CrossValidated, srf.RankHistogram, srf.ObservationBias, srf.ControlForecast],
)
def test_a_user_could_have_written_it(method):
    tree = ast.parse(inspect.getsource(inspect.getmodule(method)))
    imports = [x for x in ast.walk(tree) if isinstance(x, ast.ImportFrom) and x.level]
    assert {alias.name for x in imports for alias in x.names} <= set(srf.__all__)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        (srf.Clip(0), "would bound the observations' biases"),
        (srf.Augmented(srf.Angle(), None), "Angular"),
    ],
)
def test_bounds_that_would_spoil_a_bias_are_refused(bounds, words, key):
    bias = srf.ObservationBias([0, None, None], 1.0)
    with pytest.raises(ValueError, match=words):
        srf.analysis(
            bias.augment(np.eye(3), key), np.ones(3), 1.0, observe=bias, bounds=bounds
        )


def test_the_control_filter_refuses_a_random_model_and_prior_inflation(key):
    def wander(x, t0, t1, key):
        return x + jax.random.normal(key, x.shape)

    with pytest.raises(TypeError, match="gives the model no key"):
        srf.run_filter(
            srf.ControlForecast(srf.EnsembleFilter(wander)),
            CASE.ensemble,
            CASE.record(),
            key=key,
        )
    with pytest.raises(ValueError, match="cannot honour inflation of the prior"):
        srf.ControlForecast(CASE.ensemble_filter(inflation=srf.AdaptiveInflation()))
