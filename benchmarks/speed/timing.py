"""Time contenders in turn, so that a noisy machine treats them alike."""

import statistics
import time

import jax


def timed(function):
    """Its wall and CPU seconds, and its result."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function())
    return (time.perf_counter() - wall, time.process_time() - cpu), result


def summary(first, seconds, units):
    """One contender's times, from the wall and CPU seconds of its calls."""
    wall, cpu = zip(*seconds, strict=True)
    return {
        "microseconds": 1e6 * statistics.median(wall) / units,
        "cpu_microseconds": 1e6 * statistics.median(cpu) / units,
        "range": [1e6 * min(wall) / units, 1e6 * max(wall) / units],
        "compile_seconds": max(0.0, first[0] - statistics.median(wall)),
    }


def race(contenders, repeats):
    """Each contender's answer and times. It is `name: (function, units of work)`.

    The first call is not counted, and its excess over the median is the compile time.
    """
    first = {name: timed(function) for name, (function, _) in contenders.items()}
    seconds = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, (function, _) in contenders.items():
            seconds[name].append(timed(function)[0])
    times = {
        name: summary(first[name][0], seconds[name], units)
        for name, (_, units) in contenders.items()
    }
    return {name: answer for name, (_, answer) in first.items()}, times


def speedup(work, times, ours, peer, must, aim, gap, clock="microseconds"):
    """A row in which we should be at least `must` times as fast as the peer."""
    ratio = times[peer][clock] / times[ours][clock]
    return _row(work, times, ours, peer, "speedup", ratio, must, aim, gap)


def cost(work, times, ours, reference, must, aim, gap):
    """A row in which we should take at most `must` times as long as the reference."""
    ratio = times[ours]["microseconds"] / times[reference]["microseconds"]
    return _row(work, times, ours, reference, "cost", ratio, must, aim, gap)


def _row(work, times, ours, peer, kind, ratio, must, aim, gap):
    return {
        "work": work,
        "against": peer,
        "kind": kind,
        "ratio": ratio,
        "must": must,
        "aim": aim,
        "ours": times[ours],
        "theirs": times[peer],
        "gap": float(gap),
    }


def agreement(ours, theirs, tolerance):
    """The largest gap between two answers, which must be within the tolerance."""
    gap = float(abs(jax.numpy.asarray(ours) - jax.numpy.asarray(theirs)).max())
    if not gap <= tolerance:
        raise AssertionError(f"The answers differ by {gap:.3g}, over {tolerance:.3g}.")
    return gap
