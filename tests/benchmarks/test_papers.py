"""The quick mode of `python -m benchmarks.papers` runs, and finds what the papers do."""

import jax
import numpy as np
import pytest

import jaxsrf as srf
from benchmarks.papers import (
    PARTS,
    SEED,
    advection,
    lorenz96_ranks,
    question_bias,
    spring,
    spring_coverage,
    standard_scores,
)
from benchmarks.papers.__main__ import main, run_part
from benchmarks.papers.report import labels_in, mean_of, ratio_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("papers")


@pytest.fixture(scope="module")
def quick(folder):
    """Runs a part once, and gives its numbers."""

    def numbers_of(name):
        if not (folder / f"{name}.npz").exists():
            assert main(["--quick", "--output", str(folder), name]) == 0
        with np.load(folder / f"{name}.npz") as numbers:
            return dict(numbers)

    return numbers_of


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.long
def test_a_part_redraws_the_same_tables_from_its_saved_numbers(name, quick, folder, capsys):
    quick(name)
    first = (folder / f"{name}.md").read_text(encoding="utf-8")
    main(["--quick", "--saved", "--output", str(folder), name])
    assert "| ---" in first
    assert "n/a" not in first
    assert first in capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    [
        *("spring_motion", "spring_coverage", "spring_members", "advection"),
        *("standard_scores", "question_bias"),
    ],
)
def test_the_quick_mode_already_meets_the_targets_of(name, quick, folder):
    quick(name)
    verdicts = run_part(name, folder, quick=True, saved=True).verdicts
    assert verdicts
    assert [statement for statement, met in verdicts.items() if not met] == []


@pytest.mark.parametrize(
    ("part", "score", "factor"),
    [
        (spring_coverage, "one-sided ETKF/perfect/10/coverage", 1.5),
        (advection, "symmetric/10/error", 1.2),
        (standard_scores, "Lorenz-63/ETKF/3/error", 1.3),
        (question_bias, "10/1/4/squares", np.array([[1.0], [1.3], [1.0]])),
    ],
)
def test_a_wrong_result_fails_the_command(part, score, factor, quick, tmp_path, capsys):
    name = part.__name__.rpartition(".")[2]
    numbers = quick(name)
    np.savez(tmp_path / f"{name}.npz", **(numbers | {score: factor * numbers[score]}))
    assert main(["--saved", "--output", str(tmp_path), name]) == 1
    assert "MISSED" in capsys.readouterr().out


def test_no_filter_beats_the_best_fit_in_any_realization(quick):
    numbers = quick("advection")
    assert np.all(numbers["best fit/10/error"] <= numbers["symmetric/10/error"])


def test_advection_on_every_fifth_cell_has_the_errors_of_the_whole_field(quick):
    twin = srf.experiments.linear_advection()
    whole = srf.monte_carlo(
        srf.EnsembleFilter(twin.model), twin, 10, 2, jax.random.key(SEED)
    )
    np.testing.assert_allclose(
        quick("advection")["symmetric/10/error"][:2], whole.rmse, 1e-9
    )


def test_the_best_inflation_on_lorenz96_is_small_and_scores_as_published(quick):
    numbers = quick("lorenz96_grid")
    assert numbers["symmetric/20/inflation"] <= 1.04
    assert np.median(numbers["symmetric/20/best"]) == pytest.approx(0.2, abs=0.04)


def test_rotation_keeps_the_mean_in_the_middle_of_91_members(quick):
    numbers, label = quick("lorenz96_ranks"), "mean-preserving rotation/91/1.02"
    assert lorenz96_ranks.percent_off_centre(numbers[f"{label}/mean"]).value < 12
    assert lorenz96_ranks.ends_over_middle(numbers[f"{label}/truth"]).value < 1


def test_the_extended_filter_agrees_with_the_etkf_when_errors_are_small(quick):
    numbers = quick("question_kalman")
    kalman, sound, biased = (
        spring.Scores(numbers, label).error(0).value
        for label in labels_in(numbers, "coverage")
    )
    assert kalman == pytest.approx(sound, rel=0.1)
    assert biased > 1.2 * sound


def test_initialising_every_cycle_suppresses_the_bounce(quick):
    numbers = quick("question_initialisation")
    none, linear, nonlinear = (
        numbers[f"EAKF/{scheme}/bounce of members"].mean()
        for scheme in ("none", "linear, every cycle", "nonlinear, every cycle")
    )
    assert nonlinear < linear < none / 5


def test_long_steps_damp_the_bounce(quick):
    numbers = quick("question_solver")
    short, long = (
        numbers[f"EAKF, imperfect/RK4, step {step}/bounce of members"].mean()
        for step in (0.01, 0.05)
    )
    assert long < short / 5


def test_the_error_of_a_ratio_matches_its_scatter_over_repeated_samples():
    rng = np.random.default_rng(0)
    below = rng.gamma(2, size=(500, 200))
    values, errors = np.transpose(
        [*map(ratio_of, below * rng.gamma(3, size=(500, 200)), below)]
    )
    assert errors.mean() == pytest.approx(values.std(), rel=0.1)


def test_a_mean_prints_with_its_standard_error():
    assert f"{mean_of([1.0, 3.0]):.1f}" == "2.0 ± 1.0"
    assert f"{mean_of([])}" == "n/a"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["table"], "there is no part 'table'"),
        (["--saved", "advection"], "has no advection"),
    ],
)
def test_a_bad_request_is_explained(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([*arguments, "--output", str(tmp_path)])
    assert message in capsys.readouterr().err
