"""The manual's samplers find the exact posterior, and the log-Jacobian is the map's."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.test_docs import ROOT, run_page


@pytest.mark.slow
def test_on_a_linear_model_each_way_matches_the_exact_posterior():
    pytest.importorskip("numpyro")
    pytest.importorskip("blackjax")
    page = run_page(ROOT / "docs" / "inference.md")
    grid = factor, noise = np.meshgrid(
        np.linspace(0.001, 0.999, 300), np.linspace(0.01, 4, 300)
    )
    logs, mean, variance = np.log(factor * (1 - factor)) - noise, 0, 1
    for (obs,) in np.asarray(page["data"].values):
        total = variance + 0.25
        logs -= ((obs - mean) ** 2 / total + np.log(total)) / 2
        mean = factor * (mean + variance / total * (obs - mean))
        variance = factor**2 * variance * 0.25 / total + noise
    weights = np.exp(logs - logs.max())
    means = np.array([np.average(x, weights=weights) for x in grid])
    deviations = np.sqrt([np.average(x**2, weights=weights) for x in grid] - means**2)
    for name in "numpyro", "blackjax":
        draws = (np.asarray(page[f"by_{name}"]) - means) / deviations
        assert_allclose([draws.mean(axis=0), draws.std(axis=0) - 1], 0, atol=0.12)
    # Laplace's Gaussian is about the peak of the density of the logit and the logarithm.
    peak = np.argmax(weights * factor * (1 - factor) * noise)
    assert_allclose(page["natural"](page["peak"]), [x.flat[peak] for x in grid], 0.01)
    assert_allclose(page["by_laplace"].std(axis=0), deviations, 0.12)


class Constants(eqx.Module):
    plain: jax.Array
    share: jax.Array = srf.tunable(srf.Interval(-1.0, 3.0))
    rate: jax.Array = srf.tunable(srf.Positive(0.5))

    def __call__(self, state, t0, t1, key):
        return state


def test_the_log_jacobian_is_that_of_every_range_and_of_a_covariance():
    model = Constants(jnp.array([3.0, -5.0]), 0.2, 7.0)
    filt = srf.EnsembleFilter(
        model, inflation=1.1, model_noise=np.eye(3) + 0.4, R_scale=2.0
    )
    params, rebuild = srf.parameters(
        filt, lambda f: (f.model, f.inflation, f.R_scale, f.model_noise)
    )
    used = np.append(np.ones(6, bool), np.tri(3, dtype=bool))

    def leaves(params):
        f = rebuild(params)
        found = jax.tree.leaves((f.model, f.inflation, f.R_scale, f.model_noise))
        return jnp.concatenate([x.ravel() for x in found])[used]

    params += np.linspace(-0.5, 0.7, 15)
    expected = np.linalg.slogdet(jax.jit(jax.jacfwd(leaves))(params)[:, used])[1]
    assert_allclose(rebuild.log_jacobian(params), expected - np.sum(params[~used] ** 2) / 2)
