"""Other people's solvers, arrays and habits in a model or an operator."""

import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsrf as srf

MEMBERS = np.random.default_rng(0).normal(size=(6, 3))
DECAY = diffrax.ODETerm(lambda t, y, args: -y)
ADAPTIVE = {"stepsize_controller": diffrax.PIDController(rtol=1e-6, atol=1e-9)}
PULSE = srf.Input([0.0, 10.0, 12.0], [0.0, 5.0, 0.0], extend=True)


def forecast(model, members=MEMBERS, key=None, **options):
    filt = srf.EnsembleFilter(model, **options)
    return filt.forecast(filt.init(members, 0, key), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "args"),
    [
        (lambda t, y, args: PULSE(t) + 0 * y, None),
        (
            lambda t, y, args: args(t) + 0 * y,
            srf.Input([0, 10, 11, 12, 30], [0, 0, 10, 0, 0], interpolate=True),
        ),
    ],
)
def test_an_adaptive_solver_does_not_step_over_a_pulse(field, args):
    model = srf.ODEModel(diffrax.ODETerm(field), diffrax.Tsit5(), args=args, **ADAPTIVE)
    assert_allclose(model(jnp.zeros(1), 0.0, 24.0), 10, rtol=1e-6)


def test_an_input_that_is_read_past_its_end_is_refused_unless_extended():
    def fill(rain):
        return forecast(lambda x, t0, t1, key: x + rain(t1))

    with pytest.raises(ValueError, match=r"covers the times from 0 to 0\.3"):
        fill(srf.Input([0, 0.3], [0, 1.0]))
    with warnings.catch_warnings(action="error"):
        fill(srf.Input([0, 0.3], [0, 1.0], extend=True))
        fill(srf.Input([0, 0.5], [0, 1.0]))


def test_each_member_gets_its_own_rain_with_the_right_mean(key):
    rain = srf.Input([0, 0.5, 1], [4.0, 4.0, 0.0], relative_deviation=0.3)
    model = srf.ODEModel(
        diffrax.ODETerm(lambda t, y, rain: rain(t) + 0 * y), steps=2, args=rain
    )
    stored = forecast(model, np.zeros((20_000, 1)), key).ensemble
    assert_allclose([stored.mean(), stored.std()], [4, 1.2 / np.sqrt(2)], rtol=0.02)
    with pytest.raises(ValueError, match=r"rain\.drawn\(key\)"):
        forecast(lambda x, t0, t1, key: x + rain(t0), key=key)
    with pytest.raises(ValueError, match="needs a deterministic model"):
        srf.EnsembleFilter(model, iterate=srf.IEnKF())


@pytest.mark.slow
def test_an_event_that_ends_the_solve_early_is_flagged():
    event = diffrax.Event(lambda t, y, args, **_: y[0] < 0.5)
    model = srf.ODEModel(DECAY, diffrax.Euler(), dt0=0.1, event=event)
    with pytest.warns(srf.FilterWarning, match=r"\(member 1\).*stopped at an event"):
        forecast(model, np.array([[9.0], [1.0]]))


def test_a_brownian_path_in_an_ode_model_is_refused(key):
    path = diffrax.VirtualBrownianTree(0, 1, 0.01, (), key)
    term = diffrax.MultiTerm(DECAY, diffrax.ControlTerm(lambda t, y, args: y, path))
    with pytest.raises(TypeError, match="SDEModel"):
        srf.ODEModel(term, diffrax.Euler(), steps=4)


def test_a_wrapped_solver_takes_equal_steps():
    model = srf.ODEModel(DECAY, diffrax.HalfSolver(diffrax.Heun()), steps=4)
    assert_allclose(model(jnp.ones(1), 0, 1), (1 - 1 / 8 + 1 / 128) ** 8)


def test_complex_results_are_refused():
    with pytest.raises(TypeError, match="observe must return real"):
        srf.analysis(MEMBERS, [1.0], 1.0, observe=lambda x: jnp.fft.fft(x)[1:2])
    with pytest.raises(TypeError, match="The model must return real"):
        forecast(lambda x, *_: jnp.fft.fft(x))
    with pytest.raises(TypeError, match="The vector field must return real"):
        forecast(srf.ODEModel(diffrax.ODETerm(lambda t, y, args: 1j * y), steps=1))


class Linear(eqx.Module):
    matrix: object

    def __call__(self, x, t0, t1, key):
        return (self.matrix @ x).real


@pytest.mark.parametrize(
    "matrix", [(2 + 1j) * np.eye(3), scipy.sparse.diags([2, 2, 2.0]).tocsr()]
)
def test_a_model_may_hold_complex_or_sparse_coefficients(matrix):
    assert_allclose(forecast(Linear(matrix)).ensemble, 2 * MEMBERS)


def test_a_sparse_operator_equals_the_dense_one_beside_a_mask():
    H, members = np.array([[0.5, 0.5, 0], [0, 0, 1], [0, 0, 0]]), MEMBERS * [1, 1, np.nan]
    sparse, dense = (
        srf.analysis(members, [1.0, 2.0, 3.0], 1.0, observe=x)
        for x in (scipy.sparse.csr_array(H), H)
    )
    assert_allclose(sparse, dense)
    assert not np.allclose(sparse[:, 0], members[:, 0])


def test_numpy_in_a_model_or_an_operator_gets_advice():
    with pytest.raises(TypeError, match=r"cannot trace the model\. Use jax\.numpy"):
        forecast(lambda x, *_: np.sin(x))
    with pytest.raises(TypeError, match=r"cannot trace observe.*from_scipy_sparse"):
        srf.analysis(MEMBERS, MEMBERS[0], 1.0, observe=lambda x: scipy.sparse.eye(3) @ x)


def test_a_counter_is_carried_under_a_view_and_named_without_one(key):
    def tick(x, *_):
        return x | {"steps": x["steps"] + 1}

    members = {"level": MEMBERS, "steps": np.zeros(6, int)}
    view = srf.View(lambda x: x["level"])
    carried = forecast(tick, members, key, view=view, model_noise=1.0).ensemble["steps"]
    assert (carried.dtype, carried.tolist()) == (int, [1] * 6)
    with pytest.raises(TypeError, match=r"ensemble\['steps'\] holds whole numbers"):
        srf.EnsembleFilter(tick).init(members, 0)


def test_a_resolved_twin_resolves_its_members(key):
    twin = srf.Twin(
        lambda x, *_: x,
        lambda k: jax.random.normal(k, (4,)),
        [0],
        1.0,
        resolved=lambda x: x[:2],
    )
    assert twin.simulate(key, 5).ensemble.shape == (5, 2)


def test_two_inputs_that_are_drawn_with_one_key_are_independent(key):
    a, b = (srf.Input([0, 1], [x, x], relative_deviation=0.3) for x in (1.0, 5.0))

    def both(x, t0, t1, key):
        return jnp.array([a.drawn(key)(t0), b.drawn(key)(t0)])

    assert abs(np.corrcoef(forecast(both, np.zeros((2000, 2)), key).ensemble.T)[0, 1]) < 0.1
