from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxsrf as srf


@pytest.mark.slow
def test_a_model_file_is_fitted_as_least_squares_fits_its_solution(shell):
    line = "calibrate counts.csv --model growth.py -d 2 --time-unit days --observe size"
    found = shell.json(f"{line} --scheme ies -o fit.csv --plot fit.png")["parameters"]
    days, sizes = [0, 1, 3, 5, 6, 9], [10.4, 15.1, 39.5, 76.3, 104.1, 164.0]
    best, covariance = curve_fit(
        lambda t, size, rate: 200 / (1 + (200 / size - 1) * np.exp(-rate * t)),
        days, sizes, [10, 0.5], np.full(6, 2.0), absolute_sigma=True,
    )  # fmt: skip
    for own, mean, spread in zip(
        found.values(), best, np.diag(covariance) ** 0.5, strict=True
    ):
        assert own["mean"] == pytest.approx(mean, abs=spread / 2)
        assert own["spread"] == pytest.approx(spread, rel=0.1)
    saved = srf.files.load_results("fit.csv")
    assert saved.posterior.sel(variable="rate").mean() == pytest.approx(
        found["rate"]["mean"]
    )
    assert saved.observation[1] == "Size (mg) at 1.0"
    assert Path("fit.png").stat().st_size
