import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf

MEMBERS = 10_000
PULL = diffrax.ODETerm(lambda t, y, args: -y)
STILL = diffrax.ODETerm(lambda t, y, args: jax.tree.map(jnp.zeros_like, y))
MIXING = np.array([[1.0, 0.0, 0.5], [0.5, 1.0, 0.0]])


def forecast(model, start, key, t0=0.0):
    filt = srf.EnsembleFilter(model)
    members = np.tile(start, (MEMBERS, 1))
    return np.asarray(filt.forecast(filt.init(members, t0, key), t0 + 1).ensemble)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "options", "covariance"),
    [
        (0.5, {"solver": diffrax.ShARK(), "steps": 5}, np.eye(2) / 4),
        (np.array([1.0, 0.5]), {"max_step": 0.02}, np.diag([1, 0.25])),
        (MIXING, {"steps": 50, "noise_size": 3}, MIXING @ MIXING.T),
    ],
)
def test_an_ornstein_uhlenbeck_process_has_its_moments(g, options, covariance, key):
    members = forecast(srf.SDEModel(PULL, lambda t, y, args: g, **options), [1.0, 2.0], key)
    assert_allclose(members.mean(axis=0), np.array([1, 2]) / np.e, atol=0.03)
    assert_allclose(np.cov(members.T), covariance * (1 - np.exp(-2)) / 2, 0.05, 0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "mean"),
    [(diffrax.Euler(), 1), (diffrax.ItoMilstein(), 1), (diffrax.Heun(), np.exp(1 / 8))],
)
def test_the_solver_chooses_between_ito_and_stratonovich(solver, mean, key):
    model = srf.SDEModel(STILL, lambda t, y, args: y / 2, solver, steps=20)
    members = forecast(model, [1.0, 1.0], key)
    assert_allclose(members.mean(axis=0), mean, atol=0.025)
    assert_allclose(np.cov(np.log(members).T), np.eye(2) / 4, atol=0.02)


def test_increments_stay_independent_in_float32_far_from_time_zero(key):
    model = srf.SDEModel(STILL, lambda t, y, args: 1.0, steps=10)
    members = forecast(model, np.float32([0]), key, t0=1.7e9)
    assert members.dtype == np.float32
    assert_allclose(members.var(), 1, rtol=0.05)


def test_the_noise_has_a_derivative_and_fits_a_pytree(key):
    def end(size):
        model = srf.SDEModel(STILL, lambda t, y, size: size, steps=3, args=size)
        return model({"a": 0.0, "b": np.zeros(2)}, 0, 1, key)["b"][0]

    value, slope = jax.jit(jax.value_and_grad(end))(2.0)
    assert value != 0
    assert_allclose(slope, value / 2)


def test_bad_arguments_are_named(key):
    model = srf.SDEModel(PULL, lambda t, y, args: MIXING, steps=1)
    with pytest.raises(ValueError, match=r"diffusion returns shape \(2, 3\)"):
        model(np.ones(2), 0, 1, key)
    with pytest.raises(ValueError, match="key is None"):
        model(np.ones(2), 0, 1)
    with pytest.raises(TypeError, match="solver of SDEs"):
        srf.SDEModel(PULL, model.diffusion, srf.RK4(), steps=1)
    with pytest.raises(ValueError, match="no step size"):
        srf.SDEModel(PULL, model.diffusion)
