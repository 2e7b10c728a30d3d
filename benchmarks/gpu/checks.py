"""What a device must get right. Each check runs in the widest float that JAX allows.

A check yields numbers by name. Those that come with no expected value must equal what the
same check finds on the CPU in float64, so all inputs are drawn alike in both precisions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsrf as srf

TRANSFORMS = {
    "ETKF": srf.ETKF(),
    "one-sided": srf.OneSidedETKF(),
    "one-sided, SVD": srf.OneSidedETKF(svd=True),
    "EAKF": srf.EAKF(),
    "left-multiplied": srf.LeftMultiplied(),
    "Whitaker-Hamill": srf.WhitakerHamill(),
    "Whitaker-Hamill, Cholesky": srf.WhitakerHamill(cholesky=True),
    "serial": srf.Serial(),
    "direct": srf.Direct(),
    "direct, Cholesky": srf.Direct(cholesky=True),
    "rotated": srf.Rotated(srf.ETKF()),
    "rotated freely": srf.Rotated(srf.ETKF(), False),
    "stochastic": srf.Stochastic(),
    "stochastic, uncentred": srf.Stochastic(centred=False),
    "stochastic, orthogonal": srf.Stochastic(orthogonal=True),
    "stochastic, sampled R": srf.Stochastic(sample_R=True),
    "stochastic, SVD shortcut": srf.Stochastic(sample_R=True, svd_shortcut=True),
    "DEnKF": srf.DEnKF(),
    "cross-validated": srf.CrossValidated(),
    "finite-size": srf.FiniteSize(),
}
#: The posterior means by MCMC, from posteriordb.
LOTKA_VOLTERRA = {"alpha": 0.547, "beta": 0.0277, "gamma": 0.800, "delta": 0.0241}

# Tolerances, as shares of the largest expected entry. TF32 products would be off by 1e-3.
EXACT = {"float64": 1e-10, "float32": 2e-4}
# Random draws have the digits of float32, and a device may round the last of them its way.
DRAWN = {"float64": 2e-5, "float32": 2e-4}
CYCLED = {"float64": 1e-4, "float32": 1e-3}


def within(share):
    return dict.fromkeys(EXACT, share)


class Finding(NamedTuple):
    name: str
    found: Any
    tolerance: dict[str, float]
    expected: Any = None
    source: str = "the CPU"


def _normals(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype(jnp.result_type(float))


def _problem(n, m, p):
    """An ensemble, observations, a dense R and an observation matrix."""
    root = _normals(0, p, p).astype(float)
    R = root @ root.T / p + np.eye(p) / 2
    return _normals(1, m, n), _normals(2, p), R, _normals(3, p, n)


def _kalman_update(ensemble, obs, R, H):
    ensemble, H = ensemble.astype(float), H.astype(float)
    mean, P = ensemble.mean(axis=0), np.atleast_2d(np.cov(ensemble.T))
    gain = np.linalg.solve(H @ P @ H.T + R, H @ P).T
    return np.vstack([mean + gain @ (obs - H @ mean), P - gain @ H @ P])


def _moments(ensemble):
    ensemble = np.asarray(ensemble, float)
    return np.vstack([ensemble.mean(axis=0), np.cov(ensemble.T)])


def kalman(small):
    """Both of the kernel's factorizations, with and without their extra steps."""
    source = "the Kalman equations"
    for n, m, p in (4, 13, 3), (12, 6, 11):
        ensemble, obs, R, H = _problem(n, m, p)
        for scale in 100, 1, 1e-3:
            found = _moments(srf.analysis(ensemble, obs, scale * R, observe=H))
            expected = _kalman_update(ensemble, obs, scale * R, H)
            yield Finding(f"{m} members, R × {scale}", found, EXACT, expected, source)

    # So many variables are updated in chunks.
    ensemble, seen = _normals(4, 20, 60_001 if small else 2_000_001), np.arange(5)
    posterior = np.asarray(srf.analysis(ensemble, np.ones(5), 1.0, observe=seen))
    some = np.union1d(seen, np.linspace(0, ensemble.shape[1] - 1, 40).astype(int))
    expected = _kalman_update(ensemble[:, some], 1, np.eye(5), np.eye(5, len(some)))
    yield Finding("a large state", _moments(posterior[:, some]), EXACT, expected, source)


def transforms(small):
    """One program holds them all, since compiling is most of the time."""

    @jax.jit
    def analyse(ensembles, obs, R, H, key):
        def with_each(ensemble):
            return {
                name: srf.analysis(ensemble, obs, R, transform, observe=H, key=key)
                for name, transform in TRANSFORMS.items()
            }

        return jax.vmap(with_each)(ensembles)

    _, *rest = _problem(4, 13, 3)
    ensembles = _normals(5, 2 if small else 16, 13, 4)
    for name, posterior in analyse(ensembles, *rest, jax.random.key(0)).items():
        is_random = isinstance(TRANSFORMS[name], srf.Stochastic | srf.Rotated)
        yield Finding(name, posterior, DRAWN if is_random else EXACT)


def localization(small):
    n, half_width = 1001 if small else 100_001, 4.0
    points, some = np.arange(n), np.linspace(0, n - 1, 200).astype(int)
    ring = srf.Localization(points, points[::2], half_width, srf.Periodic(n))
    ensemble, obs = _normals(0, 20, n), _normals(1, len(points[::2]))
    local, serial = (
        np.asarray(
            srf.analysis(ensemble, obs, 1.0, t, observe=points[::2], localization=ring)
        )
        for t in (srf.ETKF(), srf.Serial())
    )
    yield Finding("local ETKF", local[:, some], EXACT)
    yield Finding("serial", serial[:, some], EXACT)

    def at_point(i):
        distance = np.minimum(abs(points[::2] - i), n - abs(points[::2] - i))
        (near,) = np.nonzero(distance < 2 * half_width)
        R = np.diag(1 / np.asarray(ring.taper(distance[near] / half_width), float))
        H = np.eye(len(near), len(near) + 1, 1)
        return _kalman_update(ensemble[:, [i, *(2 * near)]], obs[near], R, H)[:2, 0]

    found = [_moments(local[:, [i]])[:, 0] for i in some]
    source = "the Kalman equations at each point"
    yield Finding("local ETKF", found, EXACT, list(map(at_point, some)), source)


def _on_ring(key):
    draws = jax.random.uniform(key, (12,), jnp.float32, -4, 8)
    return draws.astype(jnp.result_type(float))


def _lorenz96(cycles):
    """A twin too short for chaos to magnify rounding, and a filter with a wrong model."""
    truth, wrong = (srf.ODEModel(srf.models.lorenz96(f), steps=1) for f in (8.0, 6.0))
    twin = srf.Twin(truth, _on_ring, 0.05 * np.arange(1, cycles + 1), 1.0, t0=0.0)
    return twin, wrong


def gradients(small):
    twin, model = _lorenz96(20)

    def error(inflation):
        filt = srf.EnsembleFilter(model, inflation=inflation)
        count = 4 if small else 256
        return srf.monte_carlo(filt, twin, 14, count, jax.random.key(0)).rmse.mean()

    value, reverse = jax.jit(jax.value_and_grad(error))(jnp.full(12, 1.1))
    forward = jax.jit(jax.jacfwd(error))(1.1)
    yield Finding("a study's error", value, CYCLED)
    yield Finding("its reverse gradient", reverse, CYCLED)
    yield Finding("its forward gradient", forward, CYCLED, reverse.sum(), "reverse mode")


def tuning(small):
    twin, model = _lorenz96(40)
    tuned = srf.tune(srf.EnsembleFilter(model), twin, 14, jax.random.key(0))
    yield Finding("inflation", tuned.filter.inflation.factor, within(0.01))
    yield Finding("held-out error", tuned.after.rmse, within(0.01))
    yield Finding("improved", tuned.improved, within(0), True, "a success")


def lynx_hare(small):
    model = srf.ODEModel(srf.models.lotka_volterra(), steps=10)
    filt, record = (
        srf.EnsembleFilter(model, bounds=srf.Positive()),
        srf.experiments.lynx_hare(),
    )
    medians = np.float32([30, 4, 1, 0.05, 1, 0.05])
    draws = medians * np.exp(0.5 * _normals(0, 8 if small else 256, 100, 6))

    def constants(draws):
        prior = dict(zip(LOTKA_VOLTERRA, draws.T[2:], strict=True))
        run = srf.run_filter(filt, srf.Augmented(draws[:, :2], prior), record.data)
        return {name: series[-1] for name, series in run.mean.constants.items()}

    for name, estimates in jax.jit(jax.vmap(constants))(draws).items():
        yield Finding(name, np.median(estimates), CYCLED)
        yield Finding(name, np.median(estimates), within(0.2), LOTKA_VOLTERRA[name], "MCMC")


#: The slowest to compile come first, since they run side by side.
CHECKS = {
    f.__name__: f for f in (tuning, gradients, transforms, localization, kalman, lynx_hare)
}
