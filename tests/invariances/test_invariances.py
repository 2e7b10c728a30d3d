"""Units, origins, orders and gaps change no result, in any part or driver."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxsrf as srf
from jaxsrf._cli.group import jaxsrf as cli
from tests.support.parts import Case, each_part

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
PRECISIONS = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 3e-3)], ids=["64", "32"]
)
CHANGES = {
    "small": {"unit": 1e-12},
    "large": {"unit": 1e12},
    "mixed": {"unit": np.array([1e12, 1, 1e-12, 1e-6])},
    "origin": {"origin": -30.0},
    "start": {"start": 1e6},
    "members": {"members": np.random.default_rng(0).permutation(13)},
    "observations": {"observations": np.array([2, 0, 1])},
    "gaps": {"has_gaps": True},
}


def changed(estimates, dtype, tolerance, depends_on=""):
    """The changes after which `estimates(case)` are others."""
    expected = np.array(estimates(Case(dtype)))
    assert np.isfinite(expected).all()
    return [
        name
        for name, change in CHANGES.items()
        if name not in depends_on.split()
        and not np.allclose(estimates(Case(dtype, **change)), expected, 0, tolerance)
    ]


@PRECISIONS
@each_part()
def test_a_run(part, dtype, tolerance):
    def estimates(case):
        data = case.record(part.errors and part.errors(case))
        if bias := part.bias and part.bias(case):
            data = srf.Observations(data.times, data.values, data.R, bias)
            filt = srf.EnsembleFilter(bias.model(case.model))
            run = srf.run_filter(filt, bias.augment(case.ensemble, KEY), data)
            return case.plain(run.mean.state, run.spread.state)
        run = srf.run_filter(part.build(case), case.ensemble, data, key=KEY)
        return case.plain(run.mean, run.spread)

    assert not changed(estimates, dtype, tolerance, part.depends_on)


@pytest.mark.parametrize("kind", [srf.Var3D, srf.Var4D])
def test_a_variational_filter_takes_no_mask(kind):
    case = Case(has_gaps=True)
    with pytest.warns(srf.FilterWarning, match="not valid"):
        srf.run_filter(kind(case.model, 1.0), case.ensemble, case.record())


def smoothed(case):
    run = srf.run_smoother(case.ensemble_filter(), case.ensemble, case.record())
    return case.plain(run.mean, run.spread)


def analysed(case):
    data = case.record()
    found = srf.analysis(
        case.ensemble,
        data.values[0],
        case.R,
        observe=lambda x: jnp.eye(len(x), dtype=x.dtype)[case.observed] @ x,
    )
    return case.plain(found.mean(axis=0), np.float64(found).std(axis=0))


def forecast(case):
    filt = case.ensemble_filter()
    state = filt.init(case.ensemble, case.start)
    ahead = srf.forecast(filt, state, [case.start + 1], case.observed, case.R)
    order = np.argsort(case.observed)[np.sort(case.observed) != 1]
    return (ahead.obs_quantiles / case.units[case.observed] - case.origin)[..., order]


def hindcast(case):
    scores = srf.hindcast(case.ensemble_filter(), case.ensemble, case.record(), 1, band=0.5)
    units, order = case.units[case.observed], np.argsort(case.observed)
    found = np.array(
        [scores.coverage, scores.nse / 10, scores.crps / units, scores.rmse / units]
    )
    return found[..., order[np.sort(case.observed) != 1]]


def calibrated(case):
    units = case.units[case.observed].astype(case.dtype)
    offset = (case.origin * units).astype(case.dtype)

    def forward(x):
        return ((x[case.observed] - offset) / units) ** 2 / 10 * units + offset

    fit = srf.calibrate(forward, case.ensemble, case.record().values[0], case.R)
    samples = np.float64(fit.samples())
    return case.plain(samples.mean(axis=0), samples.std(axis=0))


def studied(case):
    record = srf.Record(case.record(), case.ensemble)
    study = srf.monte_carlo(case.ensemble_filter(), record, 13, 1, KEY)
    units = case.units[case.observed[case.observed != 1]]
    return (study.samples("log_likelihood") + np.log(units).sum()) / 10


@pytest.mark.long
@PRECISIONS
@pytest.mark.parametrize(
    "driver", [smoothed, analysed, forecast, hindcast, calibrated, studied]
)
def test_a_driver(driver, dtype, tolerance):
    assert not changed(driver, dtype, tolerance)


def test_a_band_keeps_its_coverage_in_small_units():
    assert_allclose(
        hindcast(Case(np.float32, 1e-12)), hindcast(Case(np.float32)), atol=3e-3
    )


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_float32_keeps_a_parameter_whose_square_it_cannot_hold(unit):
    draws = np.random.default_rng(0).normal(5, 1, (30, 1))
    prior = (unit * draws).astype(np.float32)
    fit = srf.calibrate(lambda p: p / np.float32(unit), prior, [6.0], 0.1)
    gain = draws.var(ddof=1) / (draws.var(ddof=1) + 0.1)
    assert_allclose(
        fit.samples().mean() / unit, draws.mean() + gain * (6 - draws.mean()), 1e-3
    )
    assert_allclose(
        srf.StateEstimate.of(jnp.asarray(prior)).spread / unit, draws.std(ddof=1), 1e-5
    )


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_command_solves_a_model_in_any_unit(tmp_path, unit):
    model, record, results = (tmp_path / x for x in ("chain.py", "record.csv", "out.nc"))
    model.write_text(
        f'initial = {{"a": ({unit}, {unit / 1000}), "b": (0, {unit / 1e5})}}\n'
        "def vector_field(t, y, args):\n    return [-3 * y[0], 3 * y[0] - 0.2 * y[1]]\n"
    )
    record.write_text("t,b\n0,0\n2,\n5,\n10,\n")
    command = "assimilate", record, "--model", model, "-d", unit / 100, "-o", results
    assert CliRunner().invoke(cli, list(map(str, command))).exit_code == 0
    found, t = (
        srf.files.load_results(results)["mean"].sel(variable="b"),
        np.array([2, 5, 10]),
    )
    assert_allclose(found[1:] / unit, 3 / 2.8 * (np.exp(-0.2 * t) - np.exp(-3 * t)), 0.01)


def test_an_input_is_read_alike_from_any_origin_of_time():
    term = diffrax.ODETerm(lambda t, store, args: args["rain"](t) + 0 * store)
    for start in 0, 0.7, 1e6:
        rain = srf.Input(start + np.cumsum([0] + [0.1] * 9), np.arange(10.0))
        assert [rain(start + row / 10) for row in range(10)] == list(range(10))
        model = srf.ODEModel(term, max_step=0.25, args={"rain": rain})
        assert_allclose(model(np.zeros(1), start, start + 0.9), 3.6, 1e-5)


WELLS = ["west", "north", "east"]
PRIOR = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 3)), columns=WELLS)
OBS, R = pd.Series([1.0, 0, -1], WELLS), pd.Series([0.1, 1, 3], WELLS)
OTHER = WELLS[::-1]


@pytest.mark.parametrize(
    ("obs", "R", "options"),
    [
        (OBS[OTHER], R, {}),
        (OBS, R[OTHER], {}),
        (OBS, xr.DataArray(R[OTHER]), {}),
        (OBS, pd.DataFrame(np.diag(R), WELLS, WELLS).loc[OTHER], {}),
        (OBS, R, {"predicted": PRIOR[OTHER]}),
        (OBS, R, {"observe": pd.DataFrame(np.eye(3), WELLS, WELLS).loc[OTHER]}),
        (OBS, R, {"observe": pd.DataFrame(np.eye(3), WELLS, WELLS)[OTHER]}),
    ],
)
def test_labels_are_matched_in_an_analysis(obs, R, options):
    expected = srf.analysis(PRIOR.to_numpy(), [1.0, 0, -1], [0.1, 1, 3])
    assert_allclose(srf.analysis(PRIOR, obs, R, **options), expected, atol=1e-12)


def test_labels_are_matched_in_a_record_and_a_calibration():
    values = pd.DataFrame([OBS])
    data = srf.Observations([0.0], values, R[OTHER])
    assert (data.names, data.R.tolist()) == (tuple(WELLS), R.tolist())
    renamed = srf.Observations([0.0], values, R, names=OTHER)
    assert (renamed.values[0].tolist(), renamed.R.tolist()) == ([-1, 0, 1], [3, 1, 0.1])
    with pytest.raises(ValueError, match="Put them in one order"):
        srf.run_filter(srf.EnsembleFilter(lambda x, t0, t1, key: x), PRIOR[OTHER], data)
    with pytest.raises(ValueError, match=r"R has the labels .*'south'"):
        srf.analysis(PRIOR, OBS, R.rename({"north": "south"}))

    for form in srf.StudentT, srf.RelativeError, srf.PerTime, srf.SampledNoise:
        with pytest.raises(ValueError, match="matched by position"):
            form(R)

    loop = srf.Calibration(PRIOR.to_numpy(), OBS, R[OTHER], iterations=1)
    expected = srf.analysis(PRIOR, OBS, R)
    for told in (
        PRIOR[OTHER],
        PRIOR[OTHER][::-1],
        [row[OTHER] for _, row in PRIOR.iterrows()],
    ):
        assert_allclose(list(loop.tell(told).ask().values()), expected, atol=1e-10)
