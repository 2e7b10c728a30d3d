"""The hot paths, as functions and their arguments, and what each may cost."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxsrf as srf
from jaxsrf._drivers.batches import as_mesh, choose_batch_size, over_devices
from jaxsrf._drivers.monte_carlo import Job, realize


class Program(NamedTuple):
    """A function of one pytree, whose arrays are the compiled program's arguments."""

    title: str
    function: Callable[[Any], Any]
    inputs: Any
    #: Picks the input that the gradient is taken in.
    where: Callable[[Any], Any]
    #: Launches are reported for one of this many cycles.
    cycles: int = 1

    def gradient(self):
        """The reverse derivative of the sum of squares of every float in the result."""

        def loss(value, inputs):
            result = self.function(eqx.tree_at(self.where, inputs, value))
            floats = jax.tree.leaves(eqx.filter(result, eqx.is_inexact_array))
            return sum((leaf**2).sum() for leaf in floats)

        return self._replace(
            title="   its reverse gradient",
            function=lambda inputs: jax.grad(loss)(self.where(inputs), inputs),
        )


def _batch(name, twin, members, realizations, series, device):
    """One batch of a study, of the size that `monte_carlo` chooses."""
    job = Job.of(
        srf.EnsembleFilter(twin.model), twin, members, jax.random.key(0), series=series
    )
    size = choose_batch_size(None, realizations, job.footprint(), mesh := as_mesh([device]))
    return Program(
        f"{name}, one cycle of {len(twin.times):,}, batch of {size:,}",
        lambda inputs: over_devices(realize, mesh, *inputs),
        (job, (np.arange(size, dtype=np.uint32), [])),
        lambda inputs: inputs[0].filt.inflation.factor,
        len(twin.times),
    )


def lorenz96(device):
    twin = srf.experiments.lorenz96(1000)
    return _batch("Lorenz-96", twin, 24, 32_768, False, device)


def series(device):
    twin = srf.experiments.lorenz63(100_000)
    return _batch("Lorenz-63 with series", twin, 10, 100_000, True, device)


def _analysis(title, members, n, p, **options):
    def analyse(inputs):
        ensemble, obs, options = inputs
        return srf.analysis(ensemble, obs, 1.0, **options)

    inputs = np.broadcast_to(0.0, (members, n)), np.zeros(p), options
    return Program(f"{title}, {members} members", analyse, inputs, lambda x: x[0])


def local(members, n, device):
    points = np.arange(n)
    localization = srf.Localization(points, points, 7.28, srf.Periodic(n))
    title = f"local analysis of {n:,} points"
    return _analysis(title, members, n, n, localization=localization)


def update(device):
    n, seen = 10**6, np.arange(0, 10**6, 10)
    return _analysis(f"update of {n:,} variables", 50, n, len(seen), observe=seen)


#: Each path, and the most that it and its gradient may take. All must fit the card.
PATHS = {
    "lorenz96": (lorenz96, {"kernels": 50, "branches": 1}, {"bytes": 12 * 10**9}),
    "series": (series, {}, {}),
    "local": (functools.partial(local, 20, 40_000), {"trips": 4}, {}),
    "million": (functools.partial(local, 40, 10**6), {}, {}),
    "update": (update, {"trips": 4}, {}),
}
