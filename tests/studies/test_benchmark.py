"""A benchmark is its cells' own studies, and survives a kill."""

import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsrf as srf
from jaxsrf._drivers.monte_carlo import Job
from tests.support.compilations import count_compilations
from tests.support.linear import stay


def initial(key):
    return jax.random.normal(key, (2,))


def twin(R):
    return srf.Twin(stay, initial, np.arange(8.0), R, divergence_threshold=0.8)


KEY, ETKF = jax.random.key(0), srf.EnsembleFilter(stay, inflation=1.02)
EXPERIMENTS = {"sharp": twin(0.1), "50% $blurred$": twin(1.0)}
FILTERS = {
    "ETKF": lambda twin: srf.EnsembleFilter(twin.model, inflation=1.02),
    "small": (ETKF, [3]),
    "climatology": srf.Climatology(0.0, 1.0),
}


def run(filters=FILTERS, members=(3, 5), **options):
    return srf.benchmark(filters, EXPERIMENTS, members, realizations=8, key=KEY, **options)


@pytest.fixture(scope="module")
def table():
    return run()


def test_each_cell_is_the_study_that_it_names(table):
    alone = srf.monte_carlo(ETKF, EXPERIMENTS["sharp"], 5, 8, KEY)
    assert_array_equal(table.study("ETKF", "sharp", 5).rmse, alone.rmse)
    assert [cell.members for cell in table.cells[::2]] == [3, 5, 3, None]
    assert table.study("climatology", "sharp", 5) is table.study("climatology", "sharp")
    srf.compare({"ours": table.study("small", "sharp"), "alone": alone})  # so it is paired
    with pytest.raises(ValueError, match=r"ran with {'members': \[3, 5\]}"):
        table.study("ETKF", "sharp")


def test_errors_past_the_threshold_are_left_out_as_in_a_study_and_their_share_is_shown(
    table,
):
    cell = table.cell("climatology", "sharp")
    errors, lost = cell.study.rmse[~cell.study.diverged], cell.study.diverged.mean()
    half = stats.t(len(errors) - 1).ppf(0.975) * stats.sem(errors)
    assert 0 < lost < 1
    assert cell.estimate() == cell.study.estimate()
    assert f"{errors.mean():.2f} ± {half:.2f} ({100 * lost:g}%)" in str(table)
    assert r"50\% \$blurred\$ \\" in table.latex()


def test_new_numbers_compile_nothing(table):
    with count_compilations() as compiled:
        srf.benchmark({"more": srf.EnsembleFilter(stay)}, {"new": twin(3.0)}, 5, 8, KEY)
    assert not compiled


def test_the_dataset_is_labelled_and_is_saved(table, tmp_path):
    srf.files.save_results(tmp_path / "table.nc", table)
    errors = srf.files.load_results(tmp_path / "table.nc").rmse.sel(experiment="sharp")
    for name in "ETKF", "climatology":
        assert_array_equal(errors.loc[name, 5], table.study(name, "sharp", 5).rmse)
    assert errors.loc["small", 5].isnull().all()
    with pytest.raises(ValueError, match=r"needs \.nc"):
        srf.files.save_results(tmp_path / "table.csv", table)


def test_the_figure_has_each_mean_in_its_row(table):
    sharp, blurred = srf.plots.benchmark(table)
    dots = [line.get_xydata()[0] for line in sharp.lines if line.get_marker() == "o"]
    means = [cell.study.rmse[~cell.study.diverged].mean() for cell in table.cells[::2]]
    assert_allclose(dots, np.column_stack([means, range(4)]))
    assert [x.get_text() for x in sharp.get_yticklabels()][2:] == [
        "small (3)",
        "climatology",
    ]
    assert blurred.get_title("left") == r"50% \$blurred\$"
    plt.close("all")


@pytest.mark.slow
def test_a_killed_one_runs_only_what_is_left(table, tmp_path, monkeypatch):
    def kill(done, total):
        if done == 3:
            raise KeyboardInterrupt

    def counted(*arguments, **options):
        ran.append(arguments)
        return batches(*arguments, **options)

    path, ran, batches = tmp_path / "table.zip", [], Job.batches
    with pytest.raises(KeyboardInterrupt):
        run({"ETKF": ETKF}, checkpoint=path, progress=kill)
    monkeypatch.setattr(Job, "batches", counted)
    assert str(run(checkpoint=path, batch_size=4)) == str(table)
    assert len(ran) == 5
    with pytest.raises(
        ValueError, match="the filter, in the cell 'ETKF' on 'sharp' with 3 members"
    ):
        run({"ETKF": srf.EnsembleFilter(stay)}, checkpoint=path)
    with pytest.raises(ValueError, match="realizations or tune"):
        run(checkpoint=path, tune=True)


@pytest.mark.slow
def test_a_tuned_cell_is_the_study_of_the_tuned_filter():
    filt, experiment = srf.OptimalInterpolation(0.0, 1.0, scale=20.0), twin(1.0)
    table = srf.benchmark({"OI": filt}, {"a": experiment}, 2, 8, KEY, {"steps": 16})
    scale = table.cell("OI", "a").tuned["scale"]
    alone = srf.monte_carlo(dataclasses.replace(filt, scale=scale), experiment, 2, 8, KEY)
    assert table.cell("OI", "a").improved
    assert 0.4 < scale < 2.5  # the truth's variance is 1
    assert_allclose(table.study("OI", "a").rmse, alone.rmse)
    assert srf.files.to_dataset(table).tuned_scale.item() == scale


def test_a_mistake_in_the_last_cell_is_named_before_any_runs():
    ran = []
    with pytest.raises(ValueError, match="'wrong' on 'sharp'"):
        run(
            FILTERS | {"wrong": srf.EnsembleFilter(None)}, progress=lambda *x: ran.append(x)
        )
    with pytest.raises(AttributeError, match="'climatology' on 'sharp'"):
        run(tune={"where": lambda f: f.inflation}, progress=lambda *x: ran.append(x))
    assert not ran
    with pytest.raises(TypeError, match="filters must be a dictionary"):
        run([ETKF])


def test_a_sweep_varies_the_experiment_too_and_converts_to_a_dataset():
    shared = {"members": 5, "realizations": 8, "key": KEY, "in_experiment": lambda t: t.R}
    both = srf.sweep(ETKF, twin(1.0), values=([1.0, 1.02], [0.1, 2, 3]), **shared)
    one = srf.sweep(ETKF, twin(1.0), values=[2, 3], where=None, **shared)
    errors = srf.files.to_dataset(both).rmse.sel(members=5, inflation_factor=1.02)
    alone = srf.monte_carlo(ETKF, twin(2.0), 5, 8, KEY)
    assert_allclose(errors.sel(experiment_R=2), alone.rmse)
    assert_allclose(one.rmse[0, 0], alone.rmse)
    with pytest.raises(ValueError, match="easiest setting"):
        both.best()
    with pytest.raises(ValueError, match="variance must be positive"):
        srf.sweep(ETKF, twin(1.0), values=[1, -1], where=None, **shared)
