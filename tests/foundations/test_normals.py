import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

from jaxsrf._base.random import member_normals, normal_quantile, normals, threefry_bits


@pytest.mark.parametrize("size", [1, 41])
def test_the_bits_are_those_of_jax(size, key):
    assert_array_equal(threefry_bits(key, size), jax.random.bits(key, (size,), jnp.uint32))


def test_the_quantile_holds_in_every_cell_out_to_both_tails():
    cells = np.arange(2**23, dtype=np.uint32)
    exact = ndtri((cells + 0.5) / 2**23)
    assert_allclose(normal_quantile(cells << 9, np.float32), exact, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_any_kind_of_key_gives_the_draws_of_jax(impl):
    key = jax.random.key(3, impl=impl)
    draws = normals(key, 1000, jnp.float64)
    assert draws.dtype == jnp.float64
    assert_allclose(draws, jax.random.normal(key, (1000,), jnp.float32), atol=1e-4)


def test_a_larger_ensemble_keeps_the_draws_of_a_smaller(key):
    few, many = (member_normals(key, members, 7, jnp.float32) for members in (3, 5))
    assert_array_equal(few, many[:3])
    assert len(np.unique(many)) == many.size
