"""The core, XLA and an independent reference agree in values and in both derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from jaxsrf._base.linalg.inverse_root import least_squares
from tests.support.paths import etkf_by_eigh, in_xla, on_core, with_derivatives

LIMITS = {np.float64: 1e26, np.float32: 1e9}


def drawn_sizes(count, seed):
    """Members from 2 to 200 with both ends, and observations from few to many."""
    rng = np.random.default_rng(seed)
    members = [2, 200, *np.exp(rng.uniform(np.log(3), np.log(200), count - 2)).astype(int)]
    return [
        pytest.param(
            int(m), int(np.clip(m * 4 ** rng.uniform(-1, 1), 1, 150)), list(LIMITS)[i % 2],
            marks=[pytest.mark.slow, pytest.mark.long][: int(i >= 3 or m > 20) + (i >= 6)],
        )
        for i, m in enumerate(members)
    ]  # fmt: skip


def assert_close(found, expected, tolerance):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=0, atol=tolerance * max(1, np.nanmax(abs(b))))


def solved_by_svd(S, s, dS, ds):
    """The root of I + SSᵀ and the weights, and their changes. It never forms SSᵀ."""
    S, s, dS, ds = (np.float64(x) for x in (S, s, dS, ds))
    U, values, Vt = np.linalg.svd(S)
    sigma = np.zeros(S.shape)
    np.fill_diagonal(sigma, values)
    roots, dS = np.sqrt(1 + (sigma**2).sum(axis=1)), U.T @ dS @ Vt.T
    divided = -1 / (np.outer(roots, roots) * np.add.outer(roots, roots))
    w, residual = sigma @ Vt @ s / roots**2, Vt @ s / (1 + (sigma**2).sum(axis=0))
    dw = (dS @ residual + sigma @ (Vt @ ds - w @ dS)) / roots**2
    dZ = U @ (divided * (dS @ sigma.T + sigma @ dS.T)) @ U.T
    return ((U / roots) @ U.T, U @ w), (dZ, U @ dw)


@pytest.mark.parametrize(("m", "p", "dtype"), drawn_sizes(24, seed=0))
def test_the_solve_agrees_with_the_svd_up_to_its_limit(m, p, dtype):
    rng, cases = np.random.default_rng(m + p), []
    for top in np.sqrt(np.geomspace(1e-3, LIMITS[dtype] / 1e3, 9)):
        rank = rng.integers(1, min(m, p) + 1)
        U, V = (np.linalg.qr(rng.normal(size=(k, rank)))[0] for k in (m, p))
        S = (U * top * 10 ** -rng.integers(0, 3, rank).astype(float)) @ V.T  # with repeats
        s, ds = (rng.normal(size=m) @ S / np.sqrt(m) + rng.normal(size=p) for _ in range(2))
        arrays = S, s, rng.normal(size=(m, m)) @ S / np.sqrt(m), ds
        cases.append([x.astype(dtype) for x in arrays])
    S, s, dS, ds = map(np.array, zip(*cases, strict=True))
    gradient = tuple(rng.normal(size=(len(S), *x)).astype(dtype) for x in [(m, m), (m,)])

    def solve(S, s):
        Z, _, w, *_ = least_squares(S, s, jnp.zeros_like(s), narrow=False)
        return Z, w

    for path in on_core, in_xla:
        found = path(jax.vmap(with_derivatives(solve)))((S, s), (dS, ds), gradient)
        for i, case in enumerate(cases):
            value, tangent, cotangent = jax.tree.map(lambda x, i=i: np.float64(x[i]), found)
            # Rounding S moves the answer by so much, and squaring it costs no more.
            top = np.linalg.norm(S[i], 2)
            tolerance = 100 * np.finfo(dtype).eps * (1 + top + min(top, 100) ** 2)
            expected = solved_by_svd(*case)
            assert_close((value, tangent), expected, tolerance)
            terms = [g[i] * x for g, x in zip(gradient, expected[1], strict=True)]
            back = sum(np.vdot(a, b) for a, b in zip(cotangent, case[2:], strict=True))
            size = sum(np.linalg.norm(g[i]) for g in gradient)
            assert_allclose(
                back, sum(x.sum() for x in terms), rtol=0, atol=size * tolerance
            )


@pytest.mark.parametrize("is_local", [False, True], ids=["global", "local"])
@pytest.mark.parametrize(("m", "p", "dtype"), drawn_sizes(16, seed=1))
def test_an_analysis_with_a_mask_and_gaps_agrees_with_eigh(m, p, dtype, is_local):
    rng, n = np.random.default_rng(m + p), 19
    seen, masked = rng.integers(0, n, p + 2), np.arange(n) == 5
    missing = (rng.random(len(seen)) < 0.2) & (np.arange(len(seen)) > 0)
    distance = abs(np.arange(n)[:, None] - seen)
    # In the last case, only the sites near the first observation are ill-conditioned.
    R = np.array([[30.0], [1], [0.1], [1]]) * rng.uniform(1, 2, (4, len(seen))) * p / m
    R[3, 0] = 1e-5 if dtype == np.float64 else 3e-3
    inputs = (
        rng.normal(size=(4, m, n)),
        rng.normal(size=R.shape),
        np.log(R),
        np.full(4, 3.3),
    )
    changes = tuple((x * rng.normal(size=x.shape)).astype(dtype) for x in inputs)
    inputs = tuple(x.astype(dtype) for x in inputs)
    gradient = rng.normal(size=(4, m, n)).astype(dtype)

    def near(width):
        return srf.Localization(np.arange(n), seen, width, max_half_width=4)

    def ours(ensemble, obs, log_R, width):
        obs = jnp.where(missing, jnp.nan, obs)
        found = srf.analysis(
            jnp.where(masked, jnp.nan, ensemble), obs, jnp.exp(log_R),
            observe=seen, localization=near(width) if is_local else None,
        )  # fmt: skip
        return jnp.where(masked, 0, found)

    def by_eigh(ensemble, obs, log_R, width):
        taper = near(4).taper(distance / width) if is_local else np.ones((1, len(seen)))
        precisions = taper * ~(missing | masked[seen]) / jnp.exp(log_R)
        sites = ensemble.T.reshape(len(taper), -1, m).mT
        found = jax.vmap(etkf_by_eigh, (0, None, None, 0))(
            sites, ensemble[:, seen], obs, precisions
        )
        return jnp.where(masked, 0, found.mT.reshape(n, m).T)

    given = inputs, changes, gradient
    expected = jax.jit(jax.vmap(with_derivatives(by_eigh)))(
        *jax.tree.map(np.float64, given)
    )
    for path in on_core, in_xla:
        found = path(jax.vmap(with_derivatives(ours)))(*given)
        assert found[0].dtype == dtype
        for i, variances in enumerate(R):
            tolerance = 100 * np.finfo(dtype).eps * (1 + np.sum(1 / variances))
            assert_close(*jax.tree.map(lambda x, i=i: x[i], (found, expected)), tolerance)
