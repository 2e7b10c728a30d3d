"""JAX's transformations pass through the core as through any other operation."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from jaxsrf._base.core.library import TARGET, loaded_core
from jaxsrf._kernel.local import Shared
from jaxsrf._kernel.neighbourhood import local_increments
from tests.support.paths import etkf_by_eigh, with_derivatives
from tests.support.processes import run_script

RING, RNG = np.arange(11), np.random.default_rng(0)
ENSEMBLE, OBS = RNG.normal(size=(6, 11)), RNG.normal(size=11)
EITHER = pytest.mark.parametrize("is_local", [False, True], ids=["global", "local"])


def analyse(is_local, ensemble, R=0.5, width=2.2):
    near = srf.Localization(RING, RING, width, srf.Periodic(11), max_half_width=3)
    return srf.analysis(ensemble, OBS, R, localization=near if is_local else None)


@EITHER
def test_a_cpu_calls_the_core_and_an_exported_program_does_not(is_local):
    function = jax.jit(lambda ensemble: analyse(is_local, ensemble))
    assert (TARGET in function.lower(ENSEMBLE).as_text()) == bool(loaded_core().build)
    exported = jax.export.export(function)(ENSEMBLE)
    assert TARGET not in exported.mlir_module()
    assert_allclose(exported.call(ENSEMBLE), function(ENSEMBLE), atol=1e-13)


@pytest.mark.slow
def test_the_smoother_transposes_a_product_that_is_large_enough_for_the_core():
    ensemble, values = RNG.normal(size=(9, 11)), RNG.normal(size=(3, 11))
    filt = srf.EnsembleFilter(lambda x, t0, t1, key: x)
    run = srf.run_smoother(filt, ensemble, srf.Observations([1, 2, 3], values, 1.0), t0=0)
    # A state that stands still has one estimate, from all of the data.
    expected = etkf_by_eigh(ensemble, ensemble, values.mean(axis=0), 3.0).mean(axis=0)
    assert_allclose(run.mean, np.tile(expected, (3, 1)), atol=1e-12)


def test_a_problem_of_mixed_precision_is_promoted_and_one_of_wrong_shapes_refused():
    S = jnp.asarray(ENSEMBLE, jnp.float32)
    factor = srf.Problem(S, jnp.asarray(OBS), S, jnp.ones(11, bool), None).factor
    wide = np.float64(S)
    expected = np.linalg.solve(np.eye(6) + wide @ wide.T, wide @ OBS)
    assert_allclose(factor.weights(), expected, atol=1e-13)
    with pytest.raises(TypeError, match="contracting dimensions"):
        srf.Problem(S, jnp.ones(1), S, jnp.ones(11, bool), None)


@EITHER
@pytest.mark.slow
def test_second_derivatives_in_each_order_of_modes_match_differences(is_local):
    def score(x):
        return jnp.sum(jnp.sin(analyse(is_local, x[0] * ENSEMBLE, x[1], x[2])))

    x, gradient = np.array([1.1, 0.5, 2.2]), jax.jit(jax.grad(score))
    expected = [(gradient(x + h) - gradient(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    for hessian in jax.hessian(score), jax.jacrev(jax.jacfwd(score)):
        assert_allclose(jax.jit(hessian)(x), expected, atol=1e-7)


@EITHER
@pytest.mark.slow
def test_nested_batches_that_share_arrays_equal_a_loop(is_local):
    def score(R, width, ensemble):
        return jnp.sum(analyse(is_local, ensemble, R, width) ** 3)

    def total(R, widths, ensembles):
        by_width = jax.vmap(score, (None, 0, None))
        return jax.vmap(by_width, (None, None, 2))(R, widths, ensembles).sum()

    widths, ensembles = np.array([1.5, 2.2, 3]), RNG.normal(size=(6, 11, 2))
    found = jax.jit(jax.grad(total, (0, 1, 2)))(0.5, widths, ensembles)
    one = jax.jit(jax.grad(score, (0, 1, 2)))
    each = [[one(0.5, width, ensembles[..., i]) for width in widths] for i in range(2)]
    by_R, by_width, by_member = (
        np.array([[x[k] for x in row] for row in each]) for k in range(3)
    )
    assert_allclose(found[0], by_R.sum(), atol=1e-10)
    assert_allclose(found[1], by_width.sum(axis=0), atol=1e-10)
    assert_allclose(found[2], np.moveaxis(by_member.sum(axis=1), 0, -1), atol=1e-10)


@EITHER
@pytest.mark.slow
def test_a_failed_or_stiff_realization_changes_no_bit_of_another(is_local):
    batch = jax.jit(jax.vmap(with_derivatives(lambda x: analyse(is_local, x))))

    def first(*factors):
        ensembles = np.multiply.outer(factors, ENSEMBLE)
        found = batch((ensembles,), (ensembles**2,), np.cos(ensembles))
        return [x[0] for x in jax.tree.leaves(found)]

    for calm, wild in zip(first(1, 1, 1), first(1, np.nan, 1e6), strict=True):
        assert np.isfinite(calm).all()
        assert_array_equal(calm, wild)


@pytest.mark.slow
def test_a_nan_reaches_only_the_sites_that_see_it():
    near = (RING[:, None] + np.arange(2)) % 11  # the core takes these sites side by side

    def increments(S, weight, x):
        shared = Shared(S, OBS, np.ones(11, bool), None, np.zeros(11), srf.ETKF(), None)
        shared = jax.tree.map(jnp.asarray, shared)
        return local_increments(shared, lambda lists: lists[0], x, [near, weight])

    run = jax.jit(with_derivatives(increments))
    X = ENSEMBLE - ENSEMBLE.mean(axis=0)
    clean = X.T / np.sqrt(5), np.full((11, 2), 0.7), X.T[:, None]
    given = [*clean, *map(np.sin, clean), np.cos(clean[2])]
    value, tangent, (in_S, *of_sites) = run(tuple(given[:3]), tuple(given[3:6]), given[6])
    expected = etkf_by_eigh(X[:, :1], X[:, :2], OBS[:2], 0.7) - X[:, :1]
    assert_allclose(value[0], expected.T, atol=1e-14)
    for spoiled in range(len(given)):
        bad = [x.copy() for x in given]
        bad[spoiled][4] = np.nan  # observation 4, which sites 3 and 4 see; or site 4
        *found, (found_S, *rest) = run(tuple(bad[:3]), tuple(bad[3:6]), bad[6])
        assert not all(np.isfinite(x).all() for x in (*found, found_S, *rest))
        for a, b in zip([*found, *rest], [value, tangent, *of_sites], strict=True):
            assert_allclose(np.delete(a, [3, 4], 0), np.delete(b, [3, 4], 0), atol=1e-13)
        assert_allclose(*(np.delete(x, [3, 4, 5], 0) for x in (found_S, in_S)), atol=1e-13)


@pytest.mark.slow
def test_threads_change_neither_a_large_analysis_nor_its_gradient():
    n = 3001
    near = srf.Localization(np.arange(n), np.arange(n), 6.0, srf.Periodic(n))
    ensemble, obs = RNG.normal(size=(12, n)), RNG.normal(size=n)
    run = jax.jit(with_derivatives(lambda x: srf.analysis(x, obs, 1.0, localization=near)))
    given = (ensemble,), (np.sin(ensemble),), np.cos(ensemble)
    value, tangent, (cotangent,) = found = run(*given)
    assert_allclose(np.vdot(tangent, given[2]), np.vdot(cotangent, *given[1]), rtol=1e-12)
    for site in 0, 1500, n - 1:
        taper = near.taper(abs((np.arange(n) - site + 99) % n - 99) / 6)
        assert_allclose(
            value[:, site],
            etkf_by_eigh(ensemble[:, site], ensemble, obs, taper),
            atol=1e-12,
        )
    for _ in range(5):
        jax.tree.map(assert_array_equal, run(*given), found)


@pytest.mark.slow
def test_a_scan_and_its_gradient_run_inside_shard_map_and_on_a_sharded_batch():
    run_script(
        """
        from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
        ring, rng = np.arange(9), np.random.default_rng(0)
        ensembles, obs = rng.normal(size=(4, 5, 9)), rng.normal(size=(3, 9))
        mesh = Mesh(np.array(jax.devices()), ("runs",))

        def run(width, ensemble):
            near = srf.Localization(ring, ring, width, max_half_width=3)
            def cycle(x, y):
                x = srf.analysis(x, y, width)
                return srf.analysis(x, y, 1.0, localization=near), None
            return (jax.lax.scan(cycle, ensemble, obs)[0] ** 2).sum()

        def gradient(function):
            return jax.jit(jax.value_and_grad(lambda *x: function(*x).sum()))

        batch = jax.vmap(run, (None, 0))
        runs = P("runs")
        split = jax.shard_map(batch, mesh=mesh, in_specs=(P(), runs), out_specs=runs)
        sharded = jax.device_put(ensembles, NamedSharding(mesh, runs))
        expected = gradient(batch)(2.2, ensembles)
        for function in split, batch:
            found = gradient(function)(2.2, sharded)
            np.testing.assert_allclose(found, expected, rtol=1e-11)
        whole = jax.jit(jax.vmap(lambda x: srf.analysis(x, obs[0], 1.0)))
        assert "all-gather" not in whole.lower(sharded).compile().as_text()
        """,
        devices=2,
    )


@pytest.mark.slow
def test_four_threads_with_many_independent_calls_all_finish():
    run_script(
        """
        from concurrent.futures import ThreadPoolExecutor
        n, rng = 400, np.random.default_rng(0)
        near = srf.Localization(np.arange(n), np.arange(n), 6.0)
        batch, obs = rng.normal(size=(12, 24, n)), rng.normal(size=n)

        @jax.jit
        def twelve(batch):  # each is large enough to ask for helpers
            local = [srf.analysis(x, obs, 1.0, localization=near) for x in batch[:6]]
            whole = jax.vmap(lambda x: srf.analysis(x, obs, 1.0))
            return sum(local) + sum(whole(k * batch).sum(axis=0) for k in range(1, 7))

        expected = twelve(batch)
        with ThreadPoolExecutor(4) as pool:
            for found in pool.map(lambda _: np.asarray(twelve(batch)), range(200)):
                np.testing.assert_array_equal(found, expected)
        """,
        timeout=300,
    )
