"""The speed targets for a GPU, each beside plain JAX on the same device."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

from ..speed import plain
from ..speed.timing import agreement, race, speedup

REPEATS = 3


def study(small):
    """Times are per realization and cycle."""
    realizations, cycles = (8, 20) if small else (32_768, 100)
    twin, key, device = (
        srf.experiments.lorenz96(cycles),
        jax.random.key(0),
        jax.devices()[:1],
    )
    filt = srf.EnsembleFilter(twin.model, inflation=1.02)
    draws = plain.simulations(twin, 24, realizations, key)
    model = {"field": plain.lorenz96, "interval": 0.05, "steps": 1, "burn_in": twin.burn_in}
    contenders = {
        "ours": lambda: (
            srf.monte_carlo(filt, twin, 24, realizations, key, devices=device).rmse
        ),
        "plain JAX": lambda: plain.study(*draws, 1.0, 1.02, **model),
    }
    units = realizations * cycles
    answers, times = race({name: (f, units) for name, f in contenders.items()}, REPEATS)
    # Among so many realizations, chaos may magnify rounding in a few.
    gap = agreement(np.quantile(abs(np.subtract(*answers.values())), 0.99), 0, 1e-6)
    work = f"ETKF study, 24 members, {realizations:,} realizations"
    yield speedup(work, times, "ours", "plain JAX", *_targets(small), gap)


def local(small):
    """Times are per grid point. `eigh` takes only part of the ring, lest it be slow."""
    n, part = (200, 100) if small else (10**6, 2**14)
    half_width, reach = 7.28, 14
    points, offsets = np.arange(n), np.arange(-reach, reach + 1)
    ensemble, obs = map(
        jax.random.normal, jax.random.split(jax.random.key(0)), [(40, n), (n,)]
    )
    localization = srf.Localization(points, points, half_width, srf.Periodic(n))
    near = jnp.asarray((points[:part, None] + offsets) % part)
    theirs = (
        ensemble[:, :part],
        obs[:part],
        near,
        localization.taper(abs(offsets) / half_width),
    )

    def ours():
        return srf.analysis(ensemble, obs, 1.0, localization=localization)

    contenders = {
        "ours": (ours, n),
        "eigh at each point": (
            lambda: plain.local_analysis(*theirs, batch_size=part),
            part,
        ),
    }
    answers, times = race(contenders, REPEATS)
    gap = agreement(*(x[:, reach : part - reach] for x in answers.values()), 1e-10)
    work = f"local ETKF, 40 members, {n:,} points"
    yield speedup(work, times, "ours", "eigh at each point", *_targets(small), gap)


def _targets(small):
    return (None, None) if small else (2, 5)


TIMINGS = {"study": study, "local": local}
