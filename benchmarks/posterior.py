"""The posterior of the lynx and hare constants by NumPyro's NUTS, beside posteriordb's.

The model and the priors are the same, but here the filter integrates out the first state.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS

import jaxsrf as srf

PUBLISHED = {"alpha": 0.547, "beta": 0.0277, "gamma": 0.800, "delta": 0.0241}


def main():
    jax.config.update("jax_enable_x64", True)
    record = srf.experiments.lynx_hare().data
    data = srf.Observations(record.times, record.values, 1.0, srf.LogScale())
    # Their logarithms have a mean of log 10, and the identity as their covariance.
    members = 10 * np.exp(1.5**0.5 * np.vstack([np.eye(2), -np.eye(2)]))
    model = srf.ODEModel(srf.models.lotka_volterra(0.6, 0.03, 0.7, 0.03), steps=8)
    filt = srf.EnsembleFilter(model, R_scale=[0.1, 0.1], bounds=srf.Positive())
    start, rebuild = srf.parameters(filt, lambda f: (f.model.term, f.R_scale))

    def constants(params):
        return jnp.array(jax.tree.leaves(rebuild(params).model.term))

    def potential(params):
        rates = dist.Normal(jnp.array([1, 0.05] * 2), jnp.array([0.5, 0.05] * 2))
        prior = rates.log_prob(constants(params)).sum()
        prior += dist.LogNormal(-2, 2).log_prob(rebuild(params).R_scale).sum()
        likelihood = srf.run_filter(rebuild(params), members, data).log_likelihood
        return -(likelihood + prior + rebuild.log_jacobian(params))

    mcmc = MCMC(
        NUTS(potential_fn=potential, dense_mass=True), num_warmup=400, num_samples=1000,
        num_chains=4, chain_method="vectorized", progress_bar=False,
    )  # fmt: skip
    began = time.process_time()
    mcmc.run(jax.random.key(0), init_params=jnp.tile(start, (4, 1)))
    draws = np.asarray(jax.vmap(jax.vmap(constants))(mcmc.get_samples(True)))
    print("| Constant | Published mean | Mean | Deviation | Effective draws | R-hat |")
    print("|---" * 6 + "|")
    for (name, mean), x in zip(PUBLISHED.items(), np.moveaxis(draws, 2, 0), strict=True):
        checks = f"{effective_sample_size(x):.0f} | {split_gelman_rubin(x):.3f}"
        print(f"| {name} | {mean} | {x.mean():.4f} | {x.std():.4f} | {checks} |")
    lost = mcmc.get_extra_fields()["diverging"].sum()
    print(f"{time.process_time() - began:.0f} CPU s, with {lost} divergent transitions")


if __name__ == "__main__":
    main()
