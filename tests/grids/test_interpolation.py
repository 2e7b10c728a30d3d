from pathlib import Path

import iris_sample_data
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

import jaxsrf as srf

RNG = np.random.default_rng(0)
LAT, LON = np.linspace(-85, 85, 18), np.arange(0, 360, 10.0)


def smooth(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return np.sin(lat) + np.cos(lat) * np.cos(lon - 1)


def test_uneven_and_descending_axes_interpolate_as_scipy_does():
    axes = {"z": np.array([900, 850, 500, 200.0]), "y": np.sort(RNG.normal(size=7))}
    axes["x"] = np.cumsum(RNG.uniform(size=9))
    field = RNG.normal(size=(4, 7, 9))
    places = {
        n: np.r_[RNG.uniform(x.min(), x.max(), 50), x[[0, -1]]] for n, x in axes.items()
    }
    expected = RegularGridInterpolator(list(axes.values()), field)(tuple(places.values()))
    found = srf.Grid(**axes, vertical="z").at(**places)(field)
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_unstructured_points_interpolate_as_scipy_does():
    nodes, places = RNG.uniform(size=(400, 2)), RNG.uniform(0.2, 0.8, (50, 2))
    field = RNG.normal(size=400)
    grid = srf.Grid(x=nodes[:, 0], y=nodes[:, 1], scattered=True)
    found = grid.at(x=places[:, 0], y=places[:, 1])(field)
    np.testing.assert_allclose(
        found, LinearNDInterpolator(nodes, field)(places), atol=1e-12
    )


def test_a_curvilinear_grid_is_bilinear_in_its_own_indices():
    def bent(i, j):
        return {"x": i + 0.3 * j + 0.02 * i * j, "y": j - 0.2 * i + 0.03 * i * j}

    field, (i, j) = RNG.normal(size=(8, 6)), RNG.uniform(0, 5, (2, 40))
    found = srf.Grid(**bent(*np.indices((8, 6)))).at(**bent(i, j))(field)
    expected = RegularGridInterpolator([range(8), range(6)], field)((i, j))
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_periodic_axis_closes_on_itself():
    x, field, places = np.arange(8.0), RNG.normal(size=8), RNG.uniform(-20, 20, 30)
    found = srf.Grid(x=x, domain=srf.Periodic(8)).at(x=places)(field)
    np.testing.assert_allclose(found, np.interp(places, x, field, period=8), atol=1e-13)


@pytest.mark.parametrize("kind", ["rectangular", "curvilinear", "unstructured"])
def test_the_date_line_and_the_poles_are_crossed(kind):
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    coords = {"lat": LAT, "lon": LON} if kind == "rectangular" else {"lat": lat, "lon": lon}
    if kind == "unstructured":  # a Fibonacci lattice
        lat = np.degrees(np.arcsin(np.linspace(-0.999, 0.999, 1000)))
        lon = np.arange(1000) * 137.508 % 360
        coords = {"lat": lat, "lon": lon, "scattered": True}
    places = np.array([[3, 355], [3, -5], [-40, 180], [-40, -179], [88, 20], [-90, 0]]).T
    places = places[:, :4] if kind == "curvilinear" else places  # no cell holds a pole
    grid = srf.Grid(**coords, domain=srf.Sphere())
    found = grid.at(lat=places[0], lon=places[1])(smooth(lat, lon).reshape(grid.shape))
    np.testing.assert_allclose(found, smooth(*places), atol=0.01)
    assert found[0] == pytest.approx(float(found[1]), abs=1e-12)


def test_a_wind_changes_sign_across_the_pole():
    eastward = np.broadcast_to(-np.sin(np.radians(LON)), (18, 36))  # a uniform flow there
    grid = srf.Grid(lat=LAT, lon=LON, domain=srf.Sphere())
    assert grid.at(lat=89, lon=90, vector=True)(eastward) == pytest.approx(-1)


@pytest.mark.parametrize("lon", [np.arange(170, 200.0), np.r_[170:180, -180:-160.0]])
def test_a_region_is_not_extrapolated(lon):
    grid = srf.Grid(lat=[0, 10], lon=lon, domain=srf.Sphere())
    with pytest.warns(UserWarning, match="2 of 4 places lie outside"):
        observe = grid.at(lat=[5, 5, 11, np.nan], lon=[-179.5, 0, 175, 175])
    found = observe(np.tile(np.arange(30.0), (2, 1)))
    np.testing.assert_allclose(found, [10.5, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("as_nan", [True, False])
def test_only_unmasked_neighbours_count(as_nan):
    field = np.array([[1, 2], [3, np.nan if as_nan else 1e20]])
    grid = srf.Grid(y=[0, 1], x=[0, 1], mask=None if as_nan else field > 9)
    assert grid.at(y=0.5, x=0.5)(field) == pytest.approx(2)
    ensemble = field + RNG.normal(size=(5, 1, 1))
    with pytest.warns(UserWarning, match="1 of 1 places"):
        analysed = srf.analysis(ensemble, [0.0], 1.0, observe=grid.at(y=0.9, x=0.9))
    np.testing.assert_array_equal(analysed, ensemble)


def test_derivatives_reach_the_field_and_the_place():
    grid = srf.Grid(lat=LAT, lon=LON, domain=srf.Sphere())
    field = jnp.asarray(RNG.normal(size=(18, 36)))

    def seen(field, lon):
        return grid.at(lat=12.0, lon=lon)(field)[0]

    by_field, by_place = jax.jit(jax.grad(seen, (0, 1)))(field, 356.0)
    assert np.count_nonzero(by_field) == 4
    assert jnp.vdot(by_field, field) == pytest.approx(seen(field, 356.0))
    assert by_place == pytest.approx(seen(field, 357.0) - seen(field, 356.0))


@pytest.mark.parametrize(
    ("file", "name"),
    [("orca2_votemper.nc", "votemper"), ("rotated_pole.nc", "air_pressure_at_sea_level")],
)
def test_real_grids_give_back_their_nodes(file, name):
    field = xr.open_dataset(Path(iris_sample_data.path) / file, decode_times=False)[name]
    grid = srf.Grid.from_xarray(field)
    nodes = RNG.choice(np.flatnonzero(np.isfinite(field.values)), 100)
    places = dict(zip(grid.horizontal, grid.places(nodes).T, strict=False))
    found = grid.at(**places)(field.values)
    np.testing.assert_allclose(found, field.values.ravel()[nodes], rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: srf.Grid(x=[0, 2, 1]), "must rise or fall"),
        (lambda: srf.Grid(x=[0, np.nan]), r"x\[1\] is nan"),
        (lambda: srf.Grid(a=[0, 1], b=[0, 1], domain=srf.Sphere()), "horizontal="),
        (lambda: srf.Grid(lat=LON, lon=LAT, domain=srf.Sphere()), "between -90 and 90"),
        (lambda: srf.Grid(x=[0, 1]).at(y=0.5), "needs the coordinates x"),
        (lambda: srf.Grid(x=[0, 1], y=[0, 1]).at(x=[0, 1], y=[0, 1, 1]), "one length"),
        (lambda: srf.Grid(y=LAT, x=LON).at(x=0, y=0)(np.ones((36, 18))), "in the order"),
        (lambda: srf.Grid(x=[0, 1]).at(x=0)({"u": LAT, "v": LAT}), "Pass field="),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
