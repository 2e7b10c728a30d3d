"""Keep every core busy, with a thread on each that calls a compiled program."""

import collections
import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any


def cores() -> int:
    """The number that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def has_batched_lapack(program: str) -> bool:
    """Whether this StableHLO factorizes a batch at once. Two such calls can deadlock."""
    return re.search(r"@lapack_.*: \(tensor<(\d+x){3}", program) is not None


def in_threads(
    function: Callable[[Any], Any], items: Iterable[Any], count: int
) -> Iterator[Any]:
    """`map`, with so many calls at once. Ctrl-C stops it without waiting for them."""
    running: collections.deque[Future[Any]] = collections.deque()
    free = threading.Semaphore(count)

    def call(item: Any, future: Future[Any]) -> None:
        try:
            future.set_result(function(item))
        except Exception as error:
            future.set_exception(error)
        finally:
            free.release()

    for item in items:
        free.acquire()
        running.append(Future())
        threading.Thread(target=call, args=(item, running[-1]), daemon=True).start()
        while running and running[0].done():
            yield running.popleft().result()
    while running:
        yield running.popleft().result()
