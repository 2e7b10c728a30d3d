"""Quick versions of the benchmarks on real and turbulent fields."""

import numpy as np
import pytest

import jaxsrf as srf
from benchmarks import flow, sea_surface

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_localization_rebuilds_sea_temperatures_far_better_and_keeps_land_masked():
    rebuilt = sea_surface.rebuild()
    assert rebuilt.error("localized") < 0.7 * rebuilt.error("global")
    assert rebuilt.error("global") < rebuilt.error("no observations")
    land = np.isnan(rebuilt.truth)
    assert land.any()
    np.testing.assert_array_equal(np.isnan(rebuilt.means["localized"]), land)


@pytest.mark.long
def test_twenty_localized_members_find_and_track_a_turbulent_flow(key):
    experiment = srf.experiments.barotropic_flow(30, size=48, spacing=3, dtype=np.float32)
    truth, means = flow.track(experiment, 4.5, key, ("localized", "free"))
    localized, free = (flow.errors(truth, mean)[10:].mean() for mean in means.values())
    assert localized < free / 3
