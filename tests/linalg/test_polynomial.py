import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsrf._base.linalg.newton_schulz import evaluate_polynomial, split


@pytest.mark.parametrize(("degree", "products"), [(4, 2), (8, 3), (12, 4), (16, 5)])
def test_it_equals_the_sum_of_powers_in_few_products(degree, products):
    rng = np.random.default_rng(degree)
    x = rng.normal(0, 0.3, (5, 5))
    coefficients = (*rng.uniform(-0.5, 0.5, degree), 1.0)
    table = split(np.array(coefficients))
    expected = sum(c * np.linalg.matrix_power(x, k) for k, c in enumerate(coefficients))
    assert_allclose(evaluate_polynomial(table, x), expected, rtol=0, atol=1e-14)
    traced = jax.make_jaxpr(lambda x: evaluate_polynomial(table, x))(x)
    assert str(traced).count("dot_general") == products
