"""Livings (2005), chapter 4: the spring's three initialisations, and its solver."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

from .report import Numbers, Report
from .spring import COORDINATES

_STEP, _DURATION = 0.01, 6.0
_INITIALISATIONS = {
    "none": (None, "4.2"),
    "linear": (srf.experiments.linear_initialisation, "4.4"),
    "nonlinear": (srf.experiments.nonlinear_initialisation, "4.5"),
}
#: The starting length, and the frequencies of the highest peaks in θ and r.
PUBLISHED = {"none": (1.05, 0.5, 5), "linear": (1, 0.5, 1), "nonlinear": (0.9954, 0.5, 1)}
_STEP_SIZES = np.linspace(0, 1, 101)[1:]


def measure(quick: bool) -> Numbers:
    model = srf.ODEModel(srf.models.swinging_spring(), steps=1)
    numbers: Numbers = {}
    for name, (initialise, _) in _INITIALISATIONS.items():
        twin = srf.experiments.swinging_spring(initialise=initialise)
        states = [twin.initial(jax.random.key(0))]
        for t in _STEP * np.arange(round(_DURATION / _STEP) - 1):
            states.append(model(states[-1], t, t + _STEP))
        numbers[name] = np.array(states)
    return numbers | {"stability": jax.vmap(_amplification)(_STEP_SIZES)}


def _amplification(h: jax.Array) -> jax.Array:
    """What one step of Dopri5 multiplies y by, for y′ = iy."""
    term = diffrax.ODETerm(lambda t, y, args: jnp.stack([-y[1], y[0]]))
    real, imaginary = srf.ODEModel(term, diffrax.Dopri5(), 1)(jnp.array([1.0, 0.0]), 0.0, h)
    return real + 1j * imaginary


def spectrum(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and each coordinate's amplitude at them."""
    amplitudes = 2 * np.abs(np.fft.rfft(states - states.mean(axis=0), axis=0)) / len(states)
    return np.fft.rfftfreq(len(states), _STEP), amplitudes


def present(numbers: Numbers, report: Report) -> None:
    rows, gaps, bounces = [], [], []
    for name, (length, *peaks) in PUBLISHED.items():
        frequencies, amplitudes = spectrum(numbers[name])
        ours = frequencies[amplitudes[:, ::2].argmax(axis=0)]
        gaps.extend(np.abs(ours - peaks))
        bounces.append(amplitudes[frequencies > 4, 2].max())
        cells = [f"{a:.2f} ({b})" for a, b in zip(ours, peaks, strict=True)]
        start = f"{numbers[name][0, 2]:.7f} ({length})"
        rows.append([name, start, *cells, f"{bounces[-1]:.5f}"])
    report.table(
        "Livings (2005), figures 4.2, 4.4 and 4.5: spectra, ours (published)",
        ["Initialisation", "r at t = 0", "Peak of θ", "Peak of r", "Bounce in r near 5"],
        rows,
    )
    report.target(
        "each spectrum peaks in the published frequency's bin or the next",
        max(gaps) <= 1.001 / _DURATION,
    )
    report.target("each initialisation reduces the bounce", np.all(np.diff(bounces) < 0))
    _draw_motion(numbers, report)
    _present_stability(numbers["stability"], report)


def _draw_motion(numbers: Numbers, report: Report) -> None:
    with report.figure("livings-4-2-4-4-4-5", 4, 6, (14, 6.4), sharex="col") as grid:
        for index, (name, (_, figure)) in enumerate(_INITIALISATIONS.items()):
            states, (series, spectra) = numbers[name], grid.T[2 * index : 2 * index + 2]
            frequencies, amplitudes = spectrum(states)
            for i, coordinate in enumerate(COORDINATES):
                series[i].plot(_STEP * np.arange(len(states)), states[:, i], linewidth=0.8)
                spectra[i].plot(frequencies, amplitudes[:, i], "C1", linewidth=0.8)
                series[i].set_ylabel(coordinate)
            series[0].set_title(f"Figure {figure}\ninitialisation: {name}")
            spectra[0].set_title("amplitude spectrum")
            series[-1].set_xlabel("time")
            spectra[-1].set(xlabel="frequency", xlim=(0, 8))


def _present_stability(ours: np.ndarray, report: Report) -> None:
    h = _STEP_SIZES
    z = 1j * h
    published = sum(z**k / math.factorial(k) for k in range(6)) + z**6 / 600
    errors = {
        "modulus − 1": lambda R: np.abs(R) - 1,
        "argument − h": lambda R: np.angle(R) - h,
    }
    at = np.argmin(np.abs(h - 0.3))
    report.table(
        "Livings (2005), figure 4.3: one step of Dopri5 on y′ = iy, at h = 0.3",
        ["Error", "Ours", "Published polynomial"],
        [[n, f"{f(ours)[at]:.4e}", f"{f(published)[at]:.4e}"] for n, f in errors.items()],
    )
    report.target(
        "Dopri5's stability function is the published polynomial to 1e-12",
        np.abs(ours - published).max() < 1e-12,
    )
    with report.figure("livings-4-3", 1, 2, (8, 2.8)) as [row]:
        for axes, (name, error) in zip(row, errors.items(), strict=True):
            axes.plot(h, error(published), label="published polynomial")
            axes.plot(
                h[4::5], error(ours)[4::5], "o", markersize=4, label="one solver step"
            )
            axes.set(xlabel="step h", ylabel=name, title="Figure 4.3")
        row[0].legend()
