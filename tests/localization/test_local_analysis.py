import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from tests.support.compilations import count_compilations
from tests.support.kalman import assert_moments, moments
from tests.support.local import gaspari_cohn, local_etkf, local_serial, ring_weights

rng = np.random.default_rng(0)
RING, SEEN = np.arange(30), np.array([7, 0, 3, 29, 4, 9, 1, 12])
ENSEMBLE = rng.normal(size=(6, 30)) + 3
OBS, R = rng.normal(size=8) + 3, rng.uniform(0.3, 2, 8)
GAPPY = np.where(SEEN == 4, np.nan, OBS)
WEIGHTS = ring_weights(RING, SEEN, 2.3, 30)
OUT_OF_REACH = ~WEIGHTS.any(axis=1)


def ring(half_width=2.3, coords=RING, **options):
    # One reach gives the lists one shape, so that each transform compiles once.
    return srf.Localization(coords, SEEN, half_width, srf.Periodic(30), np.inf, **options)


def analyse(localization, transform=None, ensemble=ENSEMBLE, obs=GAPPY, observe=SEEN):
    return srf.analysis(
        ensemble, obs, R, transform or srf.ETKF(),
        observe=observe, localization=localization, key=jax.random.key(1),
    )  # fmt: skip


def by_loop(ensemble=ENSEMBLE, weights=WEIGHTS, obs=GAPPY):
    return local_etkf(ensemble, ENSEMBLE[:, SEEN], obs, R, weights)


class HalfStep(srf.AbstractTransform):
    def solve(self, problem, key):
        gram = problem.S @ problem.S.T
        return problem.S @ problem.s / 2, jnp.eye(len(gram)) - gram / 20


TRANSFORMS = {
    "ETKF": srf.ETKF(),
    "Serial": srf.Serial(),
    "DEnKF": srf.DEnKF(),
    "Stochastic": srf.Stochastic(),
    "dependent on the order": srf.WhitakerHamill(cholesky=True),
    "FiniteSize": srf.FiniteSize(),
    "a user's": HalfStep(),
}


def test_the_local_etkf_equals_a_loop_over_points():
    assert_allclose(analyse(ring()), by_loop(), rtol=0, atol=1e-10)


def test_a_grid_of_many_chunks_equals_the_loop():
    rng = np.random.default_rng(1)
    points, places = rng.uniform(0, 30, (1009, 2)), rng.uniform(0, 30, (150, 2))
    ensemble, predicted = rng.normal(size=(20, 1009)), 5 * rng.normal(size=(20, 150))
    loc, obs = srf.Localization(points, places, 1.2), rng.normal(size=150)
    weights = gaspari_cohn(np.linalg.norm(points[:, None] - places, axis=-1) / 1.2)
    found = srf.analysis(ensemble, obs, 0.5, predicted=predicted, localization=loc)
    expected = local_etkf(ensemble, predicted, obs, 0.5, weights)
    assert_allclose(found, expected, rtol=0, atol=1e-10)


def test_the_local_serial_filter_equals_a_loop_over_observations():
    expected = local_serial(ENSEMBLE, SEEN, GAPPY, R, WEIGHTS)
    assert_allclose(analyse(ring(), srf.Serial()), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_an_infinite_half_width_gives_the_global_analysis(name):
    expected = analyse(None, TRANSFORMS[name])
    assert_allclose(analyse(ring(np.inf), TRANSFORMS[name]), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_point_with_no_observation_in_reach_is_unchanged(name):
    changed = (analyse(ring(), TRANSFORMS[name]) != ENSEMBLE).any(axis=0)
    assert OUT_OF_REACH.any()
    assert_array_equal(changed, ~OUT_OF_REACH)
    assert_array_equal(analyse(ring(), TRANSFORMS[name], obs=np.nan * OBS), ENSEMBLE)


@pytest.mark.parametrize("name", ["ETKF", "Serial"])
def test_one_rotation_serves_all_points(name):
    rotated = srf.Rotated(TRANSFORMS[name])
    plain, turned = analyse(ring(), TRANSFORMS[name]), analyse(ring(), rotated)
    # Separate rotations would keep each variance, but not the covariances.
    assert_moments(turned, *moments(plain))
    assert np.abs(turned - plain).max() > 0.5
    assert_array_equal(analyse(ring(), rotated, obs=np.nan * OBS), ENSEMBLE)


@pytest.mark.parametrize("name", ["ETKF", "Serial"])
def test_masked_cells_stay_masked_and_poison_nothing(name):
    land = np.isin(RING, [2, 3, 20])
    found = analyse(ring(), TRANSFORMS[name], np.where(land, np.nan, ENSEMBLE), OBS)
    expected = analyse(ring(), TRANSFORMS[name], obs=np.where(land[SEEN], np.nan, OBS))
    assert_allclose(found, np.where(land, np.nan, expected), rtol=0, atol=1e-12)


@pytest.mark.parametrize(("name", "mode"), [("ETKF", jax.grad), ("Serial", jax.jacfwd)])
def test_the_derivative_in_the_half_width_matches_finite_differences(name, mode):
    masked = np.where(RING == 2, np.nan, ENSEMBLE)

    def loss(half_width):
        return jnp.sum(analyse(ring(half_width), TRANSFORMS[name], masked)[:, 3:] ** 3)

    derivative = jax.jit(mode(loss))
    # At 2.0 some distances fall exactly on the joint of the taper, and on its end.
    for width in (2.3, 2.0):
        expected = float(loss(width + 1e-5) - loss(width - 1e-5)) / 2e-5
        assert float(derivative(width)) == pytest.approx(expected, rel=1e-6)


def test_a_traced_half_width_past_the_lists_fails_alone():
    def at(width):
        return analyse(srf.Localization(RING, SEEN, width, srf.Periodic(30), 3.0))

    inside, outside, negative = jax.vmap(at)(jnp.array([2.3, 3.1, -1.0]))
    assert_allclose(inside, by_loop(), rtol=0, atol=1e-10)
    assert np.isnan(outside).all()
    assert np.isnan(negative).all()


def test_a_new_half_width_does_not_recompile():
    analyse(ring())
    wider = eqx.tree_at(lambda loc: loc.half_width, ring(), 4)
    with count_compilations() as compiled:
        found = analyse(wider)
    assert not compiled
    assert_allclose(found, by_loop(weights=ring_weights(RING, SEEN, 4, 30)), atol=1e-10)


def test_a_users_taper_is_used_and_cut_off_at_two():
    loc = ring(taper=lambda z: jnp.sqrt(1 - z / 2))
    gap = np.abs(RING[:, None] - SEEN)
    weights = np.sqrt(np.maximum(1 - np.minimum(gap, 30 - gap) / 4.6, 0))
    assert_allclose(analyse(loc), by_loop(weights=weights), rtol=0, atol=1e-10)


def test_the_vertical_taper_multiplies_the_horizontal_one():
    points = np.column_stack([RING // 3, 100.0 * (RING % 3)])
    loc = srf.Localization(points, points[SEEN], 1.2, vertical_half_width=80.0)
    weights = gaspari_cohn(np.abs(points[:, None] - points[SEEN]) / [1.2, 80]).prod(-1)
    assert_allclose(analyse(loc), by_loop(weights=weights), rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["ETKF", "Serial"])
def test_fields_on_shared_points_are_local_and_constants_global(name):
    other, constant = np.sin(ENSEMBLE[:, :12]), ENSEMBLE[:, :9].sum(axis=1)
    state = srf.Augmented({"u": ENSEMBLE.reshape(6, 5, 6), "v": other}, {"c": constant})
    loc = ring(coords={"u": RING, "v": RING[:12]})
    found = analyse(
        loc, TRANSFORMS[name], state, observe=lambda x: x.state["u"].ravel()[SEEN]
    )

    both, weights = np.hstack([ENSEMBLE, other]), np.vstack([WEIGHTS, WEIGHTS[:12]])
    expected = by_loop(both, weights)
    if name == "Serial":
        expected = local_serial(both, SEEN, GAPPY, R, weights)
    joined = np.hstack([found.state["u"].reshape(6, 30), found.state["v"]])
    assert_allclose(joined, expected, rtol=0, atol=1e-10)
    everything = by_loop(constant[:, None], np.ones((1, 8)))
    assert_moments(found.constants["c"][:, None], *moments(everything))


def test_float32_stays_float32():
    found = analyse(ring(), ensemble=ENSEMBLE.astype(np.float32))
    assert found.dtype == np.float32
    assert_allclose(found, by_loop(), atol=1e-5)


def test_an_empty_network_changes_nothing():
    loc = srf.Localization(np.column_stack([RING, RING]), [], 2.0)
    assert_array_equal(
        srf.analysis(ENSEMBLE, [], 1.0, observe=[], localization=loc), ENSEMBLE
    )


BAD = {
    r"state_coords\[1\] is nan": lambda: srf.Localization([0, np.nan], [0], 1),
    r"obs_coords\[0\] is inf": lambda: srf.Localization([0], [np.inf], 1),
    r"obs_coords\[0, 0\] is 91.0, but a latitude": lambda: srf.Localization(
        [(0, 0)], [(91, 0)], 1, srf.Sphere()
    ),
    "Sphere needs two": lambda: srf.Localization(RING, SEEN, 1, srf.Sphere()),
    "state_coords is empty": lambda: srf.Localization([], SEEN, 1),
    "2 dimensions but obs_coords has 1": lambda: srf.Localization([(0, 0)], SEEN, 1),
    "period has 2 entries": lambda: srf.Localization(RING, SEEN, 1, srf.Periodic([3, 4])),
    "period must be positive": lambda: srf.Periodic(0),
    "domain must be": lambda: srf.Localization(RING, SEEN, 1, 40.0),
    "half_width must be one positive number, but is 0": lambda: ring(0),
    "half_width must be one positive number, but is nan": lambda: ring(np.nan),
    "is traced, so pass max_half_width": lambda: jax.jit(
        lambda width: srf.Localization(RING, SEEN, width)
    )(2.0),
    "state_coords is traced": lambda: jax.jit(lambda x: ring(coords=x))(RING),
    "reach only to max_half_width = 2.0": lambda: analyse(
        eqx.tree_at(lambda loc: loc.half_width, srf.Localization(RING, SEEN, 2.0), 2.1)
    ),
    "then the height": lambda: ring(vertical_half_width=1.0),
    "vertical_half_width is None": lambda: ring(max_vertical_half_width=1.0),
    r"taper\(1.03125\) is -0.03125": lambda: ring(taper=lambda z: 1 - z),
    "taper must be a function": lambda: ring(taper="gaussian"),
    "too many to list": lambda: srf.Localization(*[np.arange(50_000)] * 2, np.inf),
    "R is a dense covariance": lambda: srf.analysis(
        ENSEMBLE, OBS, np.diag(R), observe=SEEN, localization=ring()
    ),
    "obs_coords has 30 places but obs has 8": lambda: analyse(
        srf.Localization(RING, RING, 1)
    ),
    "29 places, but the state has 30": lambda: analyse(ring(coords=RING[1:])),
    "this is a single time": lambda: analyse(
        srf.Localization(RING, srf.PerTime([SEEN]), 1)
    ),
    "EAKF cannot be localized": lambda: analyse(ring(), srf.EAKF()),
    "cannot be localized: its eigenvectors": lambda: analyse(
        ring(), srf.Rotated(srf.OneSidedETKF())
    ),
    "localization must be None or": lambda: analyse(2.0),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD[message]()


@pytest.mark.parametrize("transform", [srf.ETKF(), srf.Serial(), srf.Stochastic()], ids=str)
@pytest.mark.slow
def test_a_large_analysis_is_the_same_eager_compiled_and_batched(transform):
    n, m, own = 2_700, 40, np.random.default_rng(1)
    seen = np.append(own.permutation(n)[:300], own.integers(50, 54, 200))
    members = srf.Augmented(own.normal(size=(m, n)), own.normal(size=(m, 2)))
    near = srf.Localization(np.arange(n), seen, 4.0, srf.Periodic(n))
    obs = np.where(seen % 7, own.normal(size=len(seen)), np.nan)

    def analyse_large(obs, factor=1.0):
        return srf.analysis(
            members, obs, 1.0, transform, observe=lambda x: factor * x.state[seen],
            localization=near, key=jax.random.key(0),
        )  # fmt: skip

    whole, shared = jax.jit(analyse_large)(obs), analyse_large(obs)
    closed_over = jax.vmap(lambda factor: analyse_large(obs, factor))(jnp.ones(1))
    for found in shared, jax.tree.map(lambda x: x[0], closed_over):
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), found, whole)
