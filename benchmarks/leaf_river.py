"""Choose the settings of examples/catchment.py on the Leaf River before October 1957.

The record is not shipped. It is a daily CSV with the columns date, flow (m³/s), evaporation
and rain (mm), from the examples of SPOTPY (Houska et al. 2015). No later row is used here:
`jaxsrf hindcast` verifies on those.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import logit

import jaxsrf as srf
from examples import catchment

FIRST_VERIFIED = np.datetime64("1957-10-01")
SPIN_UP, MEMBERS = 65, 100
_CONSTANTS = {"most": 400.0, "shape": 0.3, "share": 0.9, "slow_rate": 0.02, "rate": 0.45}
_UPPER = dict.fromkeys(_CONSTANTS, 1.0) | {"most": 1000.0, "shape": 2.0}
_ERRORS = {"rain": 0.3, "stores": np.array([0.03, *[0.2] * 4]), "gauge": 0.05, "floor": 0.2}


def day(args: dict[str, Any], state: Any, t0: Any, t1: Any, key: Any) -> Any:
    """The file's model, as a filter calls it."""
    return jnp.array(catchment.model(state, t0, t1, key, args))


def minimize(loss: Callable[..., Any], start: Any, steps: int, rate: float) -> Any:
    """Adam, with a new key at each step."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))

    @jax.jit
    def step(free: Any, memory: Any, key: Any) -> Any:
        updates, memory = optimizer.update(jax.grad(loss)(free, key), memory)
        return optax.apply_updates(free, updates), memory

    free, memory = start, optimizer.init(start)
    for key in jax.random.split(jax.random.key(0), steps):
        free, memory = step(free, memory, key)
    return free


def forecasts(
    record: srf.Observations, constants: Any, errors: Any, key: Any
) -> srf.Hindcast:
    """The hindcast with these errors."""
    (flow, evaporation, rain), times = record.values.T, record.times
    args = constants | {
        "rain": srf.Input(times, rain, relative_deviation=errors["rain"]),
        "evaporation": srf.Input(times, evaporation),
    }
    noise = srf.ProportionalNoise(errors["stores"] ** 2)
    filt = srf.EnsembleFilter(
        jax.tree_util.Partial(day, args), model_noise=noise, bounds=catchment.bounds
    )
    R = srf.RelativeError(errors["gauge"], errors["floor"])
    data = srf.Observations(
        times, flow[:, None], R, lambda y: catchment.observe(y, constants)
    )
    centre, deviation = np.transpose(list(catchment.initial.values()))
    ensemble = centre + deviation * jax.random.normal(key, (MEMBERS, len(centre)))
    return srf.hindcast(filt, ensemble, data, [1, 2, 3], key=key, burn_in=SPIN_UP)


def fit(record: srf.Observations, steps: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The constants and errors with the least product of CRPS and RMSE over the leads."""

    def natural(free: Any) -> Any:
        constants = {name: _UPPER[name] * jax.nn.sigmoid(x) for name, x in free[0].items()}
        return constants, jax.tree.map(jnp.exp, free[1])

    def loss(free: Any, key: Any) -> Any:
        scores = forecasts(record, *natural(free), key)
        return jnp.sum(jnp.log(scores.crps) + jnp.log(scores.rmse))

    constants = {name: logit(x / _UPPER[name]) for name, x in _CONSTANTS.items()}
    return natural(minimize(loss, (constants, jax.tree.map(jnp.log, _ERRORS)), steps, 0.15))


def main() -> None:
    """Print the settings, and their scores on the years that chose them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the record")
    parser.add_argument("--steps", type=int, default=60, help="of the search")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    columns = ["flow", "evaporation", "rain"]
    record = srf.read_observations(options.path, R=1.0, columns=columns, time_unit="days")
    rows = int((FIRST_VERIFIED - np.datetime64(record.origin)) / np.timedelta64(1, "D"))
    print(f"The first {rows} rows choose the settings.")
    settings = fit(record[:rows], options.steps)
    print(jax.tree.map(lambda x: np.round(x, 4).tolist(), jax.device_get(settings)))
    print(forecasts(record[:rows], *settings, jax.random.key(1)))


if __name__ == "__main__":
    main()
