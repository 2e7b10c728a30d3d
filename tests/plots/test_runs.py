import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsrf as srf
from jaxsrf import plots
from tests.support.figures import drawn_text, line

TIMES = np.array([0.0, 1.0, 2.5, 4.0])
MEAN = np.arange(12.0).reshape(4, 3)
VALUES = np.array([[1.0, 10.0], [np.nan, 20.0], [3.0, 30.0], [4.0, 40.0]])


def run_of(mean=MEAN, **fields):
    spread = jax.tree.map(lambda x: np.full_like(x, 0.5), mean)
    return srf.Run(TIMES, mean, spread, 0.0, None, **fields)


def record(observe=(2, 0), **labels):
    return srf.Observations(TIMES, VALUES, 1.0, observe, **labels)


def band(ax):
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return np.array([[y[x == t].min(), y[x == t].max()] for t in TIMES])


def test_estimate_draws_the_mean_two_deviations_and_the_truth():
    ax = plots.estimate(run_of(), 1, truth=MEAN + 7)
    assert np.array_equal(line(ax, "estimate").get_xydata(), np.c_[TIMES, MEAN[:, 1]])
    assert np.array_equal(band(ax), MEAN[:, 1:2] + [-1, 1])
    assert np.array_equal(line(ax, "truth").get_ydata(), MEAN[:, 1] + 7)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "state[1]")


def test_the_band_joins_the_outermost_quantiles():
    quantiles = MEAN[:, None] + np.array([5, 0, -3])[:, None]
    ax = plots.estimate(run_of(levels=(0.975, 0.5, 0.025), quantiles=quantiles), 2)
    assert np.array_equal(band(ax), MEAN[:, 2:] + [-3, 5])
    assert "2.5 to 97.5%" in drawn_text(ax)


@pytest.mark.parametrize(
    ("observe", "expected"),
    [
        ([2, 0], [1, 3, 4]),
        ([-1, 0], [1, 3, 4]),
        ([2, 2], [1, 10, 20, 3, 30, 4, 40]),
        (srf.LogScale([2, 0]), [1, 3, 4]),
        ([[0.0, 0, 2], [0, 0, 1]], [10, 20, 30, 40]),
        (srf.PerTime([[2, 0], [0, 2], [0, 1], [1, 2]]), [1, 20, 40]),
    ],
)
def test_only_observations_of_the_variable_itself_are_drawn(observe, expected):
    ax = plots.estimate(run_of(), 2, data=record(observe))
    assert line(ax, "observed").get_ydata().tolist() == expected


def test_a_function_operator_shows_observations_only_when_given_the_column():
    data = record(lambda x: x[:2], names=["a", "b"])
    assert len(plots.estimate(run_of(), 0, data=data).lines) == 1
    ax = plots.estimate(run_of(), 0, data=data, column="b")
    assert np.array_equal(line(ax, "observed").get_ydata(), VALUES[:, 1])


def test_rejected_observations_are_marked_apart():
    weight = np.array([[1, 1], [np.nan, 0], [1, 0.3], [1, 1]])
    ax = plots.estimate(run_of(obs_weight=weight), 0, data=record())
    assert line(ax, "rejected").get_xydata().tolist() == [[1, 20]]
    assert line(ax, "observed").get_ydata().tolist() == [10, 30, 40]


def test_variables_are_found_by_column_leaf_constant_or_given_name():
    augmented = run_of(srf.Augmented(MEAN, {"rate": -TIMES}))
    for run, name, options, expected in [
        (run_of(), "flow", {"data": record(names=["flow", "level"])}, MEAN[:, 2]),
        (run_of({"v": MEAN, "u": TIMES}), "v[1]", {}, MEAN[:, 1]),
        (augmented, "rate", {"truth": MEAN}, -TIMES),
        (augmented, "b", {"names": ["a", "b", "c"]}, MEAN[:, 1]),
    ]:
        ax = plots.estimate(run, name, **options)
        assert np.array_equal(line(ax, "estimate").get_ydata(), expected)
        assert ax.get_ylabel() == name


def test_a_record_with_an_origin_is_drawn_against_dates():
    data = record(origin="2024-02-28T00:00:00", time_unit="days")
    ax = plots.estimate(run_of(), 0, data=data)
    dates = np.array(["2024-02-28", "2024-02-29", "2024-03-01T12", "2024-03-03"], "M8[us]")
    assert np.array_equal(line(ax, "estimate").get_xdata(), dates)
    assert np.array_equal(line(ax, "observed").get_xdata(), dates)
    assert "01 Mar" in drawn_text(ax)


def test_a_model_calendar_is_not_passed_off_as_civil_dates():
    data = record(origin="2000-02-30T00:00:00", time_unit="days", calendar="360_day")
    ax = plots.estimate(run_of(), 0, data=data)
    assert np.array_equal(line(ax, "estimate").get_xdata(), TIMES)
    assert ax.get_xlabel() == "time (days since 2000-02-30)"


def test_names_with_dollar_signs_stay_text():
    name, label = r"cost in $ per \frac $", "$a_b$"
    data = record(names=[name, "other"], time_unit="$^$")
    text = drawn_text(plots.estimate(run_of(), name, data=data, label=label))
    assert {name, label, "time ($^$)"} <= set(text)
    assert {name, label} <= set(drawn_text(plots.field(MEAN, name=name, coords_name=label)))


def test_a_second_estimate_takes_another_colour_and_repeats_no_observation():
    ax = plots.estimate(run_of(), 0, data=record())
    assert plots.estimate(run_of(), 0, data=record(), label="smoothed", ax=ax) is ax
    assert line(ax, "estimate").get_color() != line(ax, "smoothed").get_color()
    assert len(ax.lines) == 3
    assert len(plt.get_fignums()) == 1


def test_a_real_run_and_its_forecast_share_axes():
    filt = srf.EnsembleFilter(lambda x, t0, t1, key: 0.9 * x)
    ensemble = np.random.default_rng(0).normal(size=(5, 3))
    run = srf.run_filter(filt, ensemble, record())
    ahead = srf.forecast(filt, run.state, [5.0, 6.0])
    ax = plots.estimate(ahead, 0, ax=plots.estimate(run, 0, data=record()))
    expected = float(run.mean[-1, 0]) * np.array([0.9, 0.81])
    assert np.allclose(line(ax, "forecast").get_ydata(), expected)


def test_error_and_spread_leave_out_masked_variables_and_constants():
    mean = np.where([True, True, False], MEAN, np.nan)
    run = run_of(srf.Augmented(mean, {"rate": TIMES}))
    ax = plots.error_and_spread(run, mean + np.array([1, 7, 0]))
    assert np.allclose(line(ax, "error").get_ydata(), 5)
    assert np.allclose(line(ax, "spread").get_ydata(), 0.5)


def test_a_field_has_time_across_and_sorted_places_upward():
    ax = plots.field(MEAN - 3, TIMES, [30, 10, 20], centred=True)
    (mesh,) = ax.collections
    assert np.array_equal(mesh.get_array(), MEAN.T[[1, 2, 0]] - 3)
    assert ax.get_ylim() == (5, 35)
    assert mesh.get_clim() == (-8, 8)


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: plots.estimate(MEAN), TypeError, "run must be a result of run_filter"),
        (lambda: plots.estimate(run_of(), 3), ValueError, "variable is 3.*index below 3"),
        (lambda: plots.estimate(run_of(), "x"), ValueError, r"names: state\[0\]"),
        (lambda: plots.estimate(run_of(), names=["x"]), ValueError, "has 3 variables"),
        (lambda: plots.estimate(run_of(), truth=MEAN[1:]), ValueError, "truth has 3 times"),
        (lambda: plots.estimate(run_of(), column=0), ValueError, "data is None"),
        (lambda: plots.estimate(run_of(), data=VALUES), TypeError, "data must be"),
        (lambda: plots.estimate(run_of(), ax=[]), TypeError, "ax must be one"),
        (
            lambda: plots.estimate(dataclasses.replace(run_of(), times=MEAN)),
            ValueError,
            "run is a batch",
        ),
        (lambda: plots.error_and_spread(run_of(), MEAN[:, 1:]), ValueError, "2 variables"),
        (lambda: plots.field(TIMES), ValueError, r"must be \(times, points\)"),
        (lambda: plots.field(MEAN, TIMES[1:]), ValueError, "each of the 4 rows"),
    ],
)
def test_bad_input_is_named_and_leaves_no_empty_figure(draw, error, message):
    with pytest.raises(error, match=message):
        draw()
    assert not plt.get_fignums()


def test_a_rejected_outlier_stays_at_the_edge_and_leaves_the_scale_alone():
    wild = np.where(VALUES == 20, 1e6, VALUES)
    data = srf.Observations(TIMES, wild, 1.0, (2, 0))
    ax = plots.estimate(run_of(obs_weight=1.0 * (wild != 1e6)), 0, data=data)
    assert 40 < line(ax, "rejected").get_ydata()[0] < ax.get_ylim()[1] < 45
    plots.estimate(run_of(MEAN + 100), 0, ax=ax)
    top = ax.get_ylim()[1]
    assert 110 < line(ax, "rejected").get_ydata()[0] < top < 120


def test_an_estimate_without_a_finite_neighbour_gets_a_marker():
    mean = MEAN + np.array([[0], [np.nan], [0], [0]])
    drawn = line(plots.estimate(run_of(mean)), "estimate")
    assert drawn.get_marker() == "o"
    assert drawn.get_markevery().tolist() == [True, False, False, False]


def test_a_second_estimate_keeps_the_dates_and_names_of_the_first():
    data = record(origin="2025-03-01", time_unit="days", names=["a", "b"])
    ax = plots.estimate(run_of(), 2, data=data)
    plots.estimate(run_of(), 2, ax=ax, label="again")
    assert np.array_equal(line(ax, "again").get_xdata(), line(ax, "estimate").get_xdata())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("date", "a")
    ax.clear()
    assert plots.estimate(run_of(), 2, ax=ax).get_xlabel() == "time"
