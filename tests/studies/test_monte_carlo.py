import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsrf as srf
from jaxsrf import diagnostics
from tests.support.compilations import count_compilations
from tests.support.processes import run_script
from tests.support.walks import draw, exact_filter, walk


@pytest.mark.slow
def test_lorenz96_reaches_the_published_error(key):
    twin = srf.experiments.lorenz96(cycles=2000)
    filt = srf.EnsembleFilter(twin.model, srf.ETKF(), inflation=1.02)
    study = srf.monte_carlo(filt, twin, members=24, realizations=64, key=key)
    assert 0.175 < np.median(study.rmse) < 0.195


@pytest.mark.slow
def test_a_chaotic_study_is_the_same_for_any_batch_size_and_device_count():
    run_script(
        """
        twin = srf.experiments.lorenz96(cycles=1000)
        filt = srf.EnsembleFilter(twin.model, inflation=1.02)
        key = jax.random.key(0)
        first, *rest = [
            srf.monte_carlo(filt, twin, 24, 7, key, batch_size=size, devices=devices)
            for size, devices in [(7, jax.devices()[:1]), (1, jax.devices()[:1]), (3, None)]
        ]
        assert all(np.array_equal(first.rmse, study.rmse) for study in rest)
        assert len(set(first.rmse)) == 7
        """,
        devices=2,
        optimized=True,
    )


@pytest.mark.slow
def test_an_exact_filter_has_the_statistics_that_theory_gives(key):
    statistics = {
        "chi_square": diagnostics.chi_square,
        "coverage": diagnostics.coverage,
        "square": lambda cycle: (cycle.posterior.mean(axis=0) - cycle.truth) ** 2,
    }
    study = srf.monte_carlo(exact_filter(), walk(), 4, 512, key, statistics=statistics)
    steady = (np.sqrt(0.25**2 + 4 * 0.25) - 0.25) / 2
    assert_allclose(study.spread, np.sqrt(steady), rtol=1e-4)
    for name, expected in {"chi_square": 1, "coverage": 0.6827, "square": steady}.items():
        result = study.estimate(name)
        assert np.all(abs(result.mean - expected) < 4 * result.standard_error)
        assert np.all(result.standard_error < 0.01)


@pytest.mark.slow
def test_a_realization_is_a_run_on_its_simulation_and_a_longer_one_extends_it(key):
    filt = srf.EnsembleFilter(walk().model, srf.Stochastic())
    study = srf.monte_carlo(filt, walk(), 4, 2, key, series=True, first=3)
    truth, data, ensemble, filter_key = walk(70).simulate(key, 6, realization=4)
    run = srf.run_filter(filt, ensemble[:4], data, t0=0, key=filter_key)
    errors = np.sqrt(np.mean((run.mean - truth) ** 2, axis=1))
    assert_allclose(study.series["rmse"][1], errors[:60], atol=1e-12)
    assert_allclose(study.rmse[1], errors[10:60].mean())


@pytest.mark.slow
def test_a_record_is_scored_by_its_likelihood(key):
    _, data, ensemble, _ = walk().simulate(key, 4)
    study = srf.monte_carlo(exact_filter(), srf.Record(data, ensemble), 4, 2, key)
    assert study.rmse is None
    expected = srf.run_filter(exact_filter(), ensemble, data).log_likelihood / 60
    assert_allclose(study.statistics["log_likelihood"], expected)
    with pytest.raises(ValueError, match="needs the truth, but a Record has none"):
        srf.monte_carlo(
            exact_filter(),
            srf.Record(data, draw),
            4,
            2,
            key,
            statistics={"c": diagnostics.crps},
        )
    with pytest.raises(
        ValueError, match="members is 5, but the record's initial ensemble has 4"
    ):
        srf.monte_carlo(exact_filter(), srf.Record(data, ensemble), 5, 2, key)


@pytest.mark.slow
def test_failures_are_counted_shown_and_kept_out_of_the_means(key):
    def fragile(state, t0, t1, key):
        return jnp.where((t1 == 20) & (state[0] > 1), jnp.inf, state)

    filt = srf.EnsembleFilter(fragile, model_noise=0.25)
    study = srf.monte_carlo(filt, walk(), 4, 16, key)
    lost = study.diverged.sum()
    assert 0 < lost < 16
    assert_array_equal(study.status.cycle, np.where(study.diverged, 19, -1))
    assert_allclose(study.estimate().mean, study.rmse[~study.diverged].mean())
    assert f"Diverged: {lost} of 16" in str(study)
    assert "at cycle 19: the forecast was not finite" in str(study)


@pytest.mark.slow
def test_new_numbers_compile_nothing(key):
    first = srf.monte_carlo(exact_filter(), walk(divergence_threshold=9.0), 4, 8, key)
    filt = eqx.tree_at(lambda f: f.inflation.factor, exact_filter(variance=0.1), 2)
    twin, other = walk(burn_in=20, divergence_threshold=0.1), jax.random.key(1)
    with count_compilations() as compiled:
        second = srf.monte_carlo(filt, twin, 4, 7, other)
    assert compiled == []
    assert second.diverged.all()
    assert not first.diverged.any()


@pytest.mark.slow
@pytest.mark.long
def test_memory_does_not_grow_with_the_cycles(key):
    def scratch(cycles):
        study = jax.jit(
            lambda key: srf.monte_carlo(exact_filter(), walk(cycles), 4, 64, key).rmse
        )
        return study.lower(key).compile().memory_analysis().temp_size_in_bytes

    # Only the times and the row numbers are longer.
    assert scratch(10_000) - scratch(400) < 3 * 8 * 10_000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"members": 1}, "members must be at least 2"),
        ({"realizations": 2.5}, "realizations must be a whole number"),
        ({"key": 0}, "key must be one JAX random key"),
        ({"experiment": srf.experiments.lorenz96}, "must be a Twin or a Record"),
        ({"filt": srf.ETKF()}, "must be an AbstractFilter"),
        ({"statistics": {"rmse": diagnostics.error}}, "every study has"),
        ({"experiment": walk(observe=[2])}, "out of range"),
        ({"experiment": walk(t0=5)}, "comes before"),
    ],
)
def test_bad_arguments_are_named(changes, message, key):
    arguments = {
        "filt": exact_filter(),
        "experiment": walk(),
        "members": 4,
        "realizations": 2,
        "key": key,
    }
    with pytest.raises((ValueError, TypeError), match=message):
        srf.monte_carlo(**(arguments | changes))


@pytest.mark.slow
def test_a_truth_that_blows_up_is_not_blamed_on_the_filter(key):
    twin = srf.Twin(lambda x, t0, t1, key: x / (t1 - 3), draw, np.arange(1.0, 6), 1.0, t0=0)
    study = srf.monte_carlo(exact_filter(), twin, 4, 2, key)
    assert "at cycle 2: the twin's truth was not finite" in str(study)
    with pytest.raises(ValueError, match="not finite from row 2"):
        twin.simulate(key, 4)
