"""Derivatives through the public analysis. `test_check.py` tries harder inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsrf as srf
from tests.support.kalman import random_problem
from tests.support.transforms import TALL, each


def scorer(transform, key):
    _, _, _, H = random_problem(*TALL)
    probe = np.random.default_rng(1).normal(size=(TALL[1], TALL[0]))

    def score(ensemble, obs, R):
        members = srf.analysis(ensemble, obs, R, transform, observe=H, key=key)
        return jnp.sum(probe * members)

    return score


@each(smooth=True)
def test_gradients_match_finite_differences_and_stay_finite(entry, key):
    ensemble, obs, R, _ = random_problem(*TALL)
    obs[1] = np.nan
    inputs = ensemble, obs, np.diag(R)
    run = jax.jit(jax.value_and_grad(scorer(entry.transform, key), (0, 1, 2)))
    _, gradients = jax.device_get(run(*inputs))
    rng = np.random.default_rng(2)
    for i, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=gradient.shape)
        up, down = (
            float(run(*inputs[:i], inputs[i] + sign * step, *inputs[i + 1 :])[0])
            for sign in (1, -1)
        )
        assert np.sum(gradient * step) == pytest.approx((up - down) / 2, rel=1e-5)
    assert gradients[1][1] == gradients[2][1] == 0

    for hard in (ensemble * 0 + 1, obs), (ensemble, obs * np.nan):
        _, gradients = jax.device_get(run(*hard, np.diag(R)))
        assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.slow
def test_finite_size_has_second_derivatives_and_one_in_its_certainty():
    ensemble, obs, R, _ = random_problem(*TALL)

    def score(x):
        return scorer(srf.FiniteSize(x), None)(ensemble * x, obs, np.diag(R))

    def with_slope(x):
        return jax.jvp(score, (x,), (1.0,))

    run = jax.jit(lambda x: jax.jvp(with_slope, (x,), (1.0,)))
    up, down = np.array(run(1.3 + 1e-5)[0]), np.array(run(1.3 - 1e-5)[0])
    np.testing.assert_allclose(run(1.3)[1], (up - down) / 2e-5, rtol=1e-6)


@each(smooth=False)
@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_a_transform_without_a_derivative_refuses_to_give_one(entry, differentiate, key):
    ensemble, obs, R, _ = random_problem(*TALL)
    for transform in entry.transform, srf.Rotated(entry.transform):
        assert "eigenvalues cross" in transform.why_not_differentiable()
    with pytest.raises(TypeError, match="has no derivative"):
        jax.eval_shape(differentiate(scorer(entry.transform, key)), ensemble, obs, R)
