"""A small random filtering problem that compiles quickly, for the tests of files."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

ROWS, MEMBERS = 12, 5


def drifting(rate=0.3):
    def model(state, t0, t1, key):
        return state + rate * (t1 - t0) * jnp.sin(state[::-1])

    return model


MODEL = drifting()


def initial(key):
    return jax.random.normal(key, (2,))


def problem(model=MODEL, **labels):
    """The arguments of a run that uses every part of a filter's state."""
    random = np.random.default_rng(0)
    values = random.normal(size=(ROWS, 2))
    values[3, 0], values[3:5, 1] = np.nan, 30.0
    R = srf.PerTime(random.uniform(0.5, 1, ROWS))
    filt = srf.EnsembleFilter(
        model,
        srf.Stochastic(),
        srf.AdaptiveInflation(),
        None,
        0.1,
        quality_control=srf.Reject(),
    )
    data = srf.Observations(np.arange(ROWS) / 4, values, R, **labels)
    ensemble = random.normal(size=(MEMBERS, 2))
    return {"filt": filt, "ensemble": ensemble, "data": data, "key": jax.random.key(1)}


def study_problem(model=MODEL):
    """The arguments of a study."""
    return {
        "filt": srf.EnsembleFilter(model, srf.DEnKF(), 1.05),
        "experiment": srf.Twin(MODEL, initial, np.arange(1, 7) / 4, 0.5, t0=0.0),
        "members": MEMBERS,
        "realizations": 6,
        "key": jax.random.key(2),
        "statistics": {"=first, member": lambda cycle: cycle.posterior[0]},
        "series": True,
        "batch_size": 2,
    }


def assert_identical(found, expected):
    """The same structure, dtypes and bits."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert a.dtype == b.dtype
        if jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key):
            a, b = jax.random.key_data(a), jax.random.key_data(b)
        np.testing.assert_array_equal(a, b, strict=True)
