import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsrf as srf
from tests.support.compilations import count_compilations
from tests.support.walks import exact_filter, walk


def both(filt):
    return filt.inflation, filt.model_noise


@pytest.mark.slow
@pytest.mark.long
def test_each_point_of_a_sweep_is_its_own_study_and_the_true_values_win(key):
    options = {"where": both, "members": [3, 4], "realizations": 64, "key": key}
    grid = srf.sweep(exact_filter(), walk(), values=([1, 1.5], [0.01, 0.25, 4]), **options)
    assert grid.names == ("inflation.factor", "model_noise.variance")
    assert grid.rmse.shape == (2, 2, 3, 64)
    alone = srf.monte_carlo(exact_filter(1.5, 0.01), walk(), 4, 64, key)
    assert_allclose(grid.rmse[1, 1, 0], alone.rmse, rtol=1e-12)
    assert grid.best(members=4).values == (1, 0.25)
    assert len(grid.table().rows) == 12
    with count_compilations() as compiled:
        srf.sweep(exact_filter(), walk(), values=([1.1, 1.2, 1.3], [1, 2, 3]), **options)
    assert compiled == []


def test_a_point_that_diverges_cannot_win(key):
    twin = walk(divergence_threshold=0.55)
    grid = srf.sweep(
        exact_filter(),
        twin,
        where=both,
        values=([1], [0.25, 1]),
        members=4,
        realizations=64,
        key=key,
    )
    with pytest.raises(ValueError, match="of the realizations diverged"):
        grid.best()
    assert "the share that diverged, which the means leave out" in str(grid)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": [1, -1]}, "must be positive"),
        ({"values": []}, "sequence of numbers"),
        ({"values": [1, 2, 3], "where": both}, "tuple of 2 sequences"),
        ({"values": [1], "where": lambda f: f.localization}, "picks no adjustable number"),
    ],
)
def test_a_bad_grid_is_refused(options, message, key):
    with pytest.raises(ValueError, match=message):
        srf.sweep(exact_filter(), walk(), members=4, realizations=2, key=key, **options)


def test_a_comparison_is_the_paired_t_interval_over_pairs_that_both_track(key):
    twin = walk(divergence_threshold=0.7)
    right, wrong = (
        srf.monte_carlo(exact_filter(variance=v), twin, 4, 64, key) for v in (0.25, 1.5)
    )
    comparison = srf.compare({"right": right, "wrong": wrong})
    paired = ~(right.diverged | wrong.diverged)
    result, pairs = comparison.differences["wrong"]
    assert 2 < pairs == paired.sum() < 64
    expected = stats.ttest_rel(wrong.rmse[paired], right.rmse[paired]).confidence_interval()
    assert_allclose((result.low, result.high), expected)
    assert f"({100 * wrong.diverged.mean():.3g}%)" in str(comparison)

    needed = comparison.realizations_for(0.003)["wrong"]
    larger = {
        v: srf.monte_carlo(exact_filter(variance=float(v)), twin, 4, needed, key)
        for v in ("0.25", "1.5")
    }
    result = srf.compare(larger).differences["1.5"].estimate
    assert_allclose((result.high - result.low) / 2, 0.003, rtol=0.25)
    assert_array_equal(larger["1.5"].rmse[:64], wrong.rmse)


def test_studies_of_different_realizations_are_not_paired(key):
    studies = {
        str(i): srf.monte_carlo(exact_filter(), walk(), 4, 64, jax.random.key(i))
        for i in (0, 1)
    }
    assert not np.array_equal(studies["0"].rmse, studies["1"].rmse)
    with pytest.raises(ValueError, match="cannot be paired"):
        srf.compare(studies)
