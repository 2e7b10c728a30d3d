"""Other libraries on the same problems, each with its fastest settings."""

import contextlib
import io

import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf


def cuthbert_study(members, inflation, cycles, burn_in):
    """cuthbert's stochastic filter, in ensemble space with a scalar R.

    Like `monte_carlo`, it steps and observes the truth, and scores error and spread. It
    borrows our tuned RK4 step, and XLA drops its likelihood, which nothing reads.
    """
    from cuthbert.ensemble_kalman import ensemble_kalman_filter

    model = srf.ODEModel(srf.models.lorenz96(), steps=1)
    filt = ensemble_kalman_filter.build_filter(
        init_sample=lambda key: jnp.zeros(40),
        get_dynamics=lambda obs: lambda x, key: model(x, 0.0, 0.05),
        get_observations=lambda obs: (lambda x: x, jnp.asarray(1.0), obs),
        n_particles=members,
        inflation=inflation - 1,
        ensemble_subspace=True,
    )

    def cycle(carry, keys):
        state, truth = carry
        truth = model(truth, 0.0, 0.05)
        obs = truth + jax.random.normal(keys[0], truth.shape, jnp.float32)
        state = filt.filter_combine(state, filt.filter_prepare(obs, key=keys[1]))
        squares = jnp.stack([(state.mean - truth) ** 2, state.ensemble.var(0, ddof=1)])
        return (state, truth), jnp.sqrt(squares.mean(axis=1))

    def realization(key, ensemble, truth):
        state = filt.init_prepare(key=key)._replace(ensemble=ensemble, model_inputs=truth)
        scores = jax.lax.scan(cycle, (state, truth), jax.random.split(key, (cycles, 2)))[1]
        return scores[burn_in:].mean(axis=0)

    return jax.jit(jax.vmap(realization))


def nedas_analysis(ensemble, obs, near, taper, seen):
    """NEDAS's ETKF kernel at each point, by its quicker route, in a compiled loop."""
    import numba
    from NEDAS.assim_tools.assimilators.ETKF.core import (
        apply_ensemble_transform,
        ensemble_transform_weights,
    )

    @numba.njit
    def analyse(by_point, predicted, obs, near, scale):
        result, unrotated = np.empty_like(by_point), np.eye(len(predicted))
        for i in range(len(by_point)):
            own, factor = near[i][scale[i] > 0], scale[i][scale[i] > 0]
            weights = ensemble_transform_weights(
                obs[own], np.ones(len(own)), predicted[:, own], factor, unrotated, True
            )
            result[i] = apply_ensemble_transform(by_point[i], weights)
        return result.T

    ensemble = np.asarray(ensemble)
    arrays = ensemble.T, ensemble[:, seen], obs, near, np.sqrt(taper)
    arrays = [np.array(x, order="C") for x in arrays]
    return lambda: analyse(*arrays)


def dapper_run(ensemble, observations, truths, inflation, burn_in):
    """DAPPER's ETKF on one realization, with its statistics cut to the fewest."""
    with contextlib.redirect_stdout(io.StringIO()):
        import dapper
        import dapper.da_methods
        import dapper.mods
        import dapper.tools.progressbar
        from dapper.mods.Lorenz96 import step

    dapper.tools.progressbar.disable_progbar = True
    times = dapper.mods.Chronology(0.05, dko=1, Ko=len(truths) - 1, BurnIn=0)
    operator = dapper.mods.Operator(
        **dapper.mods.partial_Id_Obs(40, np.arange(40)), noise=1
    )
    start = dapper.mods.RV(40, func=lambda count: np.array(ensemble))
    problem = dapper.mods.HiddenMarkovModel(
        dapper.mods.Operator(M=40, model=step, noise=0), operator, times, start
    )
    truths, observations = np.vstack([truths[:1], truths]), np.asarray(observations)

    def run():
        dapper.rc.comps.error_only = True
        method = dapper.da_methods.EnKF("Sqrt", N=len(ensemble), infl=inflation)
        method.assimilate(problem, truths, observations)
        return method.stats.err.rms.a[burn_in:].mean()

    return run
