"""Any state goes into a filter: what lies outside the view travels with its member."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from tests.support.kalman import assert_moments, kalman_update
from tests.support.walks import stay

N, FIRST_STEP = 16, 2**32 - 100  # a count that float32 could not hold


class Spectral(NamedTuple):
    spectrum: jax.Array
    steps: jax.Array
    tendencies: jax.Array


class Advection(eqx.Module):
    """Two steps of third-order Adams–Bashforth, with complex coefficients."""

    rates: jax.Array

    def __call__(self, state, t0, t1, key):
        for _ in range(2):
            rates = jnp.vstack([self.rates * state.spectrum, state.tendencies])
            change = (t1 - t0) / 2 * jnp.array([23, -16, 5]) / 12 @ rates
            state = Spectral(state.spectrum + change, state.steps + 1, rates[:2])
        return state


MODEL = Advection(-0.2j * jnp.arange(N // 2 + 1).at[-1].set(0))
GRID = srf.View(
    lambda state: jnp.fft.irfft(state.spectrum),
    lambda state, field: state._replace(spectrum=jnp.fft.rfft(field)),
)


def initial(key):
    spectrum = jnp.fft.rfft(jax.random.normal(key, (N,)))
    return Spectral(
        spectrum, jnp.uint32(FIRST_STEP), jnp.stack([MODEL.rates * spectrum] * 2)
    )


TWIN = srf.Twin(MODEL, initial, 0.1 * np.arange(1, 21), 0.1, np.arange(0, N, 2), 0.0, 10)


def test_a_spectral_state_is_analysed_on_its_grid_and_its_solver_goes_on(key):
    _, data, ensemble, _ = TWIN.simulate(key, 24, view=GRID)
    filt = srf.EnsembleFilter(MODEL, view=GRID)
    forecast = jax.vmap(lambda x: MODEL(x, 0.0, 0.1, None))(ensemble)
    state, info = filt.step(
        filt.init(ensemble, 0.0), 0.1, data.values[0], 0.1, data.observe
    )
    expected = kalman_update(
        np.fft.irfft(forecast.spectrum), data.values[0], 0.1, np.eye(N)[::2]
    )
    assert_moments(info.posterior, *expected[:2])
    assert_allclose(np.fft.irfft(state.ensemble.spectrum), info.posterior, atol=1e-12)
    assert_allclose(state.ensemble.tendencies, forecast.tendencies, atol=1e-12)

    run = srf.run_filter(filt, ensemble, data, 0.0, save=srf.Save(quantiles=[0.5]))
    assert (run.mean.shape, run.quantiles.shape) == ((20, N), (20, 1, N))
    assert jax.tree.map(lambda x: x.dtype, run.ensemble) == jax.tree.map(
        lambda x: x.dtype, ensemble
    )
    assert_array_equal(run.ensemble.steps, FIRST_STEP + 40)


@pytest.mark.slow
@pytest.mark.long
def test_it_is_studied_with_every_part_in_the_view(key):
    def miscounted(state, t0, t1, key):
        exact = state.steps == jnp.uint32(FIRST_STEP) + jnp.round(20 * t0).astype(
            jnp.uint32
        )
        return MODEL(
            state._replace(spectrum=jnp.where(exact, state.spectrum, jnp.nan)), t0, t1, key
        )

    ring = srf.Localization(np.arange(N), np.arange(0, N, 2), 3.0, srf.Periodic(N))
    filt = srf.EnsembleFilter(miscounted, None, np.full(N, 1.01), ring, 1e-4, view=GRID)
    study = srf.monte_carlo(filt, TWIN, 12, 4, key, series=True)
    truth, data, ensemble, own = TWIN.simulate(key, 12, 3, view=GRID)
    miss = srf.run_filter(filt, ensemble, data, 0.0, own).mean - np.fft.irfft(
        truth.spectrum
    )
    assert not study.diverged.any()
    assert_allclose(study.series["rmse"][3], np.sqrt(np.mean(miss**2, axis=1)), atol=1e-10)
    assert np.all(study.rmse < study.series["rmse"][:, 0])


class Tagged(NamedTuple):
    x: jax.Array
    flag: jax.Array
    key: jax.Array


PLAIN = np.random.default_rng(0).normal(size=(5, 2))
TAGGED = Tagged(PLAIN, np.arange(5) > 2, jax.random.split(jax.random.key(0), 5))
PICK = srf.View(lambda state: state.x)
DATA = srf.Observations([1, 2, 3], [[1.0], [0.0], [2.0]], 0.5, [1])


@pytest.mark.parametrize(
    ("kind", "driver"),
    [
        (srf.EnsembleFilter, srf.run_filter),
        (srf.KalmanFilter, srf.run_filter),
        pytest.param(srf.EnsembleFilter, srf.run_smoother, marks=pytest.mark.slow),
        pytest.param(
            srf.EnsembleFilter,
            lambda *a: srf.run_smoother(*a, lag=1),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_picked_leaves_are_filtered_as_if_alone(kind, driver, tmp_path):
    run, alone = (
        driver(kind(stay, view=PICK), TAGGED, DATA),
        driver(kind(stay), PLAIN, DATA),
    )
    assert_allclose(run.mean, alone.mean, atol=1e-12)
    srf.files.save_checkpoint(tmp_path / "state.ckpt", run.state)
    state = srf.files.load_checkpoint(tmp_path / "state.ckpt", like=TAGGED)
    assert eqx.tree_equal(state, run.state)
    if kind.has_members:
        assert_array_equal(run.ensemble.flag, TAGGED.flag)
        assert (run.ensemble.key == TAGGED.key).all()


def test_a_function_observes_the_whole_state_and_constants_stay_in_view():
    filt = srf.EnsembleFilter(None, view=PICK, bounds=srf.Augmented(None, srf.Positive()))
    state = filt.init(srf.Augmented(TAGGED, np.exp(PLAIN[:, 0] ** 2)), 0)
    state, info = filt.assimilate(state, [1.0], 0.5, lambda member: member.state.flag * 1.0)
    joint = np.column_stack([PLAIN, PLAIN[:, 0] ** 2, TAGGED.flag])
    mean, P, _ = kalman_update(joint, np.ones(1), 0.5, np.eye(4)[3:])
    found = np.column_stack([state.ensemble.state.x, np.log(info.posterior.constants)])
    assert_moments(found, mean[:3], P[:3, :3])


@pytest.mark.parametrize(
    ("view", "message"),
    [
        (None, r"has dtype complex128.*view=View\(get, put\)"),
        (srf.View(lambda state: state.spectrum), "complex128.*needs real floats"),
        (srf.View(GRID.get), "get computes with the state.*Pass put"),
        (srf.View(GRID.get, lambda state, field: field), "The view's put took shape"),
    ],
)
def test_a_view_that_is_missing_or_wrong_is_explained(view, message, key):
    ensemble = jax.vmap(initial)(jax.random.split(key, 3))
    filt = srf.EnsembleFilter(None, view=view)
    with pytest.raises((TypeError, ValueError), match=message):
        filt.assimilate(filt.init(ensemble, 0), np.zeros(N), 1.0)


@pytest.mark.slow
def test_an_exponax_stepper_is_a_field_of_a_model(key):
    exponax = pytest.importorskip("exponax")

    class Stepped(eqx.Module):
        stepper: exponax.BaseStepper

        def __call__(self, u, t0, t1, key):
            return self.stepper(u)

    model = Stepped(exponax.stepper.KuramotoSivashinskyConservative(1, 22.0, 32, 0.5))
    twin = srf.Twin(
        model,
        lambda key: jax.random.normal(key, (1, 32)),
        0.5 * np.arange(1, 101),
        1.0,
        t0=0,
        burn_in=50,
    )
    study = srf.monte_carlo(srf.EnsembleFilter(model, inflation=1.05), twin, 24, 4, key)
    assert np.median(study.rmse) < 0.3


@pytest.mark.parametrize(
    "view",
    [
        GRID,
        srf.View(
            lambda s: s.spectrum.real,
            lambda s, x: s._replace(spectrum=x + 1j * s.spectrum.imag),
        ),
    ],
)
def test_the_kalman_filter_refuses_a_view_that_leaves_out_floats(view, key):
    ensemble = jax.vmap(initial)(jax.random.split(key, 3))
    lost = r"\['.tendencies'\]" if view is GRID else r"\['.spectrum', '.tendencies'\]"
    with pytest.raises(ValueError, match=f"leaves out floats in {lost}"):
        srf.KalmanFilter(MODEL, view=view).init(ensemble, 0)
