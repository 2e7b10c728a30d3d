import itertools
import sys

import numpy as np
import pytest
from scipy import stats

import jaxsrf as srf
from jaxsrf import plots
from jaxsrf._drivers.tuning.result import History, Tuned
from tests.support.figures import drawn_text, line


@pytest.fixture
def make_sweep(make_study):
    def make(members, axes, study_at):
        cells = (
            srf.Cell(
                None, None, m, make_study(*study_at(m, *values)), tuple(axes), tuple(values)
            )
            for m, *values in itertools.product(members, *axes.values())
        )
        return srf.Studies(tuple(cells))

    return make


def test_a_study_is_drawn_as_the_median_of_its_sound_realizations(make_study):
    rmse = np.array([[1.0, 2], [3, 4], [8, 9], [99, 99]])
    study = make_study(rmse[:, 0], [0, 0, 0, 1], series={"rmse": rmse, "spread": rmse / 2})
    ax = plots.error_and_spread(study)
    assert line(ax, "error").get_ydata().tolist() == [3, 4]
    assert line(ax, "spread").get_ydata().tolist() == [1.5, 2]
    with pytest.raises(ValueError, match="series=True"):
        plots.error_and_spread(make_study([1.0]))


def test_a_rank_histogram_shows_shares_against_a_flat_line(make_study):
    ranks = np.array([[0.5, 0, 0, 0.5], [0.3, 0.2, 0.2, 0.3], [0, 1, 0, 0]])
    study = make_study([1, 1, 9], [0, 0, 1], {"rank": ranks, "crps": np.ones(3)})
    for source in study, [4, 1, 1, 4]:
        ax = plots.rank_histogram(source)
        assert np.allclose([bar.get_height() for bar in ax.patches], [0.4, 0.1, 0.1, 0.4])
        assert line(ax, "calibrated").get_ydata()[0] == 0.25


def test_a_rank_histogram_never_guesses_between_statistics(make_study):
    both = make_study([1], None, {"truth": np.ones((1, 4)), "mean": np.eye(1, 4)})
    assert plots.rank_histogram(both, "mean").patches[0].get_height() == 1
    for ranks, message in (
        (both, "one of"),
        (make_study([1]), "truth_rank"),
        ([1, -1], "count"),
    ):
        with pytest.raises(ValueError, match=message):
            plots.rank_histogram(ranks)


def test_a_sweep_hatches_diverged_cells_and_boxes_the_best_sound_one(make_sweep):
    def study_at(members, factor):
        lost = {(5, 1.0): [1, 1], (9, 1.0): [0, 1]}.get((members, factor), [0, 0])
        return np.where(lost, 50, factor + 1 / members), lost

    grid = make_sweep((5, 9), {"inflation.factor": [1.0, 1.1, 1.2]}, study_at)
    ax = plots.sweep(grid)
    expected = [[np.nan, 1.3, 1.4], np.array([1.0, 1.1, 1.2]) + 1 / 9]
    assert np.allclose(ax.images[0].get_array().filled(np.nan), expected, equal_nan=True)
    hatched = [p.get_center().tolist() for p in ax.patches if p.get_hatch()]
    assert hatched == [[0, 0], [0, 1]]
    (best,) = (p for p in ax.patches if p.get_label() == "best")
    assert np.allclose(best.get_center(), [1, 1])
    assert (grid.best().members, grid.best().values) == (9, (1.1,))
    assert {"100%", "50%", "members", "inflation.factor", "rmse"} <= set(drawn_text(ax))


def test_a_sweep_of_two_leaves_needs_one_ensemble_size(make_sweep):
    grid = make_sweep((5, 9), {"a": [1, 2], "b": [3, 4, 5]}, lambda m, a, b: ([m * a * b],))
    ax = plots.sweep(grid, "spread", members=9)
    assert np.array_equal(ax.images[0].get_array(), 18 * np.outer([1, 2], [3, 4, 5]))
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("a", "b")
    with pytest.raises(ValueError, match="Pass members="):
        plots.sweep(grid)
    with pytest.raises(ValueError, match=r"members is 7, but the sweep has \[5, 9\]"):
        plots.sweep(grid, members=7)


def test_a_sweep_that_diverged_everywhere_is_still_drawn(make_sweep):
    ax = plots.sweep(make_sweep((5,), {"a": [1, 2]}, lambda m, a: ([np.nan], [1])))
    assert drawn_text(ax).count("100%") == 2


def test_a_comparison_shows_each_sound_pair_and_a_t_interval(make_study):
    studies = {
        "$base$": make_study([1, 2, 3, 4]),
        "$other$": make_study([2, 4, 7, 99], [0, 0, 0, 1]),
        "lost": make_study([9] * 4, [1] * 4),
    }
    ax = plots.comparison(srf.compare(studies))
    assert line(ax, "one realization").get_xdata().tolist() == [1, 2, 4]
    ends = ax.containers[0].lines[2][0].get_segments()[0][:, 0]
    assert np.allclose(ends, stats.ttest_1samp([1, 2, 4], 0).confidence_interval())
    text = set(drawn_text(ax))
    assert {"$other$", "3 of 4 pairs", "0 of 4 pairs", "rmse less that of $base$"} <= text


def test_a_tuning_history_draws_each_entry_and_marks_skipped_steps():
    values = {"inflation.factor": np.array([1.1, 1.1, 1.0]), "R_scale": np.eye(3, 2)}
    history = History(np.array([5, np.nan, 4]), values, np.array([False, True, False]))
    result = {"inflation.factor": np.array(1.02)}
    tuned = Tuned(None, True, {}, result, None, None, history, 0, (), None)
    ax = plots.tuning_history(tuned)
    assert ax.get_ylabel() == "inflation.factor"
    assert ax.lines[0].get_ydata().tolist() == [1.1, 1.1, 1.0]
    assert line(ax, "result").get_ydata()[0] == 1.02
    assert line(ax, "skipped").get_xdata().tolist() == [1]
    ax = plots.tuning_history(tuned, "R_scale")
    assert line(ax, "entry [1]").get_ydata().tolist() == [0, 1, 0]
    assert plots.tuning_history(tuned, "loss").lines[0].get_ydata()[-1] == 4
    with pytest.raises(ValueError, match="must be one of"):
        plots.tuning_history(tuned, "inflation")


@pytest.mark.parametrize("draw", [plots.sweep, plots.comparison, plots.tuning_history])
def test_the_wrong_kind_of_result_is_refused(draw, make_study):
    with pytest.raises(TypeError, match="but is a Study"):
        draw(make_study([1.0]))


def test_without_matplotlib_a_plot_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ModuleNotFoundError, match=r"pip install .*\[plots\]"):
        plots.rank_histogram([1, 2])
