"""Learn a model from noisy observations: polynomial terms, and a small network."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

LIKELIHOOD = srf.losses.innovation_nll  # which needs no truth
TERMS = {"constant": ((), 8), "linear": ((2,), -1), "quadratic": (([5, 10],), [-1, 1])}


def polynomial(output):
    """After Chen, Sanz-Alonso and Willett (2022). The model noise is learned too."""
    twin = srf.experiments.lorenz96()
    filt = srf.EnsembleFilter(
        srf.ODEModel(srf.models.polynomial_ring(), steps=1),
        inflation=1.02,
        model_noise=20.0,
    )
    tuned = srf.tune(
        filt, twin, 24, jax.random.key(0), lambda f: (f.model, f.model_noise), LIKELIHOOD
    )
    print(tuned)
    for name, (index, expected) in TERMS.items():
        values = np.array(getattr(tuned.filter.model.term.vector_field, name))
        found = values[index].copy()
        values[index] = 0
        miss = np.abs(found / np.array(expected) - 1).max()
        print(
            f"{name}: {found.round(4)} for {expected}, off by {miss:.2%}; the rest "
            f"within {abs(values).max():.4f}"
        )


class Corrected(eqx.Module):
    """Lorenz-96, plus a network of each variable that stands in for the fast scale."""

    resolved: eqx.Module
    network: eqx.nn.MLP

    def __call__(self, t, y, args):
        return self.resolved(t, y, args) + jax.vmap(self.network)(y / 5)


def network(output):
    twin, members, key = (
        srf.experiments.two_scale_lorenz96(1000, burn_in=100),
        30,
        jax.random.key(0),
    )
    term = srf.models.lorenz96(10.0)
    mlp = eqx.nn.MLP("scalar", "scalar", 4, 1, activation=jax.nn.soft_sign, key=key)
    corrected = diffrax.ODETerm(Corrected(term.vector_field, mlp))

    def tuned(term, where):
        filt = srf.EnsembleFilter(srf.ODEModel(term, steps=1), inflation=1.2)
        result = srf.tune(filt, twin, members, key, where, LIKELIHOOD)
        print(result, end="\n\n", flush=True)
        return result.filter

    filters = {
        "one scale": tuned(term, lambda f: f.inflation),
        "with the network": tuned(
            corrected, lambda f: (f.inflation, f.model.term.vector_field.network)
        ),
    }

    def forecast_error(cycle):
        ahead = cycle.ahead(10)
        return jnp.sqrt(jnp.mean((ahead.prior.mean(axis=0) - ahead.truth) ** 2))

    statistics = {"forecast": forecast_error}
    studies = {
        name: srf.monte_carlo(
            filt, twin, members, 8, jax.random.key(1000), statistics=statistics
        )
        for name, filt in filters.items()
    }
    print(
        srf.compare(studies),
        "\n\nTen cycles ahead:",
        srf.compare(studies, score="forecast"),
        sep="\n",
    )
