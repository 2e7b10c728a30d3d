import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.linear import Spiral, exact, linear_problem

ENSEMBLE, DATA = linear_problem()


def central_differences(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return [(function(point + h) - function(point - h)) / (2 * step) for h in shifts]


@pytest.mark.slow
@pytest.mark.long
def test_the_likelihoods_gradient_is_that_of_statsmodels():
    def likelihood(point):
        decay, Q = point
        filt = srf.EnsembleFilter(Spiral(decay), model_noise=srf.SquareRootNoise(Q))
        return srf.run_filter(filt, ENSEMBLE, DATA).log_likelihood

    point = np.array([0.1, 0.3])
    expected = central_differences(
        lambda x: exact(ENSEMBLE, DATA, x[1], Spiral(x[0])).llf_obs.sum(), point
    )
    assert_allclose(jax.jit(jax.grad(likelihood))(point), expected, rtol=1e-6)


@pytest.mark.slow
def test_the_smoothers_derivative_is_that_of_statsmodels():
    def first_mean(decay):
        return srf.run_smoother(srf.EnsembleFilter(Spiral(decay)), ENSEMBLE, DATA).mean[0]

    (expected,) = central_differences(
        lambda x: exact(ENSEMBLE, DATA, model=Spiral(x[0])).smoothed_state[:, 0], [0.1]
    )
    assert_allclose(jax.jit(jax.jacfwd(first_mean))(0.1), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.long
def test_a_gradient_through_10_000_cycles_needs_little_memory():
    cycles, rng = 10_000, np.random.default_rng(0)
    ensemble = rng.normal(size=(8, 100))
    data = srf.Observations(np.arange(cycles), rng.normal(size=(cycles, 1)), 1.0, [0])

    def likelihood(inflation):
        filt = srf.EnsembleFilter(
            lambda x, *_: 0.9 * jnp.roll(x, 1) + 0.1 * ensemble[0] * x[0] / (1 + x[0] ** 2),
            inflation=inflation,
        )
        return srf.run_filter(filt, ensemble, data).log_likelihood

    compiled = jax.jit(jax.value_and_grad(likelihood)).lower(np.float64(1.02)).compile()
    # Keeping just the ensemble of every cycle would take 64 MB.
    assert compiled.memory_analysis().temp_size_in_bytes < 0.05 * cycles * ensemble.nbytes
    (expected,) = central_differences(lambda x: compiled(x[0])[0], [1.02])
    assert_allclose(compiled(np.float64(1.02))[1], expected, rtol=1e-4)
