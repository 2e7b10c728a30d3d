import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import jaxsrf as srf
from jaxsrf._cli.group import jaxsrf as cli
from jaxsrf.files._fields import chunks, passes
from tests.support.ocean import ocean, stations

OCEAN, TABLE, NAMES, WIDTH = ocean(), stations(), ("ssh", "temp", "u"), 2500.0


def in_memory(table=TABLE):
    """The ensemble, the grids and the operator, as a user of `analysis` builds them."""
    grids = {name: srf.Grid.from_xarray(OCEAN[name].isel(member=0)) for name in NAMES}
    parts = []
    for name, grid in grids.items():
        rows = table[table.variable == name].assign(lon_u=lambda x: x.lon)
        parts.append(grid.at(field=name, **{k: rows[k].values for k in grid.coords}))
    return {name: OCEAN[name].values for name in NAMES}, grids, parts[0].join(*parts[1:])


def assert_same(found, expected, atol=1e-10):
    for name in NAMES:
        np.testing.assert_allclose(found[name], expected[name], atol=atol, rtol=0)


@pytest.mark.parametrize(
    ("transform", "width", "depth"),
    [
        (srf.ETKF(), WIDTH, 15.0),
        (srf.Stochastic(), None, None),
        pytest.param(srf.Serial(), WIDTH, None, marks=pytest.mark.slow),
        pytest.param(srf.RankHistogram(), WIDTH, None, marks=pytest.mark.long),
        pytest.param(
            srf.RankHistogram({"ssh": -9, "temp": -50, "u": None}),
            WIDTH,
            15.0,
            marks=pytest.mark.slow,
        ),
        pytest.param(srf.RankHistogram(upper=99), None, None, marks=pytest.mark.long),
        pytest.param(srf.Rotated(srf.DEnKF()), 800.0, None, marks=pytest.mark.long),
    ],
)
def test_by_chunks_it_equals_the_analysis_in_memory(transform, width, depth, key):
    ensemble, grids, observe = in_memory()
    near = width and srf.Localization(grids, observe, width, vertical_half_width=depth)
    expected = srf.analysis(
        ensemble, TABLE.value.values, TABLE.deviation.values**2, transform,
        observe=observe, localization=near, key=key,
    )  # fmt: skip
    found = srf.analyse_fields(
        OCEAN, TABLE, width, transform=transform, vertical_half_width=depth, key=key,
        chunk_size=400,
    )  # fmt: skip
    assert_same(found.ensemble, expected)
    xr.testing.assert_identical(found.ensemble.drop_vars(NAMES), OCEAN.drop_vars(NAMES))
    xr.testing.assert_identical(OCEAN, ocean())
    for column, members in ("background", ensemble), ("analysis", expected):
        predicted = np.asarray(jax.vmap(observe)(members))
        np.testing.assert_allclose(found.observations[column], predicted.mean(0))
        spread = found.observations[f"{column}_spread"]
        np.testing.assert_allclose(spread, predicted.std(0, ddof=1))
    misses = (predicted.mean(0) - TABLE.value.values).reshape(3, -1)
    np.testing.assert_allclose(found.fit.analysis_rmse, np.sqrt((misses**2).mean(1)))
    np.testing.assert_allclose(found.fit.analysis_bias, misses.mean(1))


@pytest.mark.slow
def test_inflation_and_quality_control_cycle_through_the_state_as_in_a_filter(tmp_path):
    table = TABLE.assign(value=TABLE.value + 30 * (np.arange(len(TABLE)) == 2))
    ensemble, grids, observe = in_memory()
    parts = {
        "inflation": (
            srf.AdaptiveInflation(0.5, 1.1),
            srf.RelaxToPriorSpread({"ssh": 0.5, "temp": 0.2, "u": None}),
        ),
        "quality_control": srf.Reject(patience=2),
    }
    near = srf.Localization(grids, observe, 1200.0)
    filt = srf.EnsembleFilter(lambda x, t0, t1, key: x, localization=near, **parts)
    values = np.tile(table.value, (3, 1))
    data = srf.Observations([1, 2, 3], values, table.deviation.values**2, observe)
    expected, dataset, fates = srf.run_filter(filt, ensemble, data).ensemble, OCEAN, []
    for _ in range(3):
        found = srf.analyse_fields(dataset, table, 1200.0, state=tmp_path / "s.nc", **parts)
        dataset, fates = found.ensemble, [*fates, found.observations.fate[2]]
    assert_same(dataset, expected)
    assert fates == ["rejected", "rejected", "assimilated"]
    with pytest.raises(ValueError, match="name a new state file"):
        srf.analyse_fields(dataset, table, 1200.0, state=tmp_path / "s.nc")


def test_the_order_of_dimensions_the_direction_of_axes_and_longitudes_do_not_matter():
    turned = OCEAN.assign_coords(lon=OCEAN.lon.copy(data=(OCEAN.lon + 180) % 360 - 180))
    turned = turned.sortby("lon").sortby(["lat", "depth"], ascending=False)
    turned = turned.transpose("lon", "lon_u", "member", "lat", "depth")
    expected = srf.analyse_fields(OCEAN, TABLE, WIDTH).ensemble
    found = srf.analyse_fields(turned, TABLE, WIDTH, chunk_size=50).ensemble
    found = found.assign_coords(lon=found.lon % 360).sortby(["lon", "lat", "depth"])
    xr.testing.assert_allclose(found.transpose(*OCEAN.temp.dims, ...), expected, atol=1e-10)


def test_each_row_has_its_fate_and_only_the_assimilated_act():
    extra = pd.DataFrame(
        [
            ["ssh", 0, 10, np.nan, np.nan, 1, 1],
            ["ssh", 50, 10, np.nan, 0, 1, 1],
            ["temp", -5, 105, 20, 15, 1, 1],
            ["ssh", 0, 10, np.nan, 9, 1, 0],
            ["ssh", 0, 10, np.nan, 99, 1, 1],
        ],
        columns=[*TABLE, "use"],
    )
    table = pd.concat([TABLE.assign(use=1), extra])
    found = srf.analyse_fields(OCEAN, table, WIDTH, quality_control=srf.Reject())
    fates = ["assimilated", "missing", "outside", "masked", "withheld", "rejected"]
    assert found.observations.fate.tolist()[-6:] == fates
    assert_same(found.ensemble, srf.analyse_fields(OCEAN, TABLE, WIDTH).ensemble)
    assert "withheld" in str(found)
    with pytest.warns(UserWarning, match="18 out of reach"):
        assert_same(srf.analyse_fields(OCEAN, TABLE, 1.0).ensemble, OCEAN, atol=0)


def test_a_groups_errors_are_correlated():
    table = TABLE.assign(group=np.arange(18) // 4, correlation=np.linspace(0, 0.8, 18))
    root, same = np.sqrt(table.correlation.values), table.group.values
    C = np.where(np.eye(18), 1, np.outer(root, root) * (same == same[:, None]))
    ensemble, _, observe = in_memory()
    R = C * np.outer(table.deviation, table.deviation)
    expected = srf.analysis(ensemble, table.value.values, R, observe=observe)
    assert_same(srf.analyse_fields(OCEAN, table).ensemble, expected)


def test_superobservations_of_repeated_rows_lose_nothing_and_of_others_average():
    twice = pd.concat([TABLE, TABLE.assign(value=TABLE.value + 1, deviation=2.0)])
    found = srf.analyse_fields(OCEAN, twice, WIDTH, superobservations=10.0).ensemble
    assert_same(found, srf.analyse_fields(OCEAN, twice, WIDTH).ensemble)
    pair = TABLE[:2].assign(lat=10.0, lon=[30.0, 60.0], deviation=1.0)
    found = srf.analyse_fields(OCEAN, pair, superobservations=7000.0, variables="ssh")
    predicted = OCEAN.ssh.sel(lat=10, lon=[30, 60]).mean("lon").values[:, None]
    expected = srf.analysis(OCEAN.ssh.values, [pair.value.mean()], 0.5, predicted=predicted)
    np.testing.assert_allclose(found.ensemble.ssh, expected, atol=1e-10)
    xr.testing.assert_identical(found.ensemble.temp, OCEAN.temp)


@pytest.mark.slow
def test_additive_noise_does_not_depend_on_the_chunks_and_spares_what_is_static(key):
    dataset = OCEAN.assign(floor=OCEAN.ssh.isel(member=0).broadcast_like(OCEAN.ssh))
    options = {"inflation": srf.Additive(4.0), "key": key, "bounds": {"u": srf.Clip(-1)}}
    whole, parts = (
        srf.analyse_fields(dataset, TABLE, chunk_size=size, **options).ensemble
        for size in (10**6, 300)
    )
    assert_same(whole, parts)
    xr.testing.assert_identical(whole.floor, dataset.floor)
    plain = srf.analyse_fields(dataset, TABLE).ensemble
    assert (whole.temp - plain.temp).var("member", ddof=1).mean() == pytest.approx(4, 0.15)
    assert whole.u.min() == -1


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.replace("ssh", "sst"), {}, "'sst' is not a variable of the members"),
        (TABLE.drop(columns="depth"), {}, "needs a column 'depth'"),
        (TABLE.drop(columns="deviation"), {}, "'deviation'"),
        (TABLE.assign(deviation=0.0), {}, "is not a positive number"),
        (TABLE.assign(lat=np.nan), {}, "is not a coordinate"),
        (TABLE.assign(use=2), {}, "neither 0 nor 1"),
        (TABLE.assign(correlation=0.5), {}, "needs a group"),
        (TABLE, {"half_width": -1}, "half_width must be one positive number"),
        (TABLE, {"half_width": 1, "transform": srf.EAKF()}, "cannot be localized"),
        (TABLE, {"variables": "steps"}, "only floats"),
        (
            TABLE,
            {"bounds": {"sst": srf.Clip(0)}},
            "names 'sst', but only these are analysed: ssh",
        ),
        (TABLE, {"inflation": {"sst": 1.1}}, "inflation names sst"),
        (TABLE, {"output": "folder"}, "None for a Dataset"),
    ],
)
def test_a_mistake_is_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        srf.analyse_fields(OCEAN, table, **options)


def test_a_height_is_not_borrowed_from_an_axis_of_another_kind():
    sea = ocean()
    sea["ice"] = sea.u.rename(depth="category").assign_coords(category=[1, 20, 60])
    with pytest.raises(ValueError, match="needs a column 'category'"):
        srf.analyse_fields(sea, stations().replace({"variable": {"u": "ice"}}))


def test_bounds_hold_where_only_the_prior_inflation_acts():
    sea, table = ocean().clip(-1, 1), stations()[:2].assign(value=[0, 50])
    result = srf.analyse_fields(
        sea[["ssh"]], table, 3000.0, inflation=srf.Multiplicative(2.0, prior=True),
        quality_control=srf.Reject(), bounds={"ssh": srf.Clip(-1, 1)},
    )  # fmt: skip
    assert result.observations["fate"].tolist() == ["assimilated", "rejected"]
    assert abs(result.ensemble["ssh"]).max() == 1


def test_likely_mistakes_in_the_table_are_refused():
    sea, table = ocean()[["ssh"]], stations()[:1].assign(lat=5, lon=15)
    with pytest.warns(UserWarning, match="in degrees"):
        srf.analyse_fields(sea, table, domain=srf.Periodic([None, 360.0]))
    with pytest.raises(ValueError, match="over 100 standard deviations"):
        srf.analyse_fields(sea, table.assign(value=-500))
    with pytest.raises(ValueError, match="code for a missing value"):
        srf.analyse_fields(sea, table.assign(value=-999))


def test_a_users_columns_are_kept_and_an_earlier_analysiss_are_replaced():
    first = srf.analyse_fields(OCEAN, TABLE.assign(weight=37.5)).observations
    assert first["weight 7"].eq(37.5).all()
    pd.testing.assert_frame_equal(srf.analyse_fields(OCEAN, first).observations, first)


@pytest.mark.slow
def test_the_serial_filter_by_blocks_equals_that_in_one(monkeypatch):
    whole = srf.analyse_fields(OCEAN[["ssh"]], TABLE[:6], 9000.0, transform=srf.Serial())
    for module in chunks, passes:
        monkeypatch.setattr(module, "BLOCK_ENTRIES", 24)
    parts = srf.analyse_fields(OCEAN[["ssh"]], TABLE[:6], 9000.0, transform=srf.Serial())
    xr.testing.assert_allclose(parts.ensemble, whole.ensemble, atol=1e-12, rtol=0)


def test_a_table_with_no_value_leaves_the_members():
    with pytest.warns(UserWarning, match="No observation was assimilated"):
        result = srf.analyse_fields(ocean(), stations()[:1].assign(value=np.nan), 3000.0)
    assert result.ensemble.identical(ocean())


def test_bounds_in_another_unit_are_refused():
    with pytest.raises(ValueError, match="in temp, far outside its bounds of 0 to 1"):
        srf.analyse_fields(OCEAN, TABLE, bounds={"temp": srf.Clip(0, 1)})


@pytest.mark.slow
def test_the_commands_inflation_widens_every_variable(tmp_path):
    OCEAN.to_netcdf(tmp_path / "ocean.nc")
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    arguments = "analyse", tmp_path / "ocean.nc", "--observations", tmp_path / "table.csv"
    done = CliRunner().invoke(
        cli, [*map(str, arguments), "-i", "1.5", "-o", str(tmp_path / "out")]
    )
    assert done.exit_code == 0, done.output
    found, plain = (
        xr.load_dataset(tmp_path / "out" / "ocean.nc"),
        srf.analyse_fields(OCEAN, TABLE),
    )
    assert_same(found.std("member"), 1.5 * plain.ensemble.std("member"), 1e-6)
