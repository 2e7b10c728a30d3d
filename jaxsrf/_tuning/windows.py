"""The loss and its gradient over a window of cycles, which starts where the last ended.

The exact gradient of a long chaotic run is huge and points nowhere, and that of a short
window is biased.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._cycle.scan import Analysis, scan_cycles
from .._random.keys import fold, keys_as_data, keys_like
from .._studies.devices import in_batches
from .._studies.monte_carlo import Job
from .objective import Objective
from .parameters import Coordinates


class Window(NamedTuple):
    """Cycles from `row`, scored from the plan's burn-in on."""

    job: Job
    coordinates: Coordinates
    free: Any
    row: Any
    length: Any
    #: A bound on the length for a reverse derivative, or None for a forward one.
    most: int | None


def differentiate(window: Window, item: Any) -> tuple[Array, Array, Any]:
    """One realization's loss, summed over the window; its gradient; and where it ends."""
    (job, coordinates, free, row, length, most), (number, before) = window, item
    plan = job.plan

    def loss(free: Array) -> tuple[Array, Any]:
        filt = coordinates.apply(job.filt, free, plan.threshold.dtype)

        def add(total: Array, analysis: Analysis) -> tuple[Array, None]:
            term = job.statistics["loss"].function(plan.cycle_of(filt, analysis))
            term = jnp.where(analysis.cycle >= plan.burn_in, term, 0)
            return total + term.astype(total.dtype), None

        now = lax.cond(
            row == 0,
            lambda: keys_as_data(plan.start(filt, fold(job.key, number))),
            lambda: before,
        )
        now = plan.resumed(keys_like(now, _shapes(job)), row)
        zero = jnp.zeros((), free.dtype)
        now, total, _ = scan_cycles(filt, plan.feed, now, add, zero, length, row, most=most)
        total += jnp.where(now.state.status.ok, 0, jnp.nan)
        return total, (total, keys_as_data(now))

    derivative = jax.jacfwd if most is None else jax.grad
    gradient, (total, now) = derivative(loss, has_aux=True)(free)
    return total, gradient, now


def _shapes(job: Job) -> Any:
    return eqx.filter_eval_shape(job.plan.start, job.filt, job.key)


class Windows:
    """Realizations on their way through these rows. Fresh ones follow the last."""

    def __init__(self, objective: Objective, rows: range, most: int | None) -> None:
        self.objective, self.rows, self.most, self.row = objective, rows, most, 0
        self.numbers = np.arange(objective.realizations, dtype=np.uint32)
        shapes = jax.eval_shape(keys_as_data, _shapes(objective.job))
        self.now = jax.tree.map(
            lambda x: np.zeros((len(self.numbers), *x.shape), x.dtype), shapes
        )

    def run(self, free: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray, Any]:
        """Each realization's summed loss and gradient from here, and where it ends."""
        o, rows = self.objective, np.array([self.row, length], np.int32)
        free = free.astype(o.coordinates.units.dtype)
        window = Window(o.reaching(free), o.coordinates, free, rows[0], rows[1], self.most)
        self.last = window, (self.numbers, self.now)
        parts = in_batches(differentiate, *self.last, o.batch_size, o.mesh, o.each)
        o.cycles += length * o.realizations
        return jax.tree.map(lambda *x: np.concatenate(x), *parts)

    def next(self, free: np.ndarray, longest: int) -> tuple[np.ndarray, np.ndarray]:
        """The finite losses and gradients per cycle, of the next window that is no gap."""
        for _ in range(math.ceil(self.rows.stop / longest) + 1):
            left = self.rows.stop - self.row
            length = math.ceil(left / math.ceil(left / longest))
            loss, gradients, self.now = self.run(free, length)
            self.row, sound = self.row + length, np.isfinite(loss)
            scored = np.clip(self.row - self.rows.start, 1, length)
            if (lost := sound.mean() <= 0.5) or self.row == self.rows.stop:
                self.row, self.numbers = 0, self.numbers + np.uint32(len(loss))
            if lost or loss[sound].any() or gradients[sound].any():
                break
        usable = sound & np.isfinite(gradients).all(axis=1)
        return loss[sound] / scored, gradients[usable].astype(float) / length

    @np.errstate(all="ignore")
    def growth(self, free: np.ndarray, length: int) -> float:
        """How many times steeper the next windows are than their first halves."""
        slopes = np.zeros(2)
        for _ in range(self.objective.policy.epoch):
            half = math.ceil(min(length, self.rows.stop - self.row) / 2)
            pair = self.run(free, half)[1] / half, self.next(free, length)[1]
            lengths = [np.hypot.reduce(x, axis=1, initial=0) for x in pair]
            if all(np.isfinite(x).any() for x in lengths):
                slopes += [np.nanmedian(x) for x in lengths]
        return slopes[1] / slopes[0]


def cheapest_derivative(
    objective: Objective, rows: range, free: np.ndarray, window: int | None
) -> tuple[Windows | None, str | None]:
    """Windows in the cheaper mode that the model allows, or why it allows neither."""
    policy, reason = objective.policy, objective.job.filt.why_not_differentiable()
    modes = [None, min(window or policy.longest_window, rows.stop)]
    for most in [] if reason else modes[:: 1 if len(free) <= policy.few else -1]:
        try:
            (windows := Windows(objective, rows, most)).run(free, 1)
            return windows, None
        except (TypeError, ValueError, NotImplementedError) as error:
            reason = f"JAX says {str(error).splitlines()[0]!r}"
    return None, reason
