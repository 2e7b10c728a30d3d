"""Models, filters and optimizers of other people's making, on problems with an answer."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.walks import exact_filter, stay, walk

pytestmark = pytest.mark.slow


def noise(filt):
    return filt.model_noise


class Solved(eqx.Module):
    rate: float

    def __call__(self, state, t0, t1, key):
        term = diffrax.ODETerm(lambda t, y, rate: 1 - rate * y)
        solution = diffrax.diffeqsolve(term, diffrax.Heun(), t0, t1, 0.25, state, self.rate)
        return solution.ys[0]


@jax.custom_vjp
def times(rate, state):
    return rate * state


times.defvjp(lambda a, x: (a * x, (a, x)), lambda s, g: (jnp.vdot(s[1], g), s[0] * g))


class Adjoint(eqx.Module):
    rate: float

    def __call__(self, state, t0, t1, key):
        return state + (t1 - t0) * (1 - times(self.rate, state))


class Foreign(eqx.Module):
    rate: float

    def __call__(self, state, t0, t1, key):
        change = jax.pure_callback(
            np.multiply, state, self.rate[None], state, vmap_method="broadcast_all"
        )
        return state + (t1 - t0) * (1 - change)


@pytest.mark.parametrize(
    ("model", "method"), [(Solved, "gradient"), (Adjoint, "gradient"), (Foreign, "search")]
)
@pytest.mark.long
def test_a_constant_is_found_with_a_reverse_derivative_or_none(model, method, key):
    def draw(key):
        return 5 * jax.random.normal(key, (2,))

    twin = srf.Twin(model(jnp.array(1.0)), draw, np.arange(12) / 4, 1e-3)
    filt = srf.EnsembleFilter(model(jnp.array(0.5)), model_noise=0.01)
    tuned = srf.tune(filt, twin, 4, key, lambda f: f.model, realizations=2)
    assert tuned.method == method
    assert_allclose(tuned.filter.model.rate, 1, rtol=0.05)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.contrib.prodigy(),
        optax.contrib.dog(),
        optax.MultiSteps(optax.adam(0.3), 10),
        optax.lbfgs(),
        optax.chain(optax.adam(0.2), optax.contrib.reduce_on_plateau()),
    ],
    ids=["prodigy", "dog", "MultiSteps", "lbfgs", "reduce_on_plateau"],
)
@pytest.mark.long
def test_an_optimizer_that_starts_slowly_or_needs_the_loss_finds_the_noise(optimizer, key):
    tuned = srf.tune(exact_filter(variance=5.0), walk(), 4, key, noise, optimizer=optimizer)
    assert 0.15 < tuned.filter.model_noise.variance < 0.4
    assert tuned.confidence > 0.99


def test_an_optimizer_that_never_moves_is_no_success(key):
    filt = exact_filter(variance=5.0)
    tuned = srf.tune(filt, walk(), 4, key, noise, optimizer=optax.scale(0.0), steps=8)
    assert not tuned.improved
    assert tuned.filter is filt


def test_a_filter_with_no_derivative_is_searched_and_says_so(key):
    filt = srf.EnsembleFilter(stay, srf.EAKF(), model_noise=srf.SquareRootNoise(5.0))
    tuned = srf.tune(filt, walk(), 4, key, noise)
    assert tuned.method == "search"
    assert "without gradients" in str(tuned)
    assert 0.15 < tuned.filter.model_noise.variance < 0.4


def test_a_start_at_the_answer_is_not_surely_improved(key):
    assert not srf.tune(exact_filter(), walk(), 4, key, noise).confidence > 0.99


def test_the_policy_is_followed_and_checked(key):
    policy = srf.TuningPolicy(epoch=3, most_epochs=1)
    tuned = srf.tune(exact_filter(variance=5.0), walk(), 4, key, noise, policy=policy)
    assert len(tuned.history.loss) == 3
    with pytest.raises(ValueError, match=r"TuningPolicy\.decay must be a positive"):
        srf.TuningPolicy(decay=-1)
