import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.kalman import random_problem

E, y, R, H = random_problem(4, 6, 5)


def changed(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


@pytest.mark.parametrize("call", [srf.analysis, srf.innovations])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"R": 0}, "R is 0.0, but a variance must be positive"),
        ({"R": [1, 1, -2, 1, 1]}, r"R\[2\] is -2.0"),
        ({"R": np.nan}, "R is nan"),
        ({"R": [1, 1, 1]}, "R has 3 variances but obs has 5 values"),
        ({"R": changed(R, (0, 1), 0.4)}, "not symmetric"),
        ({"R": 2 - np.eye(5)}, "not positive definite"),
        ({"R": "1"}, "R must hold real numbers"),
        ({"ensemble": E[:1]}, "at least 2 members"),
        ({"ensemble": E.T}, "may be transposed"),
        ({"ensemble": E.T, "observe": None, "obs": y[:4], "R": 1}, "transposed"),
        ({"ensemble": changed(E, (3, 1), np.nan)}, "Member 3 of ensemble"),
        ({"ensemble": changed(E, 2, np.inf)}, "Member 2 of ensemble"),
        ({"ensemble": E * np.nan}, "NaN throughout"),
        ({"ensemble": {"a": E, "b": E[:3]}}, "same leading member axis"),
        ({"ensemble": {"a": E, "b": E}}, "observe must be a function"),
        ({"observe": [0, 1, 2, 3, 4]}, r"observe\[4\] is 4, which is out of range"),
        ({"observe": [0.0, 1, 2, 3, 3]}, "integer indices"),
        ({"observe": [True] * 5}, "integer indices"),
        ({"observe": lambda x: x}, "obs has 5 values, but observe returns 4"),
        ({"observe": lambda x: jnp.log(x[0] - 3) * jnp.ones(5)}, r"Member \d predicts nan"),
        ({"obs": changed(y, 1, np.inf)}, r"obs\[1\] is inf"),
        ({"obs": y[:, None]}, "must be a vector"),
        ({"predicted": E @ H.T}, "not both"),
        ({"predicted": H @ E.T, "observe": None}, r"must be \(members, observations\)"),
    ],
)
def test_bad_input_names_its_cause(call, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(**({"ensemble": E, "obs": y, "R": R, "observe": H} | changes))


def test_a_random_transform_asks_for_a_key():
    with pytest.raises(
        ValueError, match="Stochastic draws random numbers, but key is None"
    ):
        srf.analysis(E, y, R, srf.Stochastic(), observe=H)


def test_a_transform_must_be_an_instance():
    with pytest.raises(TypeError, match="Add parentheses"):
        srf.analysis(E, y, R, srf.ETKF, observe=H)


@pytest.mark.slow
def test_a_traced_failure_stays_in_its_realization_and_out_of_shared_gradients():
    variances, indices = np.diag(R), np.array([0, 1, 2, 3, 3])
    cases = [
        (E, y, variances, indices),
        (changed(E, (3, 1), np.nan), y, variances, indices),
        (E, changed(y, 0, np.inf), variances, indices),
        (E, y, changed(variances, 2, -1), indices),
        (E, y, variances, changed(indices, 0, 7)),
    ]

    def total(scale, batch):
        posteriors = jax.vmap(lambda E, y, R, i: srf.analysis(E, y, scale * R, observe=i))(
            *batch
        )
        return jnp.sum(jnp.where(jnp.isnan(posteriors), 0, posteriors) ** 2), posteriors

    batch = tuple(map(np.stack, zip(*cases, strict=True)))
    gradient, posteriors = jax.jit(jax.grad(total, has_aux=True))(1.0, batch)
    assert np.isnan(posteriors[1:]).all()

    def alone(scale):
        return srf.analysis(E, y, scale * variances, observe=indices)

    assert_allclose(posteriors[0], alone(1.0), atol=1e-13)
    assert_allclose(
        gradient, np.sum(alone(1 + 1e-6) ** 2 - alone(1 - 1e-6) ** 2) / 2e-6, rtol=1e-6
    )


def test_a_traced_covariance_that_is_not_one_gives_nan():
    batch = np.stack([R, 2 - np.eye(5), changed(R, (0, 1), 0.4)])
    posteriors = jax.vmap(lambda R: srf.analysis(E, y, R, observe=H))(batch)
    assert np.isnan(posteriors).all(axis=(1, 2)).tolist() == [False, True, True]
