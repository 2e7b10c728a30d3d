"""The problems that `tune` must solve with its defaults, each with a fine grid."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf
from benchmarks import leaf_river, pendulum_record
from examples import catchment

RING = np.arange(40)


class Problem(NamedTuple):
    """Where `tune` starts, what it sets, and the values of each leaf in the grid."""

    filt: Any
    experiment: Any
    members: int
    values: tuple[np.ndarray, ...]
    where: Callable[[Any], Any] = lambda f: f.inflation
    #: The realizations of each point of the grid. Four times as many judge its winner.
    realizations: int = 16


def factors(least, most, count):
    return 1 + np.geomspace(least, most, count)


def both(filt):
    return filt.inflation, filt.localization


def plain(twin, members, values, start=1.1, **options):
    filt = srf.EnsembleFilter(twin.model, inflation=start)
    return Problem(filt, twin, members, (values,), **options)


def localized(twin, members, size, observed, values, start):
    places = np.arange(size)
    localization = srf.Localization(
        places, places[observed], start[1], srf.Periodic(size), max_half_width=values[1][-1]
    )
    filt = srf.EnsembleFilter(twin.model, inflation=start[0], localization=localization)
    return Problem(filt, twin, members, values, both, realizations=4)


def lorenz96():
    return plain(srf.experiments.lorenz96(2000), 24, factors(0.005, 0.05, 10))


def wide_start():
    def initial(key):
        return 2.3 + 3.6 * jax.random.normal(key, (40,))

    twin = srf.experiments.lorenz96(1000, burn_in=200)
    twin = dataclasses.replace(twin, initial=initial)
    return plain(twin, 20, factors(0.03, 0.3, 11), realizations=32)


def local():
    values = factors(0.01, 0.08, 6), np.geomspace(5, 16, 6)
    return localized(srf.experiments.lorenz96(1000), 10, 40, RING, values, (1.15, 2.0))


def sparse_network():
    twin = srf.experiments.lorenz96(1000, observe=RING[::4])
    values = factors(0.01, 0.1, 6), np.geomspace(2, 9, 6)
    problem = localized(twin, 10, 40, RING[::4], values, (1.1, 4.0))
    return problem._replace(realizations=16)


def relaxation():
    twin = srf.experiments.lorenz96(1000, size=20, observe=RING[:20:2])
    return plain(twin, 16, np.linspace(0.05, 0.75, 15), srf.RelaxToPriorSpread(0.7))


def wrong_forcing(**options):
    model = srf.ODEModel(srf.models.lorenz96(6.0), steps=1)
    twin = srf.experiments.lorenz96(1000, size=20)
    values = (factors(0.1, 0.8, 12),)
    return Problem(srf.EnsembleFilter(model, **options), twin, 20, values)


def wrong_forcing_noise():
    values = (np.geomspace(0.2, 8, 12),)
    problem = wrong_forcing(model_noise=0.1)
    return problem._replace(values=values, where=lambda f: f.model_noise)


def lorenz63_seldom():
    twin = srf.experiments.lorenz63(1000, steps=50)
    return plain(twin, 10, factors(0.02, 1.0, 12), realizations=32)


def lorenz63_x():
    twin = srf.experiments.lorenz63(1000, observe=[0])
    return plain(twin, 5, factors(0.02, 0.6, 12), realizations=32)


def spring():
    twin = srf.experiments.swinging_spring(perfect=False)
    return plain(twin, 10, np.linspace(0.5, 1.2, 15), realizations=256)


def kuramoto_sivashinsky():
    observed = np.arange(0, 128, 4)
    twin = srf.experiments.kuramoto_sivashinsky(600, observe=observed)
    values = factors(0.015, 0.12, 5), np.geomspace(6, 24, 5)
    return localized(twin, 6, 128, observed, values, (1.1, 8.0))


def pendulum():
    record = pendulum_record.load(os.environ["JAXSRF_PENDULUM_CSV"])
    experiment = srf.Record(record.data, record.initial, burn_in=record.burn_in)
    filt = srf.EnsembleFilter(record.model, inflation=1.002)
    return Problem(filt, experiment, 10, (factors(0.005, 0.15, 12),))


def nile():
    from statsmodels.datasets import nile

    flow, z = nile.load().data.volume.to_numpy(), np.arange(5.0) - 2
    data = srf.Observations(np.arange(100), flow[:, None], 15099.0)
    filt = srf.EnsembleFilter(
        lambda state, t0, t1, key: state, model_noise=srf.SquareRootNoise(150.0), R_scale=10
    )
    return Problem(
        filt,
        srf.Record(data, 1000 + 1000 * z[:, None] / z.std(ddof=1)),
        5,
        (np.geomspace(0.5, 2, 21), np.geomspace(300, 7000, 21)),
        lambda f: (f.R_scale, f.model_noise),
        realizations=1,
    )


def river():
    columns = ["flow", "evaporation", "rain"]
    path = os.environ["JAXSRF_LEAF_RIVER_CSV"]
    record = srf.read_observations(path, R=1.0, columns=columns, time_unit="days")[:1890]
    (flow, evaporation, rain), times = record.values.T, record.times
    args = catchment.constants | {
        "rain": srf.Input(times, rain, relative_deviation=0.3),
        "evaporation": srf.Input(times, evaporation),
    }
    filt = srf.EnsembleFilter(
        jax.tree_util.Partial(leaf_river.day, args),
        model_noise=srf.ProportionalNoise(0.01),
        bounds=catchment.bounds,
    )
    observe = functools.partial(catchment.observe, args=catchment.constants)
    data = srf.Observations(times, flow[:, None], srf.RelativeError(0.05, 0.2), observe)
    centre, deviation = np.transpose(list(catchment.initial.values()))
    return Problem(
        filt,
        srf.Record(
            data, lambda key: centre + deviation * jax.random.normal(key, (5,)), burn_in=65
        ),
        50,
        (
            np.geomspace(0.1, 1.2, 5),
            np.geomspace(0.002, 0.15, 6),
            np.geomspace(0.05, 20, 6),
        ),
        lambda f: (f.model.args[0]["rain"].relative_deviation, f.model_noise, f.R_scale),
        realizations=2,
    )


def advection():
    """A small stochastic filter on a linear flow, with additive inflation."""

    def shift(state, t0, t1, key):
        return 0.98 * jnp.roll(state, 1) + 0.2 * jax.random.normal(key, state.shape)

    twin = srf.Twin(
        shift, lambda key: jax.random.normal(key, (12,)), np.arange(1.0, 301), 0.25,
        observe=[0, 4, 8], t0=0, burn_in=30,
    )  # fmt: skip
    filt = srf.EnsembleFilter(shift, srf.Stochastic(), srf.Additive(1e-3), R_scale=5.0)
    values = np.geomspace(1e-4, 0.1, 8), np.geomspace(0.5, 8, 9)
    return Problem(filt, twin, 15, values, lambda f: (f.inflation, f.R_scale))


def kalman():
    """The extended Kalman filter, which has no members."""
    twin = srf.experiments.lorenz63(1000, steps=8)
    filt = srf.KalmanFilter(twin.model, inflation=1.5)
    return Problem(filt, twin, 10, (factors(0.01, 0.6, 14),), realizations=32)


def no_derivative():
    """The EAKF, with a nonlinear observation operator."""
    twin = srf.experiments.lorenz96(1000, size=12, observe=lambda x: x + 0.05 * x**2)
    filt = srf.EnsembleFilter(twin.model, srf.EAKF(), inflation=1.4)
    return Problem(filt, twin, 10, (factors(0.005, 0.2, 12),))


def water(gravity):
    """Shallow water on a ring of unit cells, with the velocity at their right faces."""

    def field(t, y, args):
        h, u = y["h"], y["u"]
        flux = u * (h + jnp.roll(h, -1)) / 2
        head = gravity * h + (u**2 + jnp.roll(u, 1) ** 2) / 4
        friction = 0.05 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1))
        return {"h": jnp.roll(flux, 1) - flux, "u": head - jnp.roll(head, -1) + friction}

    return srf.ODEModel(diffrax.ODETerm(field), steps=2)


def shallow_water():
    """The filter's gravity is 4% too strong."""
    cells, k = np.arange(64), np.arange(1, 7)[:, None]
    waves = np.vstack(
        [f(2 * np.pi * k * cells / 64) * 0.04 / k**0.5 for f in (np.sin, np.cos)]
    )

    def initial(key):
        h, u = jax.random.normal(key, (2, 12)) @ waves
        return {"h": 1 + h, "u": u}

    twin = srf.Twin(
        water(1.0), initial, np.arange(1.0, 251), 0.01**2, lambda y: y["h"][::4], 0, 50
    )
    near = srf.Localization(
        {"h": cells, "u": cells + 0.5}, cells[::4], 5.0, srf.Periodic(64)
    )
    filt = srf.EnsembleFilter(water(1.04), inflation=1.05, localization=near)
    values = factors(0.015, 0.08, 7), np.geomspace(3, 14, 6)
    return Problem(filt, twin, 10, values, both, realizations=4)


def third_observed():
    """Lorenz-96, whose best inflation lies near divergence."""
    twin = srf.experiments.lorenz96(1000, observe=RING[::3])
    return plain(twin, 30, factors(0.015, 0.15, 10))


def two_scales():
    """The filter's model lacks the fast variables, and a static inflation stands in."""
    twin = srf.experiments.two_scale_lorenz96(500, burn_in=100)
    model = srf.ODEModel(srf.models.lorenz96(10.0), steps=1)
    filt = srf.EnsembleFilter(model, srf.DEnKF(), inflation=1.05)
    return Problem(filt, twin, 30, (factors(0.08, 1.0, 10),), realizations=4)


def oscillator():
    """A noisy Van der Pol oscillator with its position observed, and the wrong errors."""
    term = diffrax.ODETerm(
        lambda t, y, _: jnp.array([y[1], 2 * (1 - y[0] ** 2) * y[1] - y[0]])
    )
    truth = srf.SDEModel(term, lambda t, y, _: jnp.array([0.0, 0.6]), steps=20)
    twin = srf.Twin(
        truth,
        lambda key: jax.random.normal(key, (2,)),
        np.arange(1, 301) / 2,
        0.1,
        [0],
        0,
        20,
    )
    filt = srf.EnsembleFilter(
        srf.ODEModel(term, steps=5), model_noise=np.array([1e-3, 1e-2])
    )
    values = [
        np.array([a, b])
        for a in np.geomspace(1e-4, 0.1, 6)
        for b in np.geomspace(0.05, 3, 7)
    ]
    return Problem(filt, twin, 12, (np.array(values),), lambda f: f.model_noise)


def hybrid_weight():
    """Three members on Lorenz-63, which lean on a static covariance."""
    twin = srf.experiments.lorenz63(600, steps=12)
    filt = srf.EnsembleFilter(
        twin.model, inflation=1.02, hybrid=srf.Hybrid(np.full(3, 4.0), 0.9)
    )
    values = factors(0.005, 0.3, 6), np.array([0.003, 0.01, 0.03, 0.1, 0.3, 0.6])
    return Problem(filt, twin, 3, values, lambda f: (f.inflation, f.hybrid.weight))


PROBLEMS = {
    "two-scales": two_scales,
    "oscillator": oscillator,
    "hybrid-weight": hybrid_weight,
    "shallow-water": shallow_water,
    "third-observed": third_observed,
    "lorenz96": lorenz96,
    "wide-start": wide_start,
    "local": local,
    "sparse-network": sparse_network,
    "relaxation": relaxation,
    "wrong-forcing": functools.partial(wrong_forcing, inflation=1.1),
    "wrong-forcing-noise": wrong_forcing_noise,
    "lorenz63-seldom": lorenz63_seldom,
    "lorenz63-x": lorenz63_x,
    "spring": spring,
    "kuramoto-sivashinsky": kuramoto_sivashinsky,
    "pendulum": pendulum,
    "nile": nile,
    "river": river,
    "advection": advection,
    "kalman": kalman,
    "no-derivative": no_derivative,
}
