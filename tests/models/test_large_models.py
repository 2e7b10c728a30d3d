import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

import jaxsrf as srf
from jaxsrf.models._spectral import phi_functions

ANGLES = 2 * np.pi * np.arange(32) / 32
WAVES = np.cos(ANGLES) * (1 + np.sin(ANGLES))
EDDIES = np.sin(2 * ANGLES[:, None] + ANGLES) + 2 * np.cos(ANGLES[:, None] - 3 * ANGLES + 1)


def integrate(tendency, start, t):
    def flat(_, y):
        return tendency(y.reshape(start.shape)).ravel()

    solution = solve_ivp(flat, (0, t), start.ravel(), "DOP853", rtol=1e-11, atol=1e-12)
    return solution.y[:, -1].reshape(start.shape)


def derivative(field, order=1, axis=-1, length=2 * np.pi):
    k = 2 * np.pi * np.fft.fftfreq(32, length / 32)
    spectrum = np.fft.fft(np.moveaxis(field, axis, -1))
    return np.moveaxis(np.fft.ifft((1j * k) ** order * spectrum).real, -1, axis)


def test_the_phi_functions_keep_their_digits_near_zero_and_far_from_it():
    z = np.array([0, 1e-12, -1e-5, 0.3, -0.999, 1.0, -1.001, -40.0])
    kernels = np.ones_like, lambda s: s, lambda s: s**2 / 2
    for found, kernel in zip(jax.jit(phi_functions)(z), kernels, strict=True):
        expected = [
            quad(lambda s, x=x, f=kernel: np.exp((1 - s) * x) * f(s), 0, 1)[0] for x in z
        ]
        assert_allclose(found, expected, rtol=1e-13)


def test_kuramoto_sivashinsky_converges_to_its_equation_at_fourth_order():
    def tendency(u):
        advection = derivative(u**2 / 2, length=30)
        return -advection - derivative(u, 2, length=30) - derivative(u, 4, length=30)

    exact = integrate(tendency, WAVES, 2.0)
    coarse, fine = (
        np.abs(srf.models.kuramoto_sivashinsky(30, steps=steps)(WAVES, 1, 3) - exact).max()
        for steps in (64, 128)
    )
    assert fine < 1e-7
    assert 12 < coarse / fine < 20


def test_estimated_constants_replace_those_of_a_spectral_model():
    model = srf.models.kuramoto_sivashinsky(steps=32)
    moved = model(srf.Augmented(WAVES, {"length": 30.0}), 1, 3)
    assert_allclose(moved.state, srf.models.kuramoto_sivashinsky(30, steps=32)(WAVES, 1, 3))
    with pytest.raises(ValueError, match=r"constants from \['length'\]"):
        model(srf.Augmented(WAVES, {"size": 30.0}), 1, 3)


def test_the_flow_follows_the_vorticity_equation():
    k = np.fft.fftfreq(32, 1 / 32)
    k2, kept = k[:, None] ** 2 + k**2, np.maximum.outer(abs(k), abs(k)) < 32 / 3

    def filtered(factor, field):
        return np.fft.ifft2(factor * np.fft.fft2(field)).real

    def tendency(zeta):
        psi = filtered(-1 / np.maximum(k2, 1), zeta)
        u, v = -derivative(psi, axis=0), derivative(psi)
        advection = filtered(kept, u * derivative(zeta) + v * derivative(zeta, axis=0))
        return (
            2 * np.cos(4 * ANGLES)[:, None] - advection - filtered(0.1 + 1e-4 * k2**2, zeta)
        )

    model = srf.models.barotropic_vorticity(2.0, 0.1, 1e-4, steps=100)
    assert_allclose(model(EDDIES, 0, 1), integrate(tendency, EDDIES, 1.0), atol=1e-6)


def test_the_unforced_inviscid_flow_keeps_its_enstrophy():
    moved = srf.models.barotropic_vorticity(0, 0, 0, steps=100)(EDDIES, 0, 2)
    assert np.abs(moved - EDDIES).max() > 1
    assert float(np.mean(moved**2)) == pytest.approx(np.mean(EDDIES**2), rel=1e-6)


def test_the_two_rings_follow_lorenzs_equations():
    state = np.random.default_rng(0).normal(size=20)
    (x, z), (F, h, b, c) = np.split(state, [5]), (9.0, 0.7, 8.0, 5.0)
    slow = [
        x[i - 1] * (x[(i + 1) % 5] - x[i - 2]) - x[i] + F - h * c / b * z[3 * i :][:3].sum()
        for i in range(5)
    ]
    fast = [
        -c * b * z[(j + 1) % 15] * (z[(j + 2) % 15] - z[j - 1])
        - c * z[j]
        + h * c / b * x[j // 3]
        for j in range(15)
    ]
    field = srf.models.two_scale_lorenz96(F, h, b, c, fast=3).vector_field
    assert_allclose(jax.jit(lambda y: field(0, y))(state), slow + fast, rtol=1e-12)


@pytest.mark.slow
def test_a_one_scale_filter_tracks_the_two_scale_truth_only_with_strong_inflation(key):
    experiment = srf.experiments.two_scale_lorenz96(300)
    model = srf.ODEModel(srf.models.lorenz96(10.0), steps=1)
    weak, strong = (
        srf.monte_carlo(srf.EnsembleFilter(model, inflation=factor), experiment, 30, 2, key)
        for factor in (1.02, 1.2)
    )
    assert weak.diverged.all()
    assert (strong.rmse < 0.6).all()


BAD = {
    "a ring of at least 4": lambda: srf.models.kuramoto_sivashinsky()(EDDIES, 0, 1),
    "length is -1.0": lambda: srf.models.kuramoto_sivashinsky(-1),
    "steps must be at least 1": lambda: srf.models.kuramoto_sivashinsky(steps=0),
    "needs a square grid": lambda: srf.models.barotropic_vorticity()(WAVES, 0, 1),
    "drag is -1.0": lambda: srf.models.barotropic_vorticity(drag=-1),
    "followed by 10 fast ones": lambda: srf.models.two_scale_lorenz96().vf(0, WAVES, None),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
