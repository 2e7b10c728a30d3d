"""The rows about one analysis, and the machine's own rate of matrix products."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import jaxsrf as srf

from . import peers, plain
from .timing import agreement, cost, race, speedup


def local(repeats):
    """Times are per grid point."""
    n, half_width, offsets = 40_000, 7.28, np.arange(-14, 15)
    points, rng = np.arange(n), np.random.default_rng(0)
    ensemble, obs = jnp.asarray(rng.normal(size=(20, n))), jnp.asarray(rng.normal(size=n))
    localization = srf.Localization(points, points, half_width, srf.Periodic(n))
    near = jnp.asarray((points[:, None] + offsets) % n)
    taper = localization.taper(jnp.abs(offsets) / half_width)
    contenders = {
        "ours": (lambda: srf.analysis(ensemble, obs, 1.0, localization=localization), n),
        "eigh at each point": (lambda: plain.local_analysis(ensemble, obs, near, taper), n),
    }
    answers, times = race(contenders, repeats)
    gap = agreement(*answers.values(), 1e-11)
    work = "local ETKF, 20 members, 40,000 points"
    yield speedup(work, times, "ours", "eigh at each point", 5, 8, gap)


def plane(members, repeats):
    """Times are per grid point, and the ratios are of CPU time. The search is not timed."""
    rng, reach = np.random.default_rng(0), {20: 7, 40: 10}[members]
    points = np.stack(np.mgrid[:192, :192], -1).reshape(-1, 2)
    seen, n = np.flatnonzero((points % 2 == 0).all(axis=1)), len(points)
    ensemble = jnp.asarray(rng.normal(size=(members, n)))
    obs, tree = jnp.asarray(rng.normal(size=len(seen))), KDTree(points[seen])
    localization = srf.Localization(points, points[seen], reach / 2)
    most = tree.query_ball_point(points, reach - 1e-9, return_length=True).max()
    distance, near = tree.query(points, most)
    lists = jnp.asarray(near), localization.taper(jnp.asarray(2 * distance / reach))
    contenders = {
        "ours": lambda: srf.analysis(
            ensemble, obs, 1.0, observe=seen, localization=localization
        ),
        "eigh at each point": lambda: plain.local_analysis(ensemble, obs, *lists, seen, 32),
    }
    if members == 20 and importlib.util.find_spec("NEDAS"):
        contenders["NEDAS"] = peers.nedas_analysis(ensemble, obs, *lists, seen)
    answers, times = race({name: (run, n) for name, run in contenders.items()}, repeats)
    work = f"local ETKF on a plane, {members} members, CPU time"
    for peer, targets in {"eigh at each point": (15, 30), "NEDAS": (12, 25)}.items():
        if peer in times:
            gap = agreement(answers["ours"], answers[peer], 1e-11)
            yield speedup(work, times, "ours", peer, *targets, gap, "cpu_microseconds")


def own_scan(repeats):
    """A user's own cycle around `analysis`, for one realization. Times are per cycle."""
    twin = srf.experiments.lorenz96(200)
    truths, data, ensemble, _ = twin.simulate(jax.random.key(0), 24)

    def gradient(analyse):
        def error(inflation):
            def cycle(ensemble, row):
                ensemble = jax.vmap(lambda x: twin.model(x, 0.0, 0.05))(ensemble)
                ensemble = analyse(ensemble, row[0], 1.0)
                mean = ensemble.mean(axis=0)
                return mean + inflation * (ensemble - mean), jnp.mean((mean - row[1]) ** 2)

            return jax.lax.scan(cycle, ensemble, (data.values, truths))[1].mean()

        compiled = jax.jit(jax.grad(error))
        return lambda: [compiled(1.02) for _ in range(10)][-1], 10 * len(truths)

    contenders = {
        "ours": gradient(srf.analysis),
        "an eigh ETKF": gradient(lambda *given: sum(plain.analysis(*given))),
    }
    answers, times = race(contenders, repeats)
    gap = agreement(*answers.values(), 1e-8)
    work = "reverse gradient of analysis in your own scan, 24 members"
    yield speedup(work, times, "ours", "an eigh ETKF", 3, 6, gap)


def large(repeats):
    """Times are per analysis."""
    m, n, rng = 50, 10**6, np.random.default_rng(0)
    ensemble, obs = (
        jnp.asarray(rng.normal(size=(m, n))),
        jnp.asarray(rng.normal(size=n // 10)),
    )
    indices, matrix = jnp.arange(0, n, 10), jnp.asarray(rng.normal(size=(m, m)))
    product = jax.jit(jnp.matmul)
    analyse = jax.jit(
        lambda ensemble, obs, indices: srf.analysis(ensemble, obs, 1.0, observe=indices)
    )
    contenders = {
        "ours": (lambda: analyse(ensemble, obs, indices), 1),
        "one matrix product": (lambda: product(matrix, ensemble), 1),
    }
    answers, times = race(contenders, repeats)
    mean = ensemble.mean(axis=0)
    X = (ensemble - mean) / np.sqrt(m - 1)
    w, T = plain.weights(X[:, indices], obs - mean[indices])
    gap = agreement(answers["ours"], mean + w @ X + np.sqrt(m - 1) * T @ X, 1e-11)
    work = "one analysis, 50 members, n = 10⁶, p = 10⁵"
    yield cost(work, times, "ours", "one matrix product", 2, 1.3, gap)


def _plane(side, rng, count):
    """A square grid, and smooth fields on it with unit variance."""
    coords = np.stack(np.mgrid[:side, :side], -1).reshape(-1, 2)
    fields = gaussian_filter(rng.normal(size=(count, side, side)), (0, 4, 4), mode="wrap")
    return coords, jnp.asarray(fields.reshape(count, -1) / fields.std())


def interpolated(repeats):
    """Times are per grid point. The gap is the relative change in the analysis's RMSE."""
    rng = np.random.default_rng(0)
    coords, fields = _plane(199, rng, 21)
    (truth, ensemble), seen = (fields[0], fields[1:]), rng.permutation(len(coords))[:4000]
    obs = truth[seen] + rng.normal(size=len(seen))

    def analysis(every):
        near = srf.Localization(coords, coords[seen], 8.0, solve_every=every)
        return lambda: srf.analysis(
            ensemble, obs, 1.0, observe=seen, localization=near
        ), len(coords)

    full = "the full local analysis"
    answers, times = race({"ours": analysis(3), full: analysis(1)}, repeats)
    ours, theirs = (jnp.linalg.norm(x.mean(axis=0) - truth) for x in answers.values())
    gap = agreement(ours / theirs, 1, 0.03)
    yield speedup("interpolated weights, 199 × 199 points", times, "ours", full, 3, 6, gap)


def cluster(repeats):
    """Times are per analysis. The answers are compared out of the cluster's reach."""
    rng = np.random.default_rng(0)
    coords, ensemble = _plane(100, rng, 20)
    crowd = np.round(rng.normal(50, 1.5, (2000, 2))).astype(int) @ [100, 1]
    seen, obs = np.append(rng.permutation(10_000)[:1000], crowd), rng.normal(size=3000)

    def analysis(count):
        near, y = srf.Localization(coords, coords[seen[:count]], 5.0), obs[:count]
        return lambda: srf.analysis(
            ensemble, y, 1.0, observe=seen[:count], localization=near
        ), 1

    answers, times = race({"ours": analysis(3000), "no cluster": analysis(1000)}, repeats)
    gap = agreement(*(x[:, :2000] for x in answers.values()), 1e-11)
    work = "10,000 points, 1,000 observations and a cluster of 2,000"
    yield cost(work, times, "ours", "no cluster", 3, 1.5, gap)


def eager(repeats):
    """Times are per call, from NumPy's arrays to NumPy's."""
    rng, calls = np.random.default_rng(0), 500
    ensemble, obs = 0.2 * rng.normal(size=(24, 40)), rng.normal(size=40)

    def in_numpy():
        X = (ensemble - (mean := ensemble.mean(axis=0))) / np.sqrt(23)
        values, C = np.linalg.eigh(np.eye(24) + X @ X.T)
        w = (C / values) @ (C.T @ (X @ (obs - mean)))
        return mean + w @ X + np.sqrt(23) * ((C / np.sqrt(values)) @ C.T) @ X

    def often(call):
        return lambda: [np.asarray(call()) for _ in range(calls)][-1], calls

    contenders = {
        "ours": often(lambda: srf.analysis(ensemble, obs, 1.0)),
        "NumPy": often(in_numpy),
    }
    answers, times = race(contenders, repeats)
    gap = agreement(*answers.values(), 1e-12)
    yield speedup("eager analysis, 24 members, n = 40", times, "ours", "NumPy", 1, 3, gap)


def product_rates(repeats):
    """Billions of operations a second in batched products, which bounds every row."""

    @jax.jit
    def square_often(matrices):
        return jax.lax.fori_loop(0, 500, lambda _, x: x @ x, matrices)

    contenders = {
        size: (lambda x=x: square_often(x), 500 * len(x))
        for size in (20, 24, 40)
        for x in [jnp.tile(jnp.eye(size), (32, 1, 1))]
    }
    times = race(contenders, repeats)[1]
    yield {
        "gflops": {size: 2e-3 * size**3 / t["microseconds"] for size, t in times.items()}
    }
