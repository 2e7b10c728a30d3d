"""Crowded observations, interpolated weights, and the short way for lone variables."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf


def test_the_short_way_equals_whole_weights_at_any_accuracy():
    rng, points = np.random.default_rng(0), np.arange(60)
    members, obs = rng.normal(size=(6, 60)), rng.normal(size=60)
    near = srf.Localization(points, points, 2.0)
    R = np.logspace(3, -6, 60)
    found, whole = (
        srf.analysis(members, obs, R, transform, localization=near)
        for transform in (srf.ETKF(), srf.WhitakerHamill())
    )
    assert_allclose(found, whole, atol=1e-11)


@pytest.mark.slow
def test_a_cluster_is_solved_apart_and_as_the_kalman_equations_say():
    rng, points = np.random.default_rng(0), np.arange(1000)
    seen = np.concatenate([points[::10], rng.integers(500, 503, 400)])
    members, obs = rng.normal(size=(5, 1000)), rng.normal(size=500)
    near = srf.Localization(points, seen, 6.0)
    assert sum(x.size for x in jax.tree.leaves(near._tables.of_sites)) < 50_000
    found = np.asarray(srf.analysis(members, obs, 4.0, observe=seen, localization=near))
    X = (members - members.mean(axis=0)) / 2
    for i in 3, 488, 501, 999:
        weight = np.asarray(near.taper(abs(seen - i) / 6.0))
        Y, used = X[:, seen[weight > 0]], weight > 0
        gain = X[:, i] @ Y @ np.linalg.inv(Y.T @ Y + np.diag(4 / weight[used]))
        change = gain @ (obs - members.mean(axis=0)[seen])[used]
        assert_allclose(found[:, i].mean(), members[:, i].mean() + change)
        assert_allclose(found[:, i].var(ddof=1), (X[:, i] - Y @ gain) @ X[:, i])


@pytest.mark.slow
def test_interpolated_weights_are_exact_at_their_sites_and_linear_between():
    rng = np.random.default_rng(0)
    coords = np.stack(np.meshgrid([0, 1, 4, 5], range(7), indexing="ij"), -1).reshape(-1, 2)
    # Every variable has the same members, so its analysis shows its weights.
    members = np.tile(rng.normal(size=(5, 1)), 28)
    given = {"predicted": rng.normal(size=(5, 10)), "obs": rng.normal(size=10), "R": 1.0}
    full, coarse = (
        srf.analysis(
            members,
            localization=srf.Localization(coords, coords[::3], 2.0, solve_every=k),
            **given,
        ).reshape(5, 4, 7)
        for k in (1, 3)
    )
    assert_allclose(coarse[:, ::3, ::3], full[:, ::3, ::3])
    corners = np.einsum("mij,i,j->m", full[:, ::3, :4:3], [0.8, 0.2], [1 / 3, 2 / 3])
    assert_allclose(coarse[:, 1, 2], corners)


def test_interpolation_refuses_scattered_points():
    coords = np.random.default_rng(0).random((50, 2))
    with pytest.raises(ValueError, match="solve_every needs a rectangular grid"):
        srf.Localization(coords, coords, 0.3, solve_every=2)
