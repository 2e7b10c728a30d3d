"""HYMOD (Boyle 2001), by the day and in mm, with settings for the Leaf River."""

import jax.numpy as jnp

import jaxsrf as srf

initial = {"soil": (100, 50), "slow": (5, 2), "a": (1, 1), "b": (1, 1), "c": (1, 1)}
constants = {"most": 279, "shape": 0.062, "share": 0.815, "slow_rate": 0.005, "rate": 0.455}
inputs = {"rain": 0.064, "evaporation": 0}  # each with its relative error
model_noise = srf.ProportionalNoise(jnp.array([0.01, 0.043, 0.08, 0.29, 0.35]) ** 2)
bounds = srf.Clip(0.0, None)


def model(state, t0, t1, key, args):
    soil, slow, *quick = state
    rain, power = args["rain"](t1), 1 + args["shape"]
    full = args["most"] / power
    dry = jnp.maximum(1 - soil / full, 1e-9) ** (1 / power) - rain / args["most"]
    wetted = full * (1 - jnp.maximum(dry, 1e-9) ** power)
    runoff = jnp.maximum(rain + soil - wetted, 0)
    soil = wetted * (1 - args["evaporation"](t1) / full)
    slow = (1 - args["slow_rate"]) * (slow + (1 - args["share"]) * runoff)
    inflow = args["share"] * runoff
    for i, store in enumerate(quick):
        quick[i] = (1 - args["rate"]) * (store + inflow)
        inflow = args["rate"] * (store + inflow)
    return [soil, slow, *quick]


def observe(y, args):
    """The day's flow in m³/s, from 1,944 km²."""
    slow, quick = (args[name] / (1 - args[name]) for name in ("slow_rate", "rate"))
    return (slow * y[1] + quick * y[4]) * 1944 / 86.4
