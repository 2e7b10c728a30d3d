import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxsrf._base.linalg.inverse_root import inverse_root

root = jax.jit(inverse_root)


@pytest.mark.parametrize(("dtype", "largest"), [(np.float64, 9), (np.float32, 3.5)])
@settings(max_examples=150)
@given(st.floats(0, 1), st.floats(0, 6), st.integers(1, 8), st.integers(0, 99))
def test_agrees_with_the_svd_to_the_rounding_of_its_input(
    dtype, largest, size, fall, rank, seed
):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.normal(size=(k, rank)))[0] for k in (8, 11))
    top = 10 ** (size * (largest + 2) - 2)
    B = ((U * top * np.logspace(0, -fall, rank)) @ V.T).astype(dtype)
    U, values, Vt = np.linalg.svd(B.astype(np.float64), full_matrices=False)
    shrink = (1 + values**2) ** -0.5
    Z, ZB = root(B)
    # Squaring costs digits only while the square is small.
    tolerance = 50 * np.finfo(dtype).eps * (1 + top + min(top, 100) ** 2)
    assert_allclose(Z, (U * shrink) @ U.T, rtol=0, atol=tolerance)
    assert_allclose(ZB, (U * shrink * values) @ Vt, rtol=0, atol=tolerance)


def test_the_rest_of_a_batch_changes_no_bit():
    B = np.random.default_rng(0).normal(size=(8, 11))
    batched = jax.jit(jax.vmap(inverse_root))
    for scale in (0.1, 3.0):
        calm = batched(np.stack([scale * B, 0.1 * B, 0.1 * B]))
        wild = batched(np.stack([scale * B, 1e6 * B, np.nan * B]))
        assert all(
            np.array_equal(a[0], b[0]) for a, b in zip(calm[:2], wild[:2], strict=True)
        )


def test_the_derivative_at_repeated_eigenvalues_is_the_divided_difference():
    rng = np.random.default_rng(0)
    B, dB = (
        np.eye(8, 11) * np.array([2, 2, 2, 1, 1, 0, 0, 0])[:, None],
        rng.normal(size=(8, 11)),
    )
    roots = np.sqrt(np.diag(np.eye(8) + B @ B.T))
    divided = -1 / (np.outer(roots, roots) * np.add.outer(roots, roots))
    found = jax.jvp(lambda B: root(B)[0], (jnp.asarray(B),), (dB,))[1]
    assert_allclose(found, divided * (dB @ B.T + B @ dB.T), atol=1e-12)
