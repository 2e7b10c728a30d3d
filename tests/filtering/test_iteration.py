import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxsrf as srf
from tests.support.kalman import moments
from tests.support.linear import Spiral, assert_filtered, exact, linear_problem
from tests.support.processes import run_script

ENSEMBLE, DATA = linear_problem()


@pytest.mark.slow
def test_iterating_changes_nothing_on_a_linear_problem():
    filt = srf.EnsembleFilter(Spiral(), iterate=srf.IEnKF(4))
    assert_filtered(srf.run_filter(filt, ENSEMBLE, DATA), exact(ENSEMBLE, DATA))


@pytest.mark.parametrize("through_model", [False, True])
def test_iterations_find_the_most_likely_state(through_model):
    obs, R, (mean, P) = np.exp([2.2, 0.1, 1.5]), 1e-4, moments(ENSEMBLE)

    def cost(x):
        return (x - mean) @ np.linalg.solve(P, x - mean) + np.sum(
            (np.exp(x) - obs) ** 2
        ) / R

    best = minimize(cost, np.log(obs)).x
    if through_model:
        filt = srf.EnsembleFilter(lambda x, *_: jnp.exp(x), iterate=srf.IEnKF())
        found = np.log(filt.step(filt.init(ENSEMBLE, 0.0), 1.0, obs, R)[1].posterior)
    else:
        filt = srf.EnsembleFilter(None, iterate=srf.MLEF())
        found = filt.assimilate(filt.init(ENSEMBLE, 0.0), obs, R, jnp.exp)[1].posterior
    laplace = np.linalg.inv(np.linalg.inv(P) + np.diag(np.exp(2 * best)) / R)
    assert_allclose(found.mean(axis=0), best, rtol=0, atol=1e-4)
    assert_allclose(found.std(axis=0, ddof=1), np.sqrt(np.diag(laplace)), rtol=0.02)


@pytest.mark.slow
@pytest.mark.long
def test_the_iterative_filter_nears_its_published_errors():
    # A median of fewer or shorter runs turns on rounding, since one lapse dominates a run.
    output = run_script(
        """
        from benchmarks import nonlinear
        for problem in nonlinear.lorenz63(500), nonlinear.lorenz96(400):
            print(np.median(nonlinear.study(problem, realizations=15).rmse))
        """,
        optimized=True,
    )
    lorenz63, lorenz96 = map(float, output.split())
    assert lorenz63 <= 0.34
    assert lorenz96 <= 0.50
