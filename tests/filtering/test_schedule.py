import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from tests.support.linear import Spiral, deviations, exact, linear_problem

ENSEMBLE, DATA = linear_problem()
FILTER = srf.EnsembleFilter(Spiral())
# Windows of 3, 0, 5 and 4 rows. Only the third ends on a row.
ENDS = DATA.times[[2, 2, 7, 11]] + [0.01, 0.02, 0, 0.5]
LAST_ROWS = 2, 2, 7, 11


@pytest.mark.slow
def test_rows_between_analyses_count_at_their_own_times():
    run = srf.run_filter(FILTER, ENSEMBLE, DATA, analysis_times=ENDS)
    reference = exact(ENSEMBLE, DATA)
    assert_array_equal(run.times, ENDS)
    assert_allclose(run.log_likelihood, reference.llf_obs.sum())
    for index, row in enumerate(LAST_ROWS):
        M = Spiral().matrix(ENDS[index] - DATA.times[row])
        P = M @ reference.filtered_state_cov[..., row] @ M.T
        assert_allclose(run.mean[index], M @ reference.filtered_state[:, row], atol=1e-10)
        assert_allclose(run.spread[index], np.sqrt(np.diag(P)), atol=1e-10)


def test_the_smoother_takes_analysis_times():
    run = srf.run_smoother(FILTER, ENSEMBLE, DATA, analysis_times=ENDS)
    reference = exact(ENSEMBLE, DATA)
    assert_allclose(run.mean[2], reference.smoothed_state[:, 7], atol=1e-8)
    assert_allclose(run.spread[2], deviations(reference.smoothed_state_cov)[7], atol=1e-8)


def test_rounding_in_the_times_does_not_step_a_map_again():
    times, ends = np.arange(1, 10) / 10, 3 * 0.1 * np.arange(1, 4)
    assert ends[0] > times[2]
    data = srf.Observations(times, np.full((9, 1), np.nan), 1.0, [0])
    filt = srf.EnsembleFilter(lambda x, *_: x + 1, R_scale=[2.0])
    run = srf.run_filter(filt, ENSEMBLE, data, 0.0, analysis_times=ends)
    assert_allclose(run.mean - ENSEMBLE.mean(axis=0), [[3] * 3, [6] * 3, [9] * 3])


@pytest.mark.parametrize(
    ("parts", "ends", "message"),
    [
        ({}, ENDS[:3], "Row 8 of the record .* would never be assimilated"),
        ({}, ENDS[::-1], "analysis_times must increase"),
        ({"iterate": srf.MLEF()}, ENDS, "calls observe itself"),
        ({"model_noise": srf.SquareRootNoise(1.0)}, ENDS, "needs SampledNoise"),
    ],
)
def test_what_windows_cannot_do_is_refused(parts, ends, message):
    with pytest.raises(ValueError, match=message):
        srf.run_filter(
            srf.EnsembleFilter(Spiral(), **parts), ENSEMBLE, DATA, analysis_times=ends
        )
