import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jaxsrf._base.linalg.lapack import cholesky, pseudo_inverse
from jaxsrf._base.linalg.products import from_centred_basis, lift, to_centred_basis


def test_cholesky_and_its_derivatives_hold_under_vmap():
    roots = np.random.default_rng(0).normal(size=(2, 3, 5))
    function = jax.jit(jax.vmap(lambda root: cholesky(root @ root.T)))
    expected = np.linalg.cholesky(roots @ roots.swapaxes(1, 2))
    assert_allclose(function(roots), (expected, np.linalg.inv(expected)), atol=1e-13)
    check_grads(function, (roots,), order=1)


@pytest.mark.parametrize("shape", [(3, 5), (5, 3)])
def test_the_pseudo_inverse_has_derivatives_at_constant_low_rank(shape):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(shape[0], 2)), rng.normal(size=(2, shape[1]))
    check_grads(jax.jit(lambda a, b: pseudo_inverse(a @ b)), factors, order=1, eps=1e-6)


def test_the_centred_basis_is_orthonormal_and_orthogonal_to_ones():
    basis = np.asarray(from_centred_basis(np.eye(4)))
    assert_allclose(basis.T @ basis, np.eye(4), atol=1e-15)
    assert_allclose(basis.sum(axis=0), 0, atol=1e-15)
    assert_allclose(to_centred_basis(jax.numpy.eye(5)), basis.T, atol=1e-15)
    matrix = np.arange(16.0).reshape(4, 4)
    assert_allclose(lift(matrix), basis @ matrix @ basis.T + 1 / 5, atol=1e-13)
