import threading

import jax
import jax.numpy as jnp
import pytest

from jaxsrf._base.linalg.lapack import one_at_a_time
from jaxsrf._drivers.batches import has_batched_lapack, in_threads


def test_calls_overlap_and_their_results_keep_their_order():
    together = threading.Barrier(3, timeout=30)

    def meet(item):
        together.wait()
        return item

    assert list(in_threads(meet, range(9), 3)) == list(range(9))


def test_an_error_reaches_the_caller_and_stops_the_rest():
    started = []

    def fail(item):
        started.append(item)
        raise KeyError(item)

    with pytest.raises(KeyError):
        list(in_threads(fail, range(1000), 2))
    assert len(started) < 10


@pytest.mark.parametrize(
    "factorize", [jnp.linalg.cholesky, jnp.linalg.inv, jnp.linalg.eigvalsh]
)
def test_only_a_batched_factorization_keeps_a_program_to_one_thread(factorize):
    def text(function):
        return jax.jit(jax.vmap(function)).lower(jnp.ones((3, 5, 5))).as_text()

    assert has_batched_lapack(text(factorize))
    assert not has_batched_lapack(text(one_at_a_time(factorize)))
