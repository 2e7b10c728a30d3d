"""The stored outputs of PDAF's and DART's own test suites."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsrf as srf


@pytest.mark.parametrize("name", ["etkf", "letkf", "lestkf", "serial"])
def test_pdaf(pdaf, name):
    prior, coords, observed = pdaf["prior"], pdaf["coords"], pdaf["observed"]
    inflated = prior.mean(0) + (prior - prior.mean(0)) / np.sqrt(0.8)
    near = srf.Localization(coords, coords[observed], 2.5 + 1e-9, taper=jnp.ones_like)
    if name == "lestkf":  # which, like a filter of ours, inflates only what is in reach
        filt = srf.EnsembleFilter(
            lambda x, t0, t1, key: x,
            inflation=srf.Multiplicative(0.8**-0.5, prior=True),
            localization=near,
        )
        data = srf.Observations([0.0], pdaf["obs"][None], 0.25, observed)
        found = srf.run_filter(filt, prior, data).ensemble
    else:
        found = srf.analysis(
            inflated,
            pdaf["obs"],
            0.25,
            srf.Serial() if name == "serial" else srf.ETKF(),
            observe=observed,
            localization=None if name == "etkf" else near,
        )
    np.testing.assert_allclose(found, pdaf[name], rtol=0, atol=1e-13)


def test_dart(dart):
    def tendency(v):
        x, y, z = v
        return jnp.array([10 * (y - x), x * (28 - z) - y, x * y - 2.6666666666667 * z])

    def heun(x, t0, t1, key):
        for _ in range(6):
            once = x + 0.01 * tendency(x)
            x = (x + once + 0.01 * tendency(once)) / 2
        return x

    alone = srf.Localization(np.arange(3.0), np.arange(3.0), 0.1)
    filt = srf.EnsembleFilter(heun, srf.Serial(), localization=alone)
    data = srf.Observations(np.arange(200.0), dart["obs"], 8.0)
    run = srf.run_filter(filt, dart["ensemble"], data)
    np.testing.assert_allclose(run.mean, dart["posterior_mean"], rtol=0, atol=1e-10)
    np.testing.assert_allclose(run.spread, dart["posterior_spread"], rtol=0, atol=1e-10)
