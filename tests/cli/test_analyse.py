from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsrf as srf
from benchmarks.gridded import write_sst_case
from tests.support.ocean import as_files, from_files, ocean, stations


def test_it_gives_pdafs_local_analysis(shell, pdaf):
    prior = pdaf["prior"].reshape(8, 36, 18)
    coords = {"x": np.arange(1.0, 37), "y": np.arange(1.0, 19)}
    as_files(xr.Dataset({"state": (("member", "x", "y"), prior)}, coords), Path("in"))
    x, y = pdaf["coords"][pdaf["observed"]].T
    table = {"variable": "state", "x": x, "y": y, "value": pdaf["obs"], "deviation": 0.5}
    pd.DataFrame(table).to_csv("obs.csv", index=False)
    names = " ".join(f"in/m{i}.nc" for i in range(8))
    line = f"analyse {names} --observations obs.csv -o out --prior-inflation {0.8**-0.5}"
    for name, options in {"etkf": "", "lestkf": "--half-width 2.501 --taper step"}.items():
        assert shell.json(f"{line} {options}")["fates"] == {"assimilated": len(x)}
        found = from_files(sorted(Path("out").glob("*.nc"))).state.values
        np.testing.assert_allclose(found.reshape(8, -1), pdaf[name], atol=1e-12)


@pytest.mark.slow
def test_on_sea_surface_temperatures_the_local_analysis_beats_the_global_by_30_percent(
    shell,
):
    members = " ".join(map(str, write_sst_case(Path(), months=[40])))
    line = f"analyse {members} --observations stations-40.csv -o out"
    whole, local = (shell.json(line + x)["fit"][1] for x in ("", " --half-width 1000"))
    assert (local["fate"], local["count"]) == ("withheld", 500)
    assert local["analysis_rmse"] < 0.7 * whole["analysis_rmse"]


@pytest.mark.slow
def test_its_options_are_the_parts_of_the_function(shell):
    paths = as_files(ocean()[["ssh", "u"]], Path("in"))
    (table := stations().query("variable != 'temp'")).to_csv("t.csv", index=False)
    line = f"analyse {' '.join(map(str, paths))} --observations t.csv -o out -f denkf"
    result = shell(f"{line} --rtpp 0.3 -i 1.1 --quality-control k-factor --clip u=,0.5")
    expected = srf.analyse_fields(
        from_files(paths),
        table,
        transform=srf.DEnKF(),
        inflation=(srf.RelaxToPriorPerturbations(0.3), 1.1),
        quality_control=srf.KFactor(),
        bounds={"u": srf.Clip(None, 0.5)},
    )
    assert result.stdout == f"{expected}\n"
    xr.testing.assert_allclose(
        from_files(sorted(Path("out").glob("*.nc"))), expected.ensemble
    )
    refused = shell(f"{line} --adaptive-inflation")
    assert (refused.exit_code, "needs --state" in refused.stderr) == (2, True)
