"""Filter dinosaur's spectral atmosphere on its grid: T21, 5 levels, Held–Suarez forcing."""

import dinosaur as dino
import jax
import numpy as np
from dinosaur import spherical_harmonic as spectral
from dinosaur import time_integration as stepping

import jaxsrf as srf

sphere, sigma = spectral.Grid.T21(), dino.sigma_coordinates.SigmaCoordinates.equidistant(5)
coords = dino.coordinate_systems.CoordinateSystem(sphere, sigma)
specs, units = dino.units.SimUnits.from_si(), dino.scales.units
at_rest = dino.primitive_equations_states.isothermal_rest_atmosphere
rest, features = at_rest(coords, specs, p1=5e3 * units.pascal)
T0, flat = features["ref_temperatures"], np.zeros(sphere.modal_shape)
dynamics = dino.primitive_equations.PrimitiveEquationsSigma(T0, flat, coords, specs)
forcing = dino.held_suarez.HeldSuarezForcingSigma(coords, specs, T0)
dt, speed = (specs.nondimensionalize(x) for x in (40 * units.minute, units("1 m/s")))
step = stepping.imex_rk_sil3(stepping.compose_equations([dynamics, forcing]), dt)
step = stepping.step_with_filters(step, [stepping.exponential_step_filter(sphere, dt)])


def model(state, t0, t1, key):  # six hours
    return stepping.repeated(step, 9)(state)


# Pressure is seen about its mean, beside which float32 would blur errors of a thousandth.
mean_log_p = flat.copy()
mean_log_p[0, 0] = rest(jax.random.key(0)).log_surface_pressure[0, 0, 0]


def get(x):
    u, v = spectral.vor_div_to_uv_nodal(sphere, x.vorticity, x.divergence)
    T, p = sphere.to_nodal((x.temperature_variation, x.log_surface_pressure - mean_log_p))
    return {"u": u / speed, "v": v / speed, "T": T + T0[:, None, None], "log p": p[0]}


def put(x, new):
    spin = spectral.uv_nodal_to_vor_div_modal(sphere, new["u"] * speed, new["v"] * speed)
    T, p = sphere.to_modal((new["T"] - T0[:, None, None], new["log p"][None]))
    return type(x)(*spin, T, p + mean_log_p)


# States of a free run, 5 days apart. After 200 days come 20 members, and then 20 truths.
_, free = stepping.trajectory_from_step(step, 80, 5 * 36)(rest(jax.random.key(0)))
members = jax.tree.map(lambda x: x[40:60], free)


def truth(key):
    return jax.tree.map(lambda x: x[jax.random.randint(key, (), 60, 80)], free)


axes = {"lon": np.degrees(sphere.longitudes), "lat": np.degrees(sphere.latitudes)}
air = srf.Grid(level=np.arange(5), **axes, domain=srf.Sphere())
grids = {"u": air, "v": air, "T": air, "log p": srf.Grid(**axes, domain=srf.Sphere())}
east, north = np.random.default_rng(0).uniform(-1, 1, (2, 200))
sites = {"lon": 180 * east, "lat": np.degrees(np.arcsin(north))}
aloft = {k: np.repeat(x, 5) for k, x in sites.items()} | {"level": np.tile(range(5), 200)}
soundings = [air.at(field=name, vector=name != "T", **aloft) for name in "uvT"]
observe = grids["log p"].at(field="log p", **sites).join(*soundings)
R, view = np.repeat([0.001, 1.0], [200, 3000]) ** 2, srf.View(get, put)
twin = srf.Twin(model, truth, np.arange(1, 41), R, observe, 0, 20, lambda *_: members)
near = srf.Localization(grids, observe, 1500.0, vertical_half_width=1.5)
filt = srf.EnsembleFilter(model, inflation=1.05, localization=near, view=view)

if __name__ == "__main__":
    case = twin.simulate(jax.random.key(0), 20, view=view)
    mean = srf.run_filter(filt, case.ensemble, case.data, 0).mean["T"]
    print(np.sqrt(((mean - jax.vmap(get)(case.truth)["T"]) ** 2).mean((1, 2, 3))), "K")
