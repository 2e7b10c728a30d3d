"""A transform that wraps another inherits its abilities and its refusals."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsrf as srf
from tests.support.extensions import Wrapper
from tests.support.kalman import random_problem
from tests.support.transforms import TALL, analyse, each
from tests.support.walks import stay

E, OBS, R, H = random_problem(*TALL)
# The last variable is beyond the reach of every observation.
LOCAL = srf.Localization([0, 1, 2, 9], [0, 1, 2], 1.3)


def locally(transform):
    options = {"observe": [0, 1, 2], "localization": LOCAL, "key": jax.random.key(0)}
    return srf.analysis(E, OBS, 0.5, transform, **options)


@each()
def test_a_wrapper_that_does_nothing_changes_nothing(entry):
    bare, wrapped = (
        analyse(t, E, OBS, R, H) for t in (entry.transform, Wrapper(entry.transform))
    )
    assert_allclose(wrapped, bare, rtol=0, atol=1e-12)


@each(local=True)
def test_nor_does_it_under_localization(entry):
    twice = Wrapper(Wrapper(entry.transform))
    assert_allclose(locally(twice), locally(entry.transform), rtol=0, atol=1e-12)


@each(local=False)
def test_it_is_refused_localization_as_the_bare_one_is(entry):
    with pytest.raises(ValueError, match=entry.transform.why_not_local()):
        locally(Wrapper(entry.transform))


@each(smooth=False)
def test_it_is_denied_a_derivative_as_the_bare_one_is(entry):
    filt = srf.EnsembleFilter(stay, Wrapper(entry.transform))
    assert entry.transform.why_not_differentiable() in filt.why_not_differentiable()


class Blend(srf.AbstractTransform):
    transforms: tuple

    def solve(self, problem, key):
        solutions = [transform(problem, key) for transform in self.transforms]
        return jax.tree.map(lambda *parts: sum(parts) / len(parts), *solutions)


class Still(srf.AbstractTransform):
    inner: srf.AbstractTransform

    def solve(self, problem, key):
        w, T = self.inner(problem, key)
        return w, np.eye(len(T))


def test_a_wrappers_own_work_is_kept_around_a_localized_serial_filter():
    serial = locally(srf.Serial())
    assert_allclose(
        locally(Still(srf.Serial())), E - E.mean(0) + serial.mean(0), atol=1e-12
    )
    assert not np.allclose(serial.mean(0), locally(srf.ETKF()).mean(0), atol=1e-3)


def test_transforms_that_localize_differently_cannot_be_blended():
    with pytest.raises(ValueError, match="tapers the gain with one that does not"):
        locally(Blend((srf.Serial(), srf.ETKF())))


def test_a_transform_with_no_method_is_refused():
    class Empty(srf.AbstractTransform):
        pass

    with pytest.raises(TypeError, match=r"abstract .* .?solve"):
        Empty()
