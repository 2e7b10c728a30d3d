import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsrf as srf
from jaxsrf._base.parameters import check_leaves
from jaxsrf._drivers.tuning.training import clipped

FILTER = srf.EnsembleFilter(
    srf.ODEModel(srf.models.lorenz63(), max_step=0.01, args=None),
    inflation=(1.0, srf.RelaxToPriorSpread(0.3)),
    localization=srf.Localization([0, 1, 2], [0, 1], 1.5),
    model_noise=np.eye(3) + 0.5,
    R_scale=[1, 2],
)
PARAMS, REBUILD = srf.parameters(FILTER, lambda f: f)


def test_every_adjustable_number_is_picked_and_coordinates_and_steps_are_not():
    assert PARAMS.shape == (3 + 2 + 1 + 9 + 2,)
    for found, expected in zip(
        jax.tree.leaves(REBUILD(PARAMS)), jax.tree.leaves(FILTER), strict=True
    ):
        assert found is expected or np.allclose(found, expected, rtol=1e-14)


@given(st.lists(st.floats(-5, 5), min_size=17, max_size=17))
def test_every_vector_gives_a_valid_filter(params):
    filt = REBUILD(np.array(params))
    check_leaves(filt)
    assert np.linalg.eigvalsh(filt.model_noise.variance).min() > 0


def test_one_wild_gradient_counts_no_more_than_three_typical_ones():
    gradients = np.array([[1.0, 0], [1, 0], [0, -1e300]])
    assert_allclose(clipped(gradients, np.finfo(float).max)[0], [[1, 0], [1, 0], [0, -3]])
