"""Inputs, maps, bounds and forecasts by the command line."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.processes import ROOT

pytestmark = pytest.mark.slow

STORE = """\
    import jaxsrf as srf

    initial = {"store": (5, 1), "heading": (350, 5)}
    constants = {"kept": (0.5, 0.2)}
    inputs = {"rain": 0.05}
    bounds = {"store": srf.Clip(0, None), "heading": srf.Angle(0, 360)}

    def model(state, t0, t1, key, args):
        return [args["kept"] * state[0] + args["rain"](t1), state[1]]
    """


@pytest.mark.long
def test_a_daily_map_with_inputs_constants_and_bounds_is_scored_by_lead(shell):
    rng, store, lines = np.random.default_rng(0), 5.0, ["day,rain,store,heading"]
    for day in range(80):
        rain = rng.exponential(4) * (rng.random() < 0.4) * (day > 0)
        store = (0.8 if day else 1) * store + rain
        lines.append(f"{day},{rain},{store * rng.normal(1, 0.02)},{rng.normal(0, 2) % 360}")
    shell.write("tank.csv", "\n".join(lines))
    shell.write("tank.py", STORE)
    common = "tank.csv --model tank.py -d 0.01,2 --relative-deviation 0.02,0 -m 30"
    common += " --constant-inflation 1.01"
    found = shell.json(
        f"hindcast {common} --leads 1,4 --burn-in 20 -o s.csv --forecasts f.nc --plot h.png"
    )
    assert found["count"] == [[60, 60]] * 2
    assert (
        np.min(found["filter"]["nse"], axis=0)[0] > 0.98 > found["open_loop"]["nse"][0][0]
    )
    assert np.max(found["filter"]["rmse"], axis=0)[1] < 2.5
    assert_allclose(srf.files.load_results("s.csv")["crps"], found["filter"]["crps"])
    assert srf.files.load_results("f.nc")["forecast"].shape == (80, 2, 2)

    found = shell.json(f"assimilate {common} --withhold heading")
    assert_allclose(found["final"]["kept"]["mean"], 0.8, atol=0.02)
    assert found["columns"]["heading"]["used"] == 0


def test_a_pulse_in_a_column_reaches_an_adaptive_solver(shell):
    rows = [f"{t},{rate}," for t, rate in ((0, 0), (10, 5), (12, 0))]
    shell.write("tank.csv", "\n".join(["hour,inflow,level", *rows, "24,0,7"]))
    shell.write(
        "tank.py",
        """\
        initial = {"level": (0, 0)}

        def vector_field(t, y, args):
            return args["inflow"](t)
        """,
    )
    found = shell.json("assimilate tank.csv --model tank.py --inputs inflow -d 1 -m 2")
    assert_allclose(found["final"]["level"]["mean"], 10, rtol=1e-5)


def test_the_leaf_river_is_forecast_a_day_ahead(shell, leaf_river_path):
    found = shell.json(
        f"hindcast {leaf_river_path} --model {ROOT / 'examples' / 'catchment.py'} "
        "--time-unit days --relative-deviation 0.032 -d 0.01 --burn-in 1891"
    )["filter"]
    assert found["nse"][0][0] >= 0.87
    assert found["crps"][0][0] * 86.4 / 1944 <= 0.32
    assert 0.85 <= found["coverage"][0][0] <= 0.95
