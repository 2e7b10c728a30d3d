"""Each method that DAPPER has too, on its set-ups. Times are per realization and cycle.

Each side draws its own truths, so the gap is relative, between median errors. DAPPER's
simulation is not timed, and ours is.
"""

import contextlib
import copy
import importlib
import importlib.util
import io

import jax
import numpy as np

import jaxsrf as srf

from .timing import agreement, race, speedup

CYCLES, REALIZATIONS, RING = 200, 32, np.arange(40)
#: DAPPER's module, our experiment, and the model's steps between observations.
SET_UPS = {
    "Lorenz-63": ("Lorenz63.sakov2012", srf.experiments.lorenz63, 25),
    "Lorenz-96": ("Lorenz96.sakov2008", srf.experiments.lorenz96, 1),
    "Lorenz-96, every 4 steps": ("Lorenz96.sakov2008", srf.experiments.lorenz96, 4),
}


def _methods(set_up, model, mean, B, da):
    """Ours with its members, and theirs."""
    matrix = np.array(B.matrix())
    near = srf.Localization(RING, RING, 7.28, srf.Periodic(40))
    iterative = srf.EnsembleFilter(model, inflation=1.02, iterate=srf.IEnKF())
    smoother = srf.EnsembleFilter(model, srf.FiniteSize(2.0), iterate=srf.IEnKF(lag=4))
    particles = srf.ParticleFilter(model, resample_below=0.2, jitter=0.9)
    netf = srf.EnsembleFilter(model, srf.Rotated(srf.NETF()), 1.1, near, R_scale=1.9**2)
    return {
        "Lorenz-63": {
            "particle filter": (particles, 800, da.PartFilt(N=800, reg=0.9, NER=0.2)),
            "iterative filter": (iterative, 10, da.iEnKS("Sqrt", N=10, infl=1.02)),
        },
        "Lorenz-96": {
            "climatology": (srf.Climatology(mean, B), 2, da.Climatology()),
            "optimal interpolation": (srf.OptimalInterpolation(mean, B), 2, da.OptInterp()),
            # DAPPER's own B would come from the short run that it filters.
            "3D-Var": (srf.Var3D(model, B, 0.02), 2, da.Var3D(B=matrix, xB=0.02)),
            # DAPPER inflates the covariance, by a factor for each unit of time.
            "extended Kalman filter": (
                srf.KalmanFilter(model, inflation=10**0.025), 2, da.ExtKF(infl=10)
            ),
            "local NETF": (
                netf, 40, da.LNETF(N=40, loc_rad=4, infl=1.1, rot=True, Rs=1.9)
            ),
        },
        "Lorenz-96, every 4 steps": {
            "4D-Var, lag 2": (
                srf.Var4D(model, 1.0, 0.1, 2), 2, da.Var4D(Lag=2, B="eye", xB=0.1)
            ),
            "iterative smoother, lag 4": (
                smoother, 20, da.iEnKS("Sqrt", N=20, Lag=4, xN=2)
            ),
        },
    }[set_up]  # fmt: skip


def _mend_localizer(problem):
    """In DAPPER 1.9.0, the NETF passes a time that the localizer no longer takes."""
    operator = problem.Obs(0)
    if own := getattr(operator, "localizer", None):
        operator.localizer = lambda radius, direction, *rest: own(
            radius, direction, rest[-1]
        )


def beside_dapper(repeats):
    if not importlib.util.find_spec("dapper"):
        return
    with contextlib.redirect_stdout(io.StringIO()):
        import dapper
        import dapper.da_methods
        import dapper.mods
        import dapper.tools.progressbar

    dapper.tools.progressbar.disable_progbar = dapper.rc.comps.error_only = True
    dapper.set_seed(1)
    key = jax.random.key(0)
    for set_up, (module, experiment, steps) in SET_UPS.items():
        twin = experiment(CYCLES, steps=steps)
        problem = copy.deepcopy(importlib.import_module(f"dapper.mods.{module}").HMM)
        problem.tseq = dapper.mods.Chronology(
            problem.tseq.dt, dko=steps, Ko=CYCLES - 1, BurnIn=0
        )
        _mend_localizer(problem)
        data, climate = problem.simulate(), twin.climatology(key)
        methods = _methods(set_up, twin.model, *climate, dapper.da_methods)
        for name, (filt, members, method) in methods.items():

            def ours(filt=filt, twin=twin, members=members):
                return np.median(
                    srf.monte_carlo(filt, twin, members, REALIZATIONS, key).rmse
                )

            def theirs(method=method, problem=problem, data=data, first=twin.burn_in):
                method.assimilate(problem, *data)
                return method.stats.err.rms.a[first:].mean()

            contenders = {"ours": (ours, REALIZATIONS * CYCLES), "DAPPER": (theirs, CYCLES)}
            answers, times = race(contenders, repeats)
            gap = agreement(answers["ours"] / answers["DAPPER"], 1, 0.3)
            yield speedup(f"{name}, {set_up}", times, "ours", "DAPPER", 10, None, gap)
