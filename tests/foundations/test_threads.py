import threading

import pytest

from jaxsrf._compute.threads import in_threads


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
