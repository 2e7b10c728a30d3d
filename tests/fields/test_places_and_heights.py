"""Where the values of a field lie, tried on fields that are known functions of that."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsrf as srf
from tests.support.ocean import gaspari_cohn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NOISE = xr.DataArray([-1.0, 0, 1], dims="member")
LON, LAT = np.meshgrid(np.arange(10.0, 15), np.arange(40.0, 44))
LAT = LAT + 0.05 * (LON - 10)
BOX = xr.Dataset(coords={"lat": [40.0, 41, 42], "lon": [0.0, 1, 2, 3]})
FLAT = xr.zeros_like(BOX.lat * BOX.lon)


def analysed(members, *options, variable="t", value=None, **columns):
    """With one row a degree above the background, unless it has a value."""
    options = options[0] if options else {}
    table = pd.DataFrame(
        {"variable": variable, "deviation": 1.0, "value": 0.0} | columns, [0]
    )
    if value is None:
        with pytest.warns(UserWarning, match="1 withheld"):
            first = srf.analyse_fields(members, table.assign(use=0), **options)
        value = first.observations.background[0] + 1
    return srf.analyse_fields(members, table.assign(value=value), **options)


def background(*arguments, **columns):
    return analysed(*arguments, **columns).observations.background[0]


def shift(result, members, name):
    return (result.ensemble[name] - members[name]).mean("member")


@pytest.mark.parametrize(
    "names",
    [
        ("XLAT", "XLONG"),
        ("lat_rho", "lon_rho"),
        ("gphit", "glamt"),
        ("geolat", "geolon"),
        ("TLAT", "TLONG"),
    ],
)
def test_models_usual_names_beat_nominal_axes_and_may_be_in_another_file(names):
    true = {k: (("j", "i"), x) for k, x in zip(names, (LAT, LON), strict=True)}
    nominal = {
        "j": ("j", range(4), {"units": "degrees_north"}),
        "i": ("i", range(5), {"units": "degrees_east"}),
    }
    members = xr.Dataset({"t": NOISE + xr.DataArray(LAT + LON, dims=("j", "i"))}, nominal)
    place = {"lat": 41.5, "lon": 12.25}
    assert background(members.assign(true), **place) == pytest.approx(53.75, abs=0.01)
    grid = xr.Dataset(true).rename(j="ny", i="nx").expand_dims("time")
    assert background(members, {"grid": grid}, **place) == pytest.approx(53.75, abs=0.01)


@pytest.mark.parametrize("more", [-1, 1])
def test_a_staggered_variable_with_no_places_lies_between_the_centres(more):
    edges = 10 + np.arange(5 + more) - more / 2 + np.zeros((4, 1))
    members = xr.Dataset(
        {
            "t": NOISE + xr.DataArray(LON, dims=("eta", "xi")),
            "u": NOISE + xr.DataArray(edges, dims=("eta_u", "xi_u")),
        },
        {"lat": (("eta", "xi"), LAT), "lon": (("eta", "xi"), LON)},
    )
    assert background(members, variable="u", lat=41.5, lon=12.2) == pytest.approx(
        12.2, abs=0.01
    )


def test_the_faces_of_a_ugrid_mesh_lie_amid_their_nodes():
    corners = np.arange(20).reshape(4, 5)[:-1, :-1].reshape(-1, 1) + np.array([0, 1, 6, 5])
    roles = {"node_coordinates": "x_node y_node", "face_node_connectivity": "links"}
    centres = xr.DataArray(LON.ravel()[corners].mean(1), dims="face")
    members = xr.Dataset(
        {
            "mesh": ((), 0, {"cf_role": "mesh_topology"} | roles),
            "x_node": ("node", (LON.ravel() + 348) % 360, {"units": "degrees_east"}),
            "y_node": ("node", LAT.ravel(), {"units": "degrees_north"}),
            "links": (("face", "corner"), corners + 1, {"start_index": 1}),
            "t": (NOISE + centres).assign_attrs(mesh="mesh", location="face"),
        }
    )
    assert background(members, lat=41.5, lon=0.2) == pytest.approx(12.2, abs=0.01)


@pytest.mark.parametrize("blank", [np.nan, -1])
def test_places_may_be_missing_on_land(blank):
    lat, lon = np.where(LON + LAT < 53, blank, [LAT, LON])
    members = xr.Dataset(
        {"t": NOISE + xr.DataArray(lon, dims=("j", "i"))},
        {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)},
    )
    result = analysed(members, {"half_width": 300.0}, lat=LAT[3, 4], lon=LON[3, 4])
    assert shift(result, members, "t")[3, 4] == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="1 outside"):
        analysed(members, lat=38.0, lon=11.0, value=1.0)


def test_tiles_in_several_files_are_one_field(tmp_path):
    whole = xr.Dataset({"t": NOISE + BOX.lon + FLAT})
    for i, tile in np.ndindex(3, 2):
        (tmp_path / f"m{i}").mkdir(exist_ok=True)
        whole.isel(member=i, lon=slice(2 * tile, 2 * tile + 2)).to_netcdf(
            tmp_path / f"m{i}/{tile}.nc"
        )
    place = {"lat": 41.0, "lon": 2.5, "value": 3.0}
    analysed(
        sorted(tmp_path.glob("m*")),
        {"half_width": 150.0, "output": tmp_path / "out"},
        **place,
    )
    found = xr.concat(map(xr.load_dataset, sorted(tmp_path.glob("out/m1/*"))), "lon")
    xr.testing.assert_allclose(
        found, analysed(whole, {"half_width": 150.0}, **place).ensemble.isel(member=1)
    )


def test_what_differs_is_analysed_or_refused_and_the_rest_is_accounted_for():
    members = xr.Dataset({"t": NOISE + FLAT, "floor": FLAT, "seed": ("member", [1, 2, 3])})
    result = analysed(members, lat=41.0, lon=1.0)
    assert result.skipped == {
        "floor": "the same in all members",
        "seed": "a counter or a label",
    }
    assert "t: 3 × 4 nodes at lat and lon" in result.account
    for lost in (
        NOISE + xr.DataArray(np.zeros(9), dims="edge"),
        NOISE,
        (NOISE + FLAT).astype(int),
    ):
        with pytest.raises(
            ValueError, match=r"'u' (has no known places|is not of floats).*skip=.u."
        ):
            analysed(members.assign(u=lost), lat=41.0, lon=1.0, value=1.0)
        assert analysed(
            members.assign(u=lost), {"skip": "u*"}, lat=41.0, lon=1.0
        ).variables == ("t",)


@pytest.mark.parametrize(
    ("name", "land", "sea", "expected"),
    [
        ("t", 0, 15, 15),
        ("t", -1e34, 15, 15),
        ("t", 0, 1, 0.6),
        ("rain", 0, 15, 9),
        ("t", 5, 15, 11),
    ],
)
def test_a_constant_is_land_unless_it_is_a_value_that_the_field_takes(
    name, land, sea, expected
):
    members = xr.Dataset({name: (NOISE + sea + FLAT).where(BOX.lon < 2, land)})
    assert background(members, variable=name, lat=41.0, lon=1.4) == pytest.approx(expected)


def test_a_zonal_wind_changes_sign_across_the_pole():
    globe = xr.Dataset(coords={"lat": np.arange(-85, 90, 10), "lon": np.arange(0, 360, 30)})
    wind = (NOISE + 10) * np.sin(np.radians(globe.lon)) + 0 * globe.lat
    members = xr.Dataset({"t": wind.assign_attrs(long_name="Zonal wind")})
    assert background(members, lat=-89.9, lon=90.0) == pytest.approx(10)


def levels(name, values, **attrs):
    return xr.DataArray(values, {name: (name, values, attrs)}, name)


def wrf():
    edges = xr.DataArray(np.linspace(0, 1, 7), dims="bottom_top_stag")
    ground = 400 * BOX.lon + FLAT
    z = ground + (6000 - ground) * edges
    middle = (
        z.rolling(bottom_top_stag=2).mean()[..., 1:].rename(bottom_top_stag="bottom_top")
    )
    terms = {"PHB": 9.81 * z - 500, "PH": 0 * (z + NOISE) + 500}
    return xr.Dataset(terms | {"t": NOISE + middle / 100}), "height", 2100.0, middle


def roms():
    s, h = levels("s_rho", np.arange(-0.95, 0, 0.1)), 100 + 50 * BOX.lon + FLAT
    depth = -h * (20 * s - h * s**2) / (20 + h)
    terms = {"h": h, "zeta": FLAT, "Cs_r": -(s**2), "hc": 20.0, "Vtransform": 2}
    return xr.Dataset(terms | {"t": NOISE + depth / 100}), "depth", 60.0, depth


def cam():
    formula = {
        "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
        "units": "hPa",
    }
    lev = levels(
        "lev",
        np.arange(300.0, 1000, 50),
        formula_terms="a: hyam b: hybm p0: P0 ps: PS",
        **formula,
    )
    ps = (1e5 - 1e4 * BOX.lon + FLAT).assign_attrs(units="Pa")
    p = 100 + (lev / 1000 - 0.1) * ps / 100
    terms = {
        "hyam": ("lev", np.full(14, 0.1)),
        "hybm": ("lev", lev.values / 1000 - 0.1),
        "P0": 1e5,
        "PS": ps,
    }
    return (
        xr.Dataset(terms | {"t": NOISE + p / 100}).assign_coords(lev=lev.lev),
        "pressure",
        600.0,
        p,
    )


def mom6():
    h = (
        levels("Layer", [1025.0, 1026, 1027], units="kg m-3") * 0
        + 100
        + 30 * BOX.lon
        + FLAT
    )
    depth = h.cumsum("Layer") - h / 2
    terms = {"h": h.assign_attrs(long_name="Layer Thickness"), "t": NOISE + depth / 100}
    return xr.Dataset(terms), "depth", 200.0, depth


def mom6_by_mass():
    members, *rest = mom6()
    return members.assign(
        h=(1035 * members.h).assign_attrs(members.h.attrs, units="kg m-2")
    ), *rest


def fvcom():
    h, sigma = (
        100 + 50 * BOX.lon + FLAT,
        xr.DataArray(np.arange(-0.05, -1, -0.1), dims="siglay"),
    )
    formula = {"standard_name": "ocean_sigma/general_coordinate"}
    table = (sigma + FLAT).assign_attrs(
        formula, formula_terms="sigma: siglay eta: zeta depth: h"
    )
    members = xr.Dataset({"h": h, "zeta": FLAT, "t": NOISE - sigma * h / 100})
    return members.assign_coords(siglay=table.variable), "depth", 60.0, -sigma * h


def test_a_nominal_pressure_is_no_true_one():
    with pytest.raises(ValueError, match="nothing that gives the heights or pressures"):
        analysed(cam()[0].drop_vars("PS"), lat=41.0, lon=2.0, pressure=600.0, value=6.0)


def test_a_field_at_one_level_takes_no_row_from_another():
    upper = xr.Dataset(
        {"t": NOISE + FLAT}, {"plev": ((), 5e4, {"units": "Pa", "axis": "Z"})}
    )
    for members, height in (
        (upper, {"pressure": 850}),
        (upper.drop_vars("plev").rename(t="tos"), {"depth": 99}),
    ):
        with pytest.warns(UserWarning, match="1 outside"):
            analysed(
                members,
                variable=next(iter(members)),
                lat=41.0,
                lon=1.0,
                value=1.0,
                **height,
            )


def test_a_cell_that_dries_in_one_member_leaves_the_land_as_land():
    members = xr.Dataset({"salt": (NOISE + 35 + FLAT).where(BOX.lon < 2, 0)})
    members.salt[0, 0, 0] = 0
    result = analysed(members, variable="salt", lat=41.0, lon=1.4)
    assert result.observations.background[0] == pytest.approx(35)
    assert "Where salt is 0, that is land" in result.account


@pytest.mark.parametrize("model", [wrf, roms, cam, mom6, mom6_by_mass, fvcom])
def test_a_true_height_is_placed_and_localized_among_levels_that_follow_the_terrain(model):
    members, column, height, true = model()
    place = {"lat": 41.0, "lon": 2.0, column: height}
    result = analysed(
        members, {"half_width": 1e7, "vertical_half_width": height / 3}, **place
    )
    assert result.observations.background[0] == pytest.approx(height / 100, 1e-3)
    weight = true.copy(data=gaspari_cohn(abs(true.values - height) / (height / 3)))
    expected, found = xr.broadcast(weight / (1 + weight), shift(result, members, "t"))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert "with heights from" in result.account
    with pytest.warns(UserWarning, match="1 outside"):
        analysed(members, **place | {column: 9 * height, "value": 1.0})


def test_each_member_has_its_own_heights():
    members = mom6()[0]
    members["t"] = members.Layer - 1025 + FLAT + 0 * NOISE
    members["h"] = (members.h + 10 * NOISE).assign_attrs(members.h.attrs)
    row = analysed(members, lat=41.0, lon=0.0, depth=150.0).observations.iloc[0]
    expected = 150 / np.array([90, 100, 110]) - 0.5
    assert (row.background, row.background_spread) == pytest.approx(
        (expected.mean(), expected.std(ddof=1))
    )


def test_axes_are_compared_in_one_unit_and_direction():
    down = levels("depth", [500.0, 5000, 10_000], units="cm", positive="down")
    up = levels("z", [-100.0, -50, -5], units="m", positive="up")
    members = xr.Dataset({"t": NOISE + 0 * down + FLAT, "w": NOISE + 0 * up + FLAT})
    for width in "20m", 2000.0:
        options = {"half_width": 1e7, "vertical_half_width": width}
        result = analysed(members, options, lat=41.0, lon=1.0, depth=10_000.0)
        np.testing.assert_allclose(
            shift(result, members, "w")[:, 1, 1], [0.5, 0, 0], atol=1e-9
        )
    members["p"] = NOISE + levels("plev", [500.0, 850], units="hPa") + FLAT
    with pytest.raises(ValueError, match="levels of 'p' are in hPa"):
        analysed(members, options, lat=41.0, lon=1.0, depth=10_000.0, value=1.0)


def test_soil_layers_are_not_levels_of_the_air():
    air, soil = (
        xr.DataArray(np.zeros(4), dims=x) for x in ("bottom_top", "soil_layers_stag")
    )
    members = xr.Dataset({"t": NOISE + air + FLAT, "soil": NOISE + soil + FLAT})
    options = {"half_width": 1e7, "vertical_half_width": 1.0}
    result = analysed(members, options, lat=41.0, lon=1.0, bottom_top=3)
    np.testing.assert_allclose(shift(result, members, "soil"), 0.5, 1e-6)
    assert shift(result, members, "t")[0].max() == 0


def test_the_top_cell_reaches_the_surface_and_a_lone_level_no_further():
    depth = levels("deptht", [5.0, 15, 30], units="m", positive="down")
    members = xr.Dataset({"t": NOISE + depth + FLAT})
    for own in members, members.isel(deptht=0):
        assert background(own, lat=41.0, lon=1.0, depth=0.2) == pytest.approx(5)
        with pytest.warns(UserWarning, match="1 outside"):
            analysed(own, lat=41.0, lon=1.0, depth=35.0, value=1.0)
    members["ends"] = ("deptht", "two"), [[0, 10], [10, 20], [20, 40]]
    members.deptht.attrs["bounds"] = "ends"
    assert background(members, lat=41.0, lon=1.0, depth=35.0) == pytest.approx(30)
