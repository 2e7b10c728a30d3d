import jax.numpy as jnp
import numpy as np
import pytest

import jaxsrf as srf

MASKED = np.random.default_rng(0).normal(size=(8, 4)) + np.array([0, 0, 0, np.nan])
H = np.eye(4)[:2]


@pytest.mark.parametrize(
    "observe",
    [
        np.eye(4)[[0, 1, 3]],
        lambda x: np.eye(4)[[0, 1, 3]] @ x,
        lambda x: jnp.append(H @ x, x[3]),
        lambda x: jnp.append(H @ jnp.nan_to_num(x), x[3]),
    ],
)
def test_a_mask_takes_only_the_observation_of_its_own_variable(observe):
    data = srf.Observations([0.0], [[3.0, 3.0, 3.0]], 0.01, observe)
    run = srf.run_filter(srf.EnsembleFilter(lambda x, t0, t1, key: x), MASKED, data)
    expected = srf.analysis(MASKED[:, :3], [3.0, 3.0], 0.01, observe=[0, 1])
    np.testing.assert_allclose(run.ensemble[:, :3], expected)
