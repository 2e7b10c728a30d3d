"""Without the optional packages, text still reads and the rest says what to install."""

import sys

import pytest

from jaxsrf.files import read_observations, to_dataset


def test_a_missing_package_gives_the_install_command(tmp_path, monkeypatch):
    for package in "xarray", "netCDF4", "cftime", "python_calamine":
        monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / "a.csv").write_text("date,x\n2024-01-31,1\n2024-02-02,2\n")
    assert read_observations(tmp_path / "a.csv", 1.0, time_unit="days").times[1] == 2

    (tmp_path / "a.nc").write_bytes(b"CDF\x01")
    command = r'xarray.*pip install "\.\[files\]"'
    with pytest.raises(ModuleNotFoundError, match=command):
        read_observations(tmp_path / "a.nc", 1.0)
    with pytest.raises(ModuleNotFoundError, match=command):
        to_dataset(None)
