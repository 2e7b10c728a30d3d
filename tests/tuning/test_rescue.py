import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsrf as srf
from tests.support.walks import exact_filter, stay, walk

pytestmark = pytest.mark.slow


def draw(key):
    return jax.random.normal(key, (2,))


def fragile(state, t0, t1, key):
    """Two variables that decay, and overflow if either strays far."""
    moved = 0.98 * state + 0.2 * jax.random.normal(key, (2,))
    return jnp.where(abs(state) < 50, moved, jnp.inf)


TWIN = srf.Twin(fragile, draw, np.arange(1.0, 101), 1.0, observe=[0], t0=0)


@pytest.mark.long
def test_inflation_that_overflows_an_unobserved_variable_is_lowered(key):
    filt, loss = srf.EnsembleFilter(fragile, inflation=1.3), srf.losses.innovation_nll
    tuned = srf.tune(filt, TWIN, 8, key, loss=loss, steps=40)
    assert tuned.improved
    assert (tuned.before.diverged, tuned.after.diverged) == (1, 0)
    study = srf.monte_carlo(tuned.filter, TWIN, 8, 32, jax.random.key(1))
    assert not study.diverged.any()


@pytest.mark.long
def test_a_filter_that_always_fails_is_given_up_early(key):
    filt = srf.EnsembleFilter(fragile, inflation=1.3, model_noise=1e6)
    tuned = srf.tune(filt, TWIN, 8, key)
    assert tuned.filter is filt
    assert len(tuned.history.loss) <= 2 * srf.TuningPolicy().epoch
    assert "never responded" in str(tuned)
    assert "still diverge" in str(tuned)


@pytest.mark.long
def test_relaxation_gets_a_margin_as_inflation_does(key):
    filt = srf.EnsembleFilter(stay, inflation=srf.RelaxToPriorSpread(0.5))
    loss = srf.losses.innovation_nll
    bare, safe = (
        srf.tune(filt, walk(), 4, key, loss=loss, margin=margin).values["inflation.weight"]
        for margin in (0.0, 0.02)
    )
    assert bare + 0.01 < safe < 1


@pytest.mark.long
def test_a_gradient_whose_square_overflows_does_not_freeze_the_descent(key):
    def loss(cycle):
        error = srf.losses.innovation_nll(cycle)
        wide = cycle.innovations.variance.mean() > 10
        return error + jnp.where(wide, 1e200, 0) * (error - jax.lax.stop_gradient(error))

    filt = exact_filter(variance=12.0)
    tuned = srf.tune(filt, walk(), 4, key, lambda f: f.model_noise, loss, realizations=2)
    assert 0.15 < tuned.filter.model_noise.variance < 0.4
