"""Write four years of made-up weather, and the flow that catchment.py gives for it."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsrf as srf
from examples import catchment

rng, days = np.random.default_rng(0), np.arange(1461)
rain = rng.exponential(14, days.size) * (rng.random(days.size) < 0.28)
evaporation = 3 - 2 * np.cos(2 * np.pi * days / 365)
args = catchment.constants | {"evaporation": srf.Input(days, evaporation)}
fallen = srf.Input(days, rain, relative_deviation=catchment.inputs["rain"])


def day(state, t0, t1, key):
    return jnp.array(
        catchment.model(state, t0, t1, key, args | {"rain": fallen.drawn(key)})
    )


# The truth is one member of a free run, with all the errors that the filter allows for.
filt = srf.EnsembleFilter(day, model_noise=catchment.model_noise, bounds=catchment.bounds)
start = [[centre for centre, _ in catchment.initial.values()]] * 2
nothing = srf.Observations(days, np.full((days.size, 1), np.nan), 1.0, [0])
run = srf.run_filter(
    filt, np.float32(start), nothing, key=jax.random.key(0), save=srf.Save(ensembles=True)
)
flow = catchment.observe(np.asarray(run.ensembles[:, 0]).T, args)
flow = np.maximum(flow + (0.032 * flow + 0.01) * rng.normal(size=days.size), 0)

dates = pd.date_range("2020-01-01", periods=days.size, name="date")
table = pd.DataFrame({"flow": flow, "evaporation": evaporation, "rain": rain}, dates)
table.round(3).to_csv(sys.argv[1], mode="x")
