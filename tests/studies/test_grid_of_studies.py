"""One result serves sweeps, benchmarks and comparisons, under one rule for divergence."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from jaxsrf._drivers import monte_carlo, runner
from tests.support.compilations import count_compilations
from tests.support.walks import exact_filter, walk

KEY = jax.random.key(0)
SHARED = {"members": [3, 4], "realizations": 64, "key": KEY}


def noise(filt):
    return filt.model_noise


@pytest.fixture(scope="module")
def grid():
    filters = {"noise": exact_filter(), "inflation": exact_filter(variance=0.001)}
    values = {"noise": [0.01, 0.25, 4], "inflation": [1.0, 1.05]}
    twin = walk(divergence_threshold=np.inf)
    return srf.sweep(filters, twin, values=values, where={"noise": noise}, **SHARED)


def test_each_method_has_its_own_best_at_each_size_and_an_edge_is_named(grid):
    best = grid.best_of_each()
    found = [(x.filter, x.members, x.values, x.on_edge) for x in best.cells]
    assert found == [("noise", m, (0.25,), ()) for m in (3, 4)] + [
        ("inflation", m, (1.05,), ("inflation.factor",)) for m in (3, 4)
    ]
    assert str(best).count("on the grid's edge") == 2
    with pytest.warns(UserWarning, match="edge, so try inflation.factor beyond"):
        assert grid.best(3, filter="inflation") is best.cell("inflation", members=3)


def test_the_best_are_scored_on_the_next_realizations_with_no_new_compile(grid):
    with count_compilations() as compiled:
        fresh = grid.best_of_each().rescored()
        twin = walk(divergence_threshold=np.inf)
        alone = srf.monte_carlo(exact_filter(), twin, 4, 64, KEY, first=64)
    assert compiled == []
    assert_array_equal(fresh.study("noise", members=4).rmse, alone.rmse)
    assert not np.isin(fresh.rescored(5).study("noise", members=4).rmse, alone.rmse).any()
    assert str(pickle.loads(pickle.dumps(fresh))) == str(fresh)


def test_the_dataset_has_each_cell_under_its_labels(grid):
    errors = srf.files.to_dataset(grid).rmse.sel(members=4)
    own = errors.sel(filter="noise", model_noise_variance=0.25, inflation_factor=1.05)
    assert_array_equal(own, grid.best(4, filter="noise").study.rmse)


def test_the_standard_figure_has_each_best_with_its_interval(grid):
    ax = srf.plots.scores_by_members(grid)
    (line,) = (x for x in ax.lines if x.get_label() == "noise")
    means, _, low, high = np.transpose(
        [grid.best(m, filter="noise").estimate() for m in (3, 4)]
    )
    assert_allclose(line.get_xydata(), np.column_stack([[3, 4], means]))
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1].T, [low, high])
    assert "on the grid's edge" in ax.get_legend_handles_labels()[1]
    plt.close("all")


def test_every_kind_of_grid_gives_the_mean_of_the_lone_study():
    twin, filt = walk(divergence_threshold=0.6), exact_filter()
    alone = srf.monte_carlo(filt, twin, 4, 64, KEY)
    assert 0 < alone.diverged.sum() < 62
    for result in (
        srf.sweep(filt, twin, values=[1.0], members=4, realizations=64, key=KEY),
        srf.benchmark({"a": filt}, {"b": twin}, 4, 64, KEY),
        srf.compare({"a": alone, "b": alone}),
    ):
        assert_allclose(result.cells[0].estimate().mean, alone.rmse[~alone.diverged].mean())


def test_a_poor_filter_that_knows_it_has_not_diverged():
    twin = walk(divergence_threshold=0.1, divergence_spreads=3)
    honest, sure = (
        srf.monte_carlo(exact_filter(variance=v), twin, 4, 64, KEY) for v in (0.25, 1e-6)
    )
    assert honest.rmse.min() > 0.1
    assert not honest.diverged.any()
    assert_array_equal(sure.diverged, sure.rmse > 3 * sure.spread)
    assert sure.diverged.any()


def test_settings_side_by_side_as_on_an_accelerator_give_the_same_studies(
    grid, monkeypatch
):
    for module in monte_carlo, runner:
        monkeypatch.setattr(module, "is_cpu", lambda mesh: False)
    options = {"members": 4, "realizations": 5, "key": KEY, "batch_size": 4, "where": noise}
    mixed = srf.sweep(exact_filter(), walk(), values=[0.01, 0.25, 4], **options)
    assert_allclose(mixed.rmse[0], grid.rmse[0, 1, :, 0, :5], rtol=1e-12)
