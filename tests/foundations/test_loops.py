import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsrf._base import platforms
from jaxsrf._base.loops import bounded_while
from jaxsrf._filters.scan import checkpointed_scan


@pytest.mark.parametrize(("length", "every"), [(5, 1), (263, 1), (300, 1), (10, 4), (3, 7)])
@pytest.mark.parametrize("has_accelerator", [False, True])
def test_a_checkpointed_scan_keeps_the_right_steps_and_the_last(
    length, every, has_accelerator, monkeypatch
):
    monkeypatch.setattr(platforms, "has_accelerator", lambda: has_accelerator)
    total, kept = checkpointed_scan(lambda c, i: (c + i, i), jnp.asarray(0), length, every)
    assert total == sum(range(length))
    assert kept.tolist() == sorted({*range(every - 1, length, every), length - 1})


def test_a_bounded_while_loop_batches_and_differentiates():
    def power(x, count):
        def step(carry):
            active = carry[0] < count
            return carry[0] + active, jnp.where(active, carry[1] * x, carry[1])

        return bounded_while(lambda c: c[0] < count, step, (0, jnp.ones(())), 4096)[1]

    counts = np.array([0, 3, 300])
    slopes = jax.jit(jax.vmap(jax.grad(power), (None, 0)))(1.01, counts)
    assert_allclose(slopes, counts * 1.01 ** (counts - 1))
