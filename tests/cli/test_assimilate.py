import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from statsmodels.datasets import nile

from jaxsrf import experiments, files
from jaxsrf._cli.models import BUILT_IN
from jaxsrf._cli.records import Choices
from jaxsrf._cli.setups import EXPERIMENTS, load
from jaxsrf._drivers.monte_carlo import Job
from tests.support.figures import line

GROWTH = "assimilate counts.csv --model growth.py -d 0.03 --log-scale --time-unit days"


@pytest.fixture
def saved_figures(monkeypatch):
    figures, save = [], Figure.savefig

    def keep(figure, *args, **options):
        figures.append(figure)
        save(figure, *args, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures


def test_a_spreadsheet_and_a_model_file_give_results_and_a_plot(shell, saved_figures):
    result = shell(f"{GROWTH} -o results.csv --plot results.png")
    assert result.exit_code == 0
    assert result.stderr == "Saved results.csv\nSaved results.png\n"
    table = pd.read_csv("results.csv", index_col="time")
    assert table["model_time"].tolist() == [0, 1, 2, 3, 5, 6, 9]
    assert table.loc["2024-03-08", "rate_mean"] == pytest.approx(0.5, abs=0.02)
    # The gap is filled by a day of logistic growth, at the rate that was known by then.
    size, rate = table.loc["2024-02-29", ["mean[size]", "rate_mean"]]
    grown = 200 / (1 + (200 / size - 1) * np.exp(-rate))
    assert table.loc["2024-03-01", "mean[size]"] == pytest.approx(grown, rel=0.01)
    assert f"{table['rate_mean'].iloc[-1]:.4f}" in result.stdout

    assert Path("results.png").read_bytes().startswith(b"\x89PNG")
    size, rate = saved_figures[0].axes
    assert (size.get_ylabel(), rate.get_ylabel(), rate.get_xlabel()) == (
        "size",
        "rate",
        "date",
    )
    assert line(size, "observed").get_ydata().tolist() == [
        10.4,
        15.1,
        39.5,
        76.3,
        104.1,
        164,
    ]


def test_a_filter_that_fails_says_when_and_exits_with_status_1(shell):
    result = shell(f"{GROWTH} --constant capacity=1e-300 --json -o out.csv --plot out.png")
    assert result.exit_code == 1
    assert "jaxsrf: At time 1 the filter failed at cycle 1" in result.stderr
    assert pd.read_csv("out.csv")["mean[size]"].notna().tolist() == [True] + [False] * 6
    summary = json.loads(result.stdout, parse_constant=pytest.fail)
    assert summary["ok"] is False
    assert summary["final"]["size"]["mean"] is None


@pytest.mark.slow
def test_the_nile_as_a_random_walk_matches_the_kalman_filter(shell):
    nile.load_pandas().data.to_csv("nile.csv", index=False)
    summary = shell.json(
        "assimilate nile.csv --model random-walk -R 15099 --model-noise 1469.1 -m 1000 "
        "--initial volume=1000,1000 --smooth -o nile.nc"
    )
    assert summary["log_likelihood"] == pytest.approx(-640.38, abs=0.6)
    assert summary["final"]["volume"]["mean"] == pytest.approx(798.37, abs=6)
    assert summary["final"]["volume"]["deviation"] == pytest.approx(4032.16**0.5, rel=0.05)
    assert summary["columns"]["volume"]["implied_deviation"] == pytest.approx(123, rel=0.1)
    # In mid-record the Kalman smoother's variance is 2,327, against the filter's 4,032.
    spread = files.load_results("nile.nc")["spread"].sel(time=1920, variable="volume")
    assert float(spread) == pytest.approx(2327**0.5, rel=0.08)


@pytest.mark.slow
def test_an_observe_function_gets_a_panel_and_a_checkpoint_is_kept(shell, saved_figures):
    shell.write("doubled.csv", "t,twice\n0,2\n1,2\n")
    shell.write(
        "still.py",
        """
        initial = {"x": (0, 1000)}
        model = lambda state, t0, t1, key: state
        observe = lambda y, args: 2 * y
        """,
    )
    command = "assimilate doubled.csv --model still.py -R 8 -m 5 --checkpoint run.ckpt"
    final = shell.json(f"{command} --plot x.svg")["final"]["x"]
    assert (final["mean"], final["deviation"]) == pytest.approx((1, 1), abs=0.01)
    assert [ax.get_ylabel() for ax in saved_figures[0].axes] == ["x", "twice"]
    other = shell(f"{command} --seed 1")
    assert other.exit_code == 2
    assert "run.ckpt was made with other inputs" in other.stderr


@pytest.mark.slow
def test_a_twin_on_a_ring_is_drawn_as_fields_and_scored(shell, saved_figures):
    summary = shell.json("assimilate lorenz96 --cycles 100 --plot ring.png")
    assert 0.05 < summary["rmse"] < 0.3
    labels = [ax.get_ylabel() for ax in saved_figures[0].axes]
    assert {"estimate", "deviation", "root mean square"} <= set(labels)


@pytest.mark.slow
def test_a_half_width_lets_ten_members_track_a_ring_from_a_file(shell):
    data = experiments.lorenz96(150).simulate(jax.random.key(0), 10).data
    table = pd.DataFrame(data.values, pd.Index(data.times, name="t"))
    table.add_prefix("x").to_csv("ring.csv")
    command = "assimilate ring.csv --model lorenz96 -R 1 -m 10 -i 1.05 --half-width 4"
    assert shell.json(command)["chi_square"] == pytest.approx(1, abs=0.2)


def record_setup(**options):
    return load(Choices("pair.csv", **{"deviation": [1.0]} | options))


@pytest.mark.parametrize("name", sorted(set(BUILT_IN) - {"random-walk"}))
def test_each_built_in_model_fits_its_own_variables(shell, name):
    shell.write("pair.csv", "t,a\n0,1\n1,2\n")
    last = BUILT_IN[name](None).variables[-1]
    setup = record_setup(model=name, observe=[last])
    member = jax.eval_shape(setup.experiment.initial, jax.random.key(0))
    rates = jax.eval_shape(setup.model.term.vector_field, 0.0, member)
    assert rates.shape == member.shape == (len(setup.names),)
    assert setup.experiment.data.observe.tolist() == [len(setup.names) - 1]


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_named_experiment_fits_its_filter(name):
    setup = load(Choices(name))
    Job.of(setup.filter("etkf", None), setup.experiment, setup.members, jax.random.key(0))


def test_options_reach_the_record_the_model_and_the_filter(shell):
    shell.write("pair.csv", "X7,x2 [m],t\n1,2,1\n-999,4,0\n")
    setup = record_setup(
        model="lorenz96", time=["t"], sort=True, fill_value=["-999"], deviation=[2.0, 3.0],
        constant=[("forcing", 6.0)], initial=[("x1", (5.0, 0.5))], max_step=0.01,
        half_width=3.0, quality_control="reject", rotate=True, model_noise=[0.1],
    )  # fmt: skip
    data, filt = setup.experiment.data, setup.filter("serial", 1.3)
    assert np.array_equal(data.values, [[np.nan, 4], [1, 2]], equal_nan=True)
    assert (data.observe.tolist(), data.R.tolist()) == ([7, 2], [4, 9])
    assert setup.experiment.initial.centre[:2].tolist() == [2.3, 5]
    assert (filt.model.term.vector_field.forcing, filt.model.max_step) == (6, 0.01)
    assert (filt.localization.half_width, filt.model_noise.variance) == (3, 0.1)
    parts = filt.transform, filt.transform.transform, filt.quality_control
    assert [type(part).__name__ for part in parts] == ["Rotated", "Serial", "Reject"]


def test_the_options_for_reading_reach_the_reader(shell):
    lines = ["1,2,3,4", "пост,дата,пояс,размер"]
    lines += [
        "7,24/03/09 12:00,EST,10",
        "7,24/03/10 13:00,EDT,99",
        "7,24/03/11 13:00,EDT,25",
    ]
    Path("counts.csv").write_text("\n".join(lines), encoding="cp1251")
    result = shell(
        f"{GROWTH} --header 2 --encoding cp1251 --time 1 --columns 3 --time-zone пояс "
        "--date-format '%y/%m/%d %H:%M' --fill-value размер=99 "
        "--observe size -o out.csv"
    )
    assert result.exit_code == 0, result.stderr
    saved = files.load_results("out.csv")
    assert saved["model_time"].values.tolist() == [0, 1, 2]
    assert saved["time"].values[0] == np.datetime64("2024-03-09T17:00")
    np.testing.assert_array_equal(saved["observed"].values[:, 0], [10, np.nan, 25])
