import numpy as np
from numpy.testing import assert_allclose

from jaxsrf import diagnostics

rng = np.random.default_rng(0)
E, truth = rng.normal(size=(5, 7)), rng.normal(size=7)


def score(statistic, ensemble=E, truth=truth):
    return statistic(diagnostics.Cycle.of(ensemble, truth))


def test_error_spread_bias_and_coverage_match_their_definitions():
    miss = E.mean(axis=0) - truth
    assert_allclose(score(diagnostics.error), np.sqrt(np.mean(miss**2)))
    assert_allclose(score(diagnostics.spread), np.sqrt(E.var(axis=0, ddof=1).mean()))
    assert_allclose(score(diagnostics.bias), miss)
    assert_allclose(score(diagnostics.coverage), abs(miss) <= E.std(axis=0, ddof=1))


def test_crps_is_the_integral_of_the_squared_gap_between_distributions():
    x = np.linspace(-5, 5, 100_001)[:, None]
    gap = (E[:, None] <= x).mean(axis=0) - (truth <= x)
    assert_allclose(
        score(diagnostics.crps), np.trapezoid(gap**2, x, axis=0).mean(), atol=1e-4
    )


def test_ranks_count_the_members_below():
    members = np.array([[0.0, 0, 0], [1, 1, 1], [2, 8, 8]])
    assert_allclose(
        score(diagnostics.truth_rank, members, np.array([-1, 0.5, 9])),
        [1 / 3, 1 / 3, 0, 1 / 3],
    )
    assert_allclose(score(diagnostics.mean_rank, members), [0, 1 / 3, 2 / 3, 0])


def test_singular_values_square_to_the_covariances_eigenvalues():
    expected = np.linalg.eigvalsh(np.cov(E.T))[::-1][:5]
    assert_allclose(score(diagnostics.singular_values) ** 2, expected, atol=1e-13)


def test_masked_variables_are_left_out():
    masked = np.column_stack([E, np.full(5, np.nan)]), np.append(truth, np.nan)
    for statistic in (
        diagnostics.error,
        diagnostics.spread,
        diagnostics.crps,
        diagnostics.truth_rank,
    ):
        assert_allclose(score(statistic, *masked), score(statistic))
