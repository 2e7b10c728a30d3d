"""Accurate observations and large means, against the Kalman equations in 100 digits."""

import decimal

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from benchmarks.net.cases import Case, Shape
from benchmarks.net.exact import DIGITS
from benchmarks.net.methods import METHODS
from benchmarks.net.outcomes import outcomes

_SMALL = Shape(8, 5, 7, np.float32, matrix=False, correlated=False)
_NARROW = Shape(12, 5, 8, np.float64, matrix=True, correlated=True)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("etkf", _SMALL),
        ("etkf", _NARROW),
        ("serial", _SMALL),
        ("stochastic", _NARROW._replace(correlated=False)),
        *(
            pytest.param(name, shape, marks=pytest.mark.slow)
            for name, shape in [
                ("direct", _SMALL),
                ("ienkf", _NARROW),
                ("square-root-noise", _SMALL),
                ("kalman", _NARROW),
                ("smoother", _NARROW),
                ("window", _SMALL),
                ("gradient", _SMALL._replace(dtype=np.float64)),
            ]
        ),
    ],
)
def test_random_problems_are_right_or_flagged(name, shape):
    found = list(outcomes(name, shape, 40))
    assert [x for x in found if x.is_silent_error] == []
    assert sum(x.error <= 0.01 for x in found) >= 20


def one_accurate(dtype, variance):
    rng = np.random.default_rng(0)
    R = np.append(variance, np.ones(23))
    ensemble, values = rng.normal(size=(20, 24)), rng.normal(size=(1, 24))
    return Case(
        *(x.astype(dtype) for x in (ensemble, values, R)), np.arange(24), *[None] * 3
    )


@pytest.mark.parametrize(
    "name",
    [
        "etkf",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("local", "mlef", "gradient")),
    ],
)
@pytest.mark.parametrize(("dtype", "variance"), [(np.float32, 1e-8), (np.float64, 1e-18)])
def test_one_very_accurate_observation_spoils_nothing(name, dtype, variance):
    case = one_accurate(dtype, variance)
    with decimal.localcontext(DIGITS):
        right = METHODS[name].answer(case)
    mean, spread = jax.jit(METHODS[name].run)(case)
    assert np.max(abs(mean - right.mean) / np.sqrt(right.variance)) < 0.01
    if spread is not None:
        assert_allclose(spread, np.sqrt(right.variance), rtol=0.01)


def test_accurate_instruments_that_contradict_each_other_are_flagged():
    ensemble = np.random.default_rng(0).normal(size=(8, 5)).astype(np.float32)
    with pytest.raises(ValueError, match="standard deviations from its mean"):
        srf.analysis(ensemble, [1.0, -1.0], [1e-8, 3e-8], observe=[0, 0])


@pytest.mark.slow
def test_observations_that_only_together_contradict_the_ensemble_are_flagged():
    """Weights of 10⁴ on the members' rounding would move this mean by four deviations."""
    shape = Shape(20, 12, 24, np.float64, matrix=False, correlated=False)
    (found,) = outcomes("smoother", shape, 1, first=3019)
    assert np.isnan(found.error)


@pytest.mark.parametrize("count", [6, 8], ids=["low rank", "dense"])
def test_a_far_move_of_the_mean_keeps_the_digits_of_the_spread(count):
    """The spread does not depend on the values. Later cycles magnify any error in it."""
    scales = np.r_[1e6, np.ones(15)]
    ensemble = np.random.default_rng(0).normal(size=(8, 16)) * scales
    near, far = (
        srf.analysis(ensemble, y * (scales[:count] == 1), 1.0, observe=np.arange(count))
        for y in (0.0, 1e5)
    )
    assert_allclose(far - far[0], near - near[0], rtol=0, atol=1e-8)


def test_an_observation_finer_than_the_members_digits_is_flagged():
    ensemble = 1e6 + np.arange(8, dtype=np.float32)[:, None] / 16
    filt = srf.EnsembleFilter(None)
    with pytest.warns(srf.FilterWarning, match=r"observation 0\): rounding would decide"):
        filt.assimilate(filt.init(ensemble, 0), [1e6], 1e-4)


def test_an_error_finer_than_a_computed_prediction_is_flagged_but_a_picked_one_is_right():
    ensemble = 300 + np.random.default_rng(0).normal(size=(8, 2)).astype(np.float32)
    assert_allclose(
        srf.analysis(ensemble, [301.0], 1e-8, observe=[0])[:, 0], 301, atol=1e-3
    )
    with pytest.raises(ValueError, match="use a larger R"):
        srf.analysis(ensemble, [301.0], 1e-8, observe=[[0.5, 0.5]])
