"""Calibrate a groundwater model on a well, and predict later years from the weather.

    python examples/well.py RECORD.csv 2016

The record is daily, with the columns date, head, rain, evaporation, stage, tmin and tmax,
as for the Connecticut well of Collenteur et al. (2024). Heads after that year are only
scored.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsrf as srf

# The median of each log-normal prior, and the standard deviation of its logarithm.
PRIOR = {
    "melt": (3.0, 0.5),  # mm for each degree-day
    "capacity": (150.0, 0.5),  # of the soil, in mm
    "bypass": (2.0, 0.5),  # the power of the soil's wetness that gives the share recharged
    "crop": (1.0, 0.3),  # times the potential evaporation
    "delay": (5.0, 0.7),  # days, on the way down
    "rise": (0.008, 0.6),  # m for each mm of recharge
    "uptake": (0.002, 0.8),  # m for each mm of evaporation that the soil cannot meet
    "drainage": (120.0, 0.6),  # days
    "spill": (30.0, 0.7),  # days, above the next
    "brim": (2.5, 0.3),  # m over the base
    "base": (2.0, 0.4),  # m below the lowest head, less 2
    "river": (0.5, 0.7),  # m for each unit of the stage's smoothed logarithm
    "river delay": (15.0, 0.8),  # days
    "pool": (0.3, 0.7),  # m of water at the lowest stage
    "bank": (0.2, 0.8),  # m for each m of stage, at once
    "leak": (0.01, 1.0),  # m a day for each unit of the stage's logarithm
}
# Chosen by fitting up to 2008 and to 2011, and predicting the years to 2016.
DEVIATION, MEMORY = 0.27, 20.0  # of the errors, in m and in days
EVERY, DATUM = 14, 1825  # days between the heads that are used, and around a low stage


def heads(p, record, lowest):
    """Snow, a soil store, a delay and an aquifer that spills, beside a river."""

    def day(state, weather):
        snow, soil, sinking, head, river = state
        rain, demand, stage, warmth = weather
        snow += rain * jax.nn.sigmoid(-warmth)
        melt = jnp.minimum(snow, p["melt"] * jax.nn.softplus(warmth))
        water, wet = melt + rain * jax.nn.sigmoid(warmth), soil / p["capacity"]
        demand, flow = demand * p["crop"], jnp.log((stage + p["pool"]) / (0.3 + p["pool"]))
        kept = jnp.minimum(water * (1 - wet ** p["bypass"]), p["capacity"] - soil)
        dried = (soil + kept) * -jnp.expm1(-demand / p["capacity"])
        sinking += water - kept
        recharge = sinking * -jnp.expm1(-1 / p["delay"])
        head += p["rise"] * recharge - p["uptake"] * (demand - dried) + p["leak"] * flow
        head -= (
            head / p["drainage"] + jax.nn.softplus(4 * (head - p["brim"])) / 4 / p["spill"]
        )
        river += (flow - river) * -jnp.expm1(-1 / p["river delay"])
        state = snow - melt, soil + kept - dried, sinking - recharge, head, river
        return state, head + p["river"] * river + p["bank"] * stage

    warmth = (record.tmin + record.tmax) / 2
    # The gauge's zero drifts over the years, so the stage counts from its recent low.
    stage = record.stage - record.stage.rolling(DATUM, 1, center=True).min()
    weather = [x.to_numpy() for x in (record.rain, record.evaporation, stage, warmth)]
    start = 0.0, p["capacity"] / 2, 0.0, p["brim"], 0.0
    return lowest + 2 - p["base"] + jax.lax.scan(day, start, weather)[1]


def predict(record, last_year, members=300):
    """The fit to heads up to that year, and the median and 95% band of every day's head."""
    known = record["head"].where(record.index.year <= last_year)
    days = np.flatnonzero(known.notna())[::EVERY]
    R = DEVIATION**2 * (
        0.95 * np.exp(-abs(days[:, None] - days) / MEMORY) + 0.05 * np.eye(len(days))
    )
    rng = np.random.default_rng(0)
    prior = {k: rng.lognormal(np.log(x), s, members) for k, (x, s) in PRIOR.items()}

    def simulate(p):
        return heads(p, record, known.min())

    fit = srf.calibrate(
        lambda p: simulate(p)[days], prior, known.to_numpy()[days], R, bounds=srf.Positive()
    )
    daily = jax.vmap(simulate)(fit.ensemble)
    return fit, np.nanmedian(daily, axis=0), fit.band(0.95, daily, DEVIATION**2)


def scores(observed, median, band):
    """The Nash–Sutcliffe efficiency and the band's coverage, where there is a head."""
    y, median, low, high = np.array([observed, median, *band])[:, ~np.isnan(observed)]
    return 1 - np.mean((y - median) ** 2) / y.var(), np.mean((low <= y) & (y <= high))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    record, year = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True), int(sys.argv[2])
    fit, *prediction = predict(record, year)
    later = record["head"].where(record.index >= f"{year + 1}-01-18").to_numpy()
    print(
        fit,
        "Later years: efficiency {:.3f}, coverage {:.1%}".format(
            *scores(later, *prediction)
        ),
        sep="\n",
    )
