import jax
import numpy as np
import pytest

import jaxsrf as srf
from tests.support.kalman import assert_moments, kalman_update
from tests.support.local import gaspari_cohn, local_etkf

RNG = np.random.default_rng(1)
LAT, LON = np.linspace(-75, 75, 6), np.arange(0, 360, 40.0)
STATIONS = {"lat": RNG.uniform(-88, 88, 12), "lon": RNG.uniform(-180, 360, 12)}
FIELDS, OBS = RNG.normal(size=(7, 6, 9)), RNG.normal(size=12)


def analysed(fields, **axes):
    grid = srf.Grid(**axes, domain=srf.Sphere())
    observe = grid.at(**STATIONS)
    localization = srf.Localization(grid, observe, half_width=3000.0)
    return srf.analysis(fields, OBS, 0.5, observe=observe, localization=localization)


def test_results_do_not_depend_on_how_the_field_is_laid_out():
    expected = analysed(FIELDS, lat=LAT, lon=LON)
    swapped = analysed(FIELDS.transpose(0, 2, 1), lon=LON, lat=LAT).transpose(0, 2, 1)
    descending = analysed(FIELDS[:, ::-1, ::-1], lat=LAT[::-1], lon=LON[::-1])[
        :, ::-1, ::-1
    ]
    centred = analysed(np.roll(FIELDS, 4, 2), lat=LAT, lon=LON - 160)
    for found in (swapped, descending, np.roll(centred, -4, 2)):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    assert abs(expected - FIELDS).max() > 0.5


def test_staggered_fields_with_and_without_levels_equal_a_plain_local_etkf():
    x, z = np.arange(6.0), np.array([0, 1, 3.0])
    grids = {"p": srf.Grid(x=x), "u": srf.Grid(z=z, x=x + 0.5, vertical="z")}
    ensemble = {"p": RNG.normal(size=(5, 6)), "u": RNG.normal(size=(5, 3, 6))}
    observe = grids["u"].at(field="u", x=[1.2, 4], z=[0.5, 2.5])
    observe = observe.join(grids["p"].at(field="p", x=2.5))
    localization = srf.Localization(grids, observe, 1.5, vertical_half_width=1.0)
    found = srf.analysis(ensemble, OBS[:3], 0.5, observe=observe, localization=localization)

    def flat(fields):
        return np.hstack([fields["p"], fields["u"].reshape(5, -1)])

    across = abs(np.r_[x, np.tile(x + 0.5, 3)][:, None] - [1.2, 4, 2.5])
    up = abs(np.r_[x * np.nan, np.repeat(z, 6)][:, None] - [0.5, 2.5, np.nan])
    weights = gaspari_cohn(across / 1.5) * gaspari_cohn(np.nan_to_num(up))
    predicted = np.asarray(jax.vmap(observe)(ensemble))
    expected = local_etkf(flat(ensemble), predicted, OBS[:3], 0.5, weights)
    np.testing.assert_allclose(flat(found), expected, atol=1e-11)


def test_one_grid_serves_every_field():
    grid = srf.Grid(lat=LAT, lon=LON, domain=srf.Sphere())
    observe = grid.at(**STATIONS, field="b")
    localization = srf.Localization(grid, observe, 3000.0)
    ensemble = {"a": 2 * FIELDS, "b": FIELDS}
    found = srf.analysis(ensemble, OBS, 0.5, observe=observe, localization=localization)
    np.testing.assert_allclose(
        found["a"], 2 * analysed(FIELDS, lat=LAT, lon=LON), atol=1e-11
    )
    with pytest.raises(ValueError, match="axes in the field's order"):
        srf.analysis(
            ensemble | {"a": FIELDS.mT},
            OBS,
            0.5,
            observe=observe,
            localization=localization,
        )


def test_a_ship_is_assimilated_where_it_is_at_each_time():
    grid, track = srf.Grid(x=np.arange(12.0)), np.array([[1.5], [np.nan], [8.2]])
    ensemble, values = RNG.normal(size=(6, 12)), np.array([[1.0], [2.0], [3.0]])
    observe = grid.at(x=srf.PerTime(track))
    filt = srf.EnsembleFilter(
        lambda x, t0, t1, key: x, localization=srf.Localization(grid, observe, 2.0)
    )
    run = srf.run_filter(filt, ensemble, srf.Observations([1, 2, 3], values, 0.3, observe))
    for x, value in zip(track[::2], values[::2], strict=True):
        near = srf.Localization(np.arange(12.0), x, 2.0)
        ensemble = srf.analysis(
            ensemble, value, 0.3, observe=grid.at(x=x), localization=near
        )
    np.testing.assert_allclose(run.ensemble, ensemble, atol=1e-11)


GROUPS = np.array([0, 3, 0, -1, 3, 0])
VARIANCES = np.array([1, 2, 0.5, 1, 3, 1.0])
SAME = (GROUPS[:, None] == GROUPS) & (GROUPS >= 0)
DENSE = np.where(np.eye(6), 1, 0.6 * SAME) * np.sqrt(np.outer(VARIANCES, VARIANCES))


@pytest.mark.parametrize("missing", [[], [2]])
def test_block_errors_give_the_kalman_answer(missing):
    ensemble, obs = RNG.normal(size=(9, 6)), RNG.normal(size=6)
    obs[missing] = np.nan
    R = srf.BlockCovariance(VARIANCES, 0.6, GROUPS)
    mean, covariance, log_likelihood = kalman_update(ensemble, obs, DENSE, np.eye(6))
    assert_moments(srf.analysis(ensemble, obs, R), mean, covariance)
    assert srf.innovations(ensemble, obs, R).log_likelihood == pytest.approx(log_likelihood)


def test_localized_soundings_are_each_site_s_kalman_update_with_tapered_blocks():
    ensemble, obs = RNG.normal(size=(9, 6)), RNG.normal(size=6)
    places = np.array([0, 2.5, 0, 1, 2.5, 0])
    localization = srf.Localization(np.arange(6.0), places, 3.0)
    R = srf.BlockCovariance(VARIANCES, 0.6, GROUPS)
    found = srf.analysis(ensemble, obs, R, localization=localization)
    for i in range(6):
        scale = gaspari_cohn(abs(places - i) / 3) ** -0.5
        mean, P, _ = kalman_update(ensemble, obs, DENSE * np.outer(scale, scale), np.eye(6))
        assert found[:, i].mean() == pytest.approx(mean[i])
        assert found[:, i].var(ddof=1) == pytest.approx(P[i, i])


@pytest.mark.slow
def test_a_run_with_block_errors_equals_the_dense_one_and_so_does_its_gradient():
    ensemble, values = RNG.normal(size=(9, 6)), RNG.normal(size=(3, 6))
    filt = srf.EnsembleFilter(lambda x, t0, t1, key: 0.9 * x)

    def likelihood(correlation, dense):
        R = DENSE * jax.numpy.where(np.eye(6), 1, correlation / 0.6)
        R = R if dense else srf.BlockCovariance(VARIANCES, correlation, GROUPS)
        data = srf.Observations([1, 2, 3], values, R)
        return srf.run_filter(filt, ensemble, data).log_likelihood

    blocks, dense = (jax.value_and_grad(likelihood)(0.6, x) for x in (False, True))
    np.testing.assert_allclose(blocks, dense, rtol=1e-9)


def test_a_correlation_that_no_errors_can_have_is_refused():
    with pytest.raises(ValueError, match="positive definite"):
        srf.analysis(FIELDS[:, 0, :6], OBS[:6], srf.BlockCovariance(1.0, -0.6, GROUPS))


def test_a_twin_draws_errors_with_the_blocks_covariance(key):
    R = srf.BlockCovariance(VARIANCES, 0.6, GROUPS)
    twin = srf.Twin(
        lambda x, t0, t1, key: x, lambda key: np.zeros(6), np.arange(1.0, 4001), R, t0=0
    )
    np.testing.assert_allclose(np.cov(twin.simulate(key, 2).data.values.T), DENSE, atol=0.2)
