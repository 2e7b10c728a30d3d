import jax
import numpy as np
import pytest

import jaxsrf as srf
from tests.support.kalman import kalman_update, moments


def test_each_variable_takes_the_kalman_update_by_its_strongest_correlations():
    rng, m, p = np.random.default_rng(0), 20, 8
    ensemble, obs = rng.normal(size=(m, 3000)), rng.normal(size=p)
    ensemble[:, -1] = 7
    near = srf.CorrelationLocalization(neighbours=2)
    found = np.asarray(
        srf.analysis(ensemble, obs, 0.5, observe=np.arange(p), localization=near)
    )
    low, high = np.tanh((np.sqrt(2 * np.log(p)) + np.arange(2)) / np.sqrt(m - 3))
    counts = []
    for i in (*range(60), *range(2900, 2999)):
        both = np.column_stack([ensemble[:, i], ensemble[:, :p]])
        strength = abs(np.corrcoef(both.T)[0, 1:])
        x = np.clip((strength - low) / (high - low), 0, 1) * (
            strength >= np.sort(strength)[-2]
        )
        weight, seen = x**2 * (3 - 2 * x), x > 0
        counts.append(seen.sum())
        mean, P = moments(both)
        if seen.any():
            mean, P, _ = kalman_update(
                both, obs[seen], 0.5 / weight[seen], np.eye(p + 1)[1:][seen]
            )
        np.testing.assert_allclose(
            [found[:, i].mean(), found[:, i].var(ddof=1)], [mean[0], P[0, 0]], atol=1e-10
        )
    assert set(counts) == {0, 1, 2}
    assert (found[:, -1] == 7).all()


@pytest.mark.slow
def test_it_keeps_a_filter_of_few_members_on_track_with_no_places(key):
    twin = srf.experiments.lorenz96(300)
    near = srf.CorrelationLocalization(threshold=1.5)
    errors = [
        srf.monte_carlo(
            srf.EnsembleFilter(twin.model, None, 1.08, x), twin, 12, 1, key
        ).rmse[0]
        for x in (near, None)
    ]
    assert errors[0] < 0.6 < 1 < errors[1]


@pytest.mark.long
def test_its_threshold_has_a_derivative():
    ensemble = np.random.default_rng(0).normal(size=(10, 30))

    def total(threshold):
        near = srf.CorrelationLocalization(threshold)
        return srf.analysis(ensemble, np.ones(30), 1.0, localization=near).sum()

    slope = (total(1.5 + 1e-6) - total(1.5 - 1e-6)) / 2e-6
    assert jax.grad(total)(1.5) == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.slow
def test_a_fit_is_refused_if_the_cap_on_neighbours_would_leave_a_parameter_too_wide():
    prior = np.random.default_rng(0).normal(size=(40, 3))
    H = np.tile([0.0, 1, 0], (48, 1))

    def fit(neighbours):
        near = srf.CorrelationLocalization(neighbours=neighbours)
        loop = srf.Calibration(prior, np.zeros(48), 1.0, iterations=1, localization=near)
        while not loop.done:
            loop = loop.tell(H @ x for x in loop.ask().values())
        return loop.fit()

    with pytest.raises(ValueError, match="bears on more observations"):
        fit(12)
    whole, exact = fit(48), kalman_update(prior, np.zeros(48), np.ones(48), H)[1][1, 1]
    assert not whole.doubts
    assert whole.samples()[:, 1].var(ddof=1) == pytest.approx(exact)
