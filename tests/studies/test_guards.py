"""What a study counts as divergence, pairs, and refuses."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxsrf as srf
from tests.support.walks import draw, exact_filter, stay, walk


@pytest.mark.slow
@pytest.mark.long
def test_without_a_threshold_an_error_worse_than_climatology_has_diverged(key):
    def diverged(filt, twin):
        return srf.monte_carlo(filt, twin, 8, 4, key).diverged.sum()

    def drifting(rate):
        return srf.EnsembleFilter(jax.tree_util.Partial(lambda r, x, *_: x + r, rate))

    constant = srf.Twin(stay, draw, range(60), 1.0)
    assert diverged(drifting(1.0), constant) == 4
    assert diverged(drifting(0.0), constant) == 0
    assert diverged(drifting(1.0), walk()) == 4
    assert diverged(drifting(1.0), walk(divergence_threshold=np.inf)) == 0


@pytest.mark.slow
def test_studies_of_different_experiments_are_not_paired(key):
    def study(scale=1.0, **options):
        twin = srf.Twin(lambda x, *_: scale * x, draw, range(5), 1.0, **options)
        return srf.monte_carlo(srf.EnsembleFilter(stay), twin, 3, 2, key)

    base = study()
    srf.compare({"a": base, "b": study()})
    for other in study(0.9), study(noise_scale=2.0):
        with pytest.raises(ValueError, match="ran on different experiments"):
            srf.compare({"a": base, "b": other})
        srf.compare({"a": base, "b": other}, check_experiment=False)


@pytest.mark.slow
def test_an_rbg_key_gives_results_that_do_not_depend_on_the_batch():
    def errors(seed, size):
        key = jax.random.key(seed, impl="rbg")
        return srf.monte_carlo(
            srf.EnsembleFilter(stay), walk(12), 3, 4, key, batch_size=size
        ).rmse

    assert_array_equal(errors(1, 2), errors(1, 4))
    assert len({*errors(0, 2), *errors(1, 2)}) == 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first": 2**32}, "first must be at most"),
        ({"members": 10**9}, "members must be at most"),
        ({"realizations": 10**9}, "realizations must be at most"),
    ],
)
def test_a_study_past_its_limits_is_refused(options, message, key):
    with pytest.raises(ValueError, match=message):
        srf.monte_carlo(
            exact_filter(), walk(), **{"members": 3, "realizations": 2} | options, key=key
        )


def test_too_many_cycles_or_too_large_an_ensemble_is_refused(key):
    with pytest.raises(ValueError, match="cycles must be at most"):
        srf.experiments.lorenz96(cycles=10**9)
    vast = srf.Twin(stay, lambda key: jax.random.normal(key, (10**7,)), [0], 1.0, [0])
    with pytest.raises(ValueError, match="members is too large"):
        srf.monte_carlo(srf.EnsembleFilter(stay), vast, 10**7, 1, key)
