"""The loss and its gradient over a window of cycles, which starts where the last ended.

The exact gradient of a long chaotic run is huge and points nowhere, and that of a short
window is biased.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ... import losses
from ..._base.parameters import parts_of
from ..._base.random import fold, keys_as_data, keys_like
from ..._filters.cycle import Cycle
from ..._filters.scan import Reduced, scan_cycles
from ..._filters.source import Realization
from ..._kernel.interfaces import AbstractQualityControl, is_localized
from ..batches import in_batches
from ..monte_carlo import Job
from .objective import Objective
from .parameters import Unconstrained


class GradientWindow(NamedTuple):
    """Cycles from `row`, scored from the job's burn-in on."""

    job: Job
    coordinates: Unconstrained
    free: Any
    row: Any
    length: Any
    #: A bound on the length for a reverse derivative, or None for a forward one.
    most: int | None


def differentiate(window: GradientWindow, item: Any) -> tuple[Array, Array, Any]:
    """One realization's loss, summed over the window; its gradient; and where it ends."""
    (job, coordinates, free, row, length, most), (number, before) = window, item

    def loss(free: Array) -> tuple[Array, Any]:
        filt = coordinates.apply(job.filt, free, job.layout.dtype)

        def reduce(now: Realization, cycle: Cycle) -> Reduced:
            cycle, past = job.scored(filt, now, cycle, now.carry)
            term = jnp.where(cycle.number >= job.burn_in, job.statistics["loss"](cycle), 0)
            return Reduced(term.astype(free.dtype), carry=past)

        now = lax.cond(
            row == 0,
            lambda: keys_as_data(job.begin(filt, fold(job.key, number))),
            lambda: before,
        )
        now = keys_like(now, _shapes(job))
        # Recompute the time, so that vmap does not batch it.
        time = jnp.where(row > 0, job.source.times[row - 1], job.start.t0)
        state = now.state.replace(time=time, cycle=row.astype(jnp.int32))
        now = dataclasses.replace(now, state=state)
        now, summed, _ = scan_cycles(
            filt, job.source, now, reduce, length, first=row, most=most
        )
        total = summed.total + jnp.where(now.state.status.ok, 0, jnp.nan)
        return total, (total, keys_as_data(now))

    derivative = jax.jacfwd if most is None else jax.grad
    gradient, (total, now) = derivative(loss, has_aux=True)(free)
    return total, gradient, now


def _shapes(job: Job) -> Any:
    return eqx.filter_eval_shape(job.begin, job.filt, job.key)


class GradientWindows:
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
        window = GradientWindow(
            o.reaching(free), o.coordinates, free, rows[0], rows[1], self.most
        )
        self.last = window, (self.numbers, self.now)
        parts = in_batches(
            differentiate, [window], self.last[1], o.batch_size, o.mesh, o.each.cycle
        )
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
) -> tuple[GradientWindows | None, str | None]:
    """Windows in the cheaper mode that the model allows, or why it allows neither."""
    policy, reason = objective.policy, objective.job.filt.why_not_differentiable()
    modes = [None, min(window or policy.longest_window, rows.stop)]
    for most in [] if reason else modes[:: 1 if len(free) <= policy.few else -1]:
        try:
            (windows := GradientWindows(objective, rows, most)).run(free, 1)
            return windows, None
        except (TypeError, ValueError, NotImplementedError) as error:
            reason = f"JAX says {str(error).splitlines()[0]!r}"
    return None, reason


def standard_errors(
    windows: GradientWindows | None, free: np.ndarray, is_record: bool
) -> dict[str, np.ndarray]:
    """Invert the Hessian at `free`, and carry it to natural units by the delta method."""
    if windows is None:
        raise ValueError("Standard errors need a derivative, but this filter has none.")
    objective = windows.objective
    filt, coordinates, stop = objective.job.filt, objective.coordinates, windows.rows.stop
    obstacles = {
        "the experiment is a Twin, whose data are endless": not is_record,
        "the loss is not innovation_nll": objective.loss is not losses.innovation_nll,
        "a localized filter's score ignores covariances": is_localized(filt),
        "quality control reweights the observations": parts_of(
            filt, AbstractQualityControl
        ),
        "there are more parameters than observations": len(free)
        > stop * objective.job.source.width,
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise ValueError(
            f"Standard errors need a true likelihood's Hessian, but {obstacle}."
        )
    whole = GradientWindows(objective, windows.rows, windows.most and stop)
    # Central differences of the exact gradient serve models with no second derivative.
    step = float(np.finfo(objective.job.layout.dtype).eps) ** (1 / 3)
    above, below = (
        np.array(
            [
                whole.run(free + sign * x, stop)[1].mean(axis=0)
                for x in step * np.eye(len(free))
            ]
        )
        for sign in (1, -1)
    )
    hessian, gradient = (above - below) / (2 * step), (above[0] + below[0]) / 2
    hessian = (hessian + hessian.T) / 2
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian).min() <= 0:
        raise ValueError(
            "The likelihood's Hessian is not positive definite. Tuning has not reached a "
            "peak, the record does not identify every parameter, or chaos has swamped it."
        )
    covariance = np.linalg.inv(hessian)
    if (distance := np.sqrt(gradient @ covariance @ gradient)) > 1:
        raise ValueError(
            f"The likelihood's peak is about {distance:.1f} standard errors from the tuned "
            "values. Tune again from them, with more steps or a longer window."
        )
    slopes = map(np.asarray, jax.jacfwd(coordinates.values)(free))
    return {
        name: np.sqrt(np.einsum("...i,ij,...j->...", slope, covariance, slope))
        for name, slope in zip(coordinates.names, slopes, strict=True)
    }
