"""A tracer with exact zeros on the winds of Lorenz-96, after Anderson et al. (2024).

One site emits it, and it decays and sinks everywhere, at the default rates of DART's model.
The wind and the tracer are each observed at every second site, with Gaussian errors of
variance 1 and 0.1.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

SITES, STEP, STEPS = 40, 0.05, 3
RING, WINDS = np.arange(SITES), srf.ODEModel(srf.models.lorenz96(), steps=1)
SEEN = np.concatenate([RING[::2], SITES + RING[1::2]])
LOWER = np.repeat([-np.inf, 0.0, 0.0], SITES)  # the wind, the tracer and its source


def model(state, t0, t1, key):
    def step(_, state):
        wind, tracer, source = state.reshape(3, SITES)
        upstream = RING - 5 * wind * STEP
        left, share = jnp.floor(upstream).astype(int), upstream % 1
        moved = (1 - share) * tracer[left % SITES] + share * tracer[(left + 1) % SITES]
        tracer = jnp.maximum((moved + source * STEP) * np.exp(-0.25 * STEP) - 0.1 * STEP, 0)
        return jnp.concatenate([WINDS(wind, 0.0, STEP, None), tracer, source])

    return jax.lax.fori_loop(0, STEPS, step, state)


def initial(key):
    wind = jax.random.normal(key, (SITES,))
    state = jnp.concatenate([wind, jnp.zeros(SITES), 5.0 * (RING == 0)])
    return jax.lax.fori_loop(0, 100, lambda _, x: model(x, 0, 0, None), state)


def twin(cycles=1000):
    times, R = STEP * STEPS * np.arange(1, cycles + 1), np.repeat([1.0, 0.1], SITES // 2)
    return srf.Twin(model, initial, times, R, SEEN, 0.0, cycles // 5)


def filters(inflation=1.02):
    near = srf.Localization(np.tile(RING, 3), SEEN % SITES, 8.0, srf.Periodic(SITES))
    return {
        "RankHistogram": srf.EnsembleFilter(
            model, srf.RankHistogram(LOWER), inflation, near
        ),
        "clipped ETKF": srf.EnsembleFilter(
            model, None, inflation, near, bounds=srf.Clip(LOWER)
        ),
    }


def of_field(score, field):
    part = slice(field * SITES, (field + 1) * SITES)
    return lambda cycle: score(srf.Cycle.of(cycle.posterior[:, part], cycle.truth[part]))


STATISTICS = {
    "tracer RMSE": of_field(srf.diagnostics.error, 1),
    "tracer CRPS": of_field(srf.diagnostics.crps, 1),
    "wind RMSE": of_field(srf.diagnostics.error, 0),
    "negative": lambda cycle: jnp.mean(cycle.posterior[:, SITES : 2 * SITES] < 0),
    "zero": lambda cycle: jnp.mean(cycle.posterior[:, SITES : 2 * SITES] == 0),
    "truly zero": lambda cycle: jnp.mean(cycle.truth[SITES : 2 * SITES] == 0),
}


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"| Filter | {' | '.join(STATISTICS)} | Failed |\n{'|---' * 8}|")
    for name, filt in filters().items():
        study = srf.monte_carlo(
            filt, twin(), 80, 4, jax.random.key(0), statistics=STATISTICS
        )
        cells = (f"{np.nanmean(study.statistics[x]):.4f}" for x in STATISTICS)
        print(
            f"| {name} | {' | '.join(cells)} | {np.sum(~study.status.ok)} of 4 |",
            flush=True,
        )


if __name__ == "__main__":
    main()
