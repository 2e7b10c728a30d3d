"""A batch of realizations that goes through an experiment, a window at a time."""

import dataclasses
import math
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple, final

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._base.compiling import standard_promotion
from ..._base.inputs import as_count
from ..._base.parameters import cast_leaves, replace_leaves
from ..._base.random import LAST_LABEL, as_key, fold, keys_as_data
from ..._filters.filter import AbstractFilter, default_parameters
from ..._parts.localization import with_reach
from ..batches import as_mesh, choose_batch_size, in_batches
from ..experiments import AbstractExperiment, Record
from ..monte_carlo import Job
from .defaults import usual_loss
from .parameters import Where, unconstrained
from .window import (
    Lane,
    Loss,
    Mode,
    Outcome,
    Window,
    advance,
    shapes_of,
    statistics_of,
)

#: Up to so many parameters, forward derivatives are the cheaper kind.
FEW = 5
_SMALL_NETWORK = 64  # observations: listing them all is cheaper than compiling again
_SETTLING = 4  # cycles that are not learnt from, even if there is no time for a burn-in
_LOST = 64  # cycles off the track, after which a realization is given up
# Of a cycle's matrices: in a batch, with few parameters or many; and in a large state.
_BATCH_BYTES, _MANY_BYTES, _LARGE_BYTES = 2**19, 2**21, 2**24
_WEIGHT_BYTES = 64  # what a parameter adds to them, if it is used at every site
_WIDEST_GAP = 10  # between the losses of a pair, in errors: that of a failure
_OUTLIER = 3  # times the median length of a gradient


class Batch(NamedTuple):
    """The realizations of a `Training`, part of the way through their experiment.

    Attributes:
        row: the number of the next cycle.
        runs: how many batches have gone to the end before these.
        lost: how many realizations have failed or diverged.
        cycles: how many have been run, over all realizations.
    """

    row: int
    runs: int
    lost: int
    cycles: int
    lanes: Any
    astray: Any


class Contrast(NamedTuple):
    """Twin runs of each realization, whose difference gives the slope along a direction.

    That sees what the gradient of a window cannot: long memory, and divergence.

    Attributes:
        directions: `(count, parameters)`, which the pairs take in turn.
        spacing: the distance between the two, for each direction.
        is_guard: for each, whether it guards against divergence.
    """

    directions: np.ndarray
    spacing: np.ndarray
    is_guard: np.ndarray

    def offsets(self, lanes: int) -> np.ndarray:
        """What each lane adds to the parameters."""
        steps = self.directions * self.spacing[:, None] / 2
        return np.resize(np.stack([steps, -steps], axis=1), (lanes, steps.shape[1]))


class Slope(NamedTuple):
    """The evidence of one window, per cycle.

    Attributes:
        unit: what doubling the error would add to the loss.
        steepness: the median length of the realizations' own gradients, in that unit.
    """

    loss: float
    gradient: np.ndarray
    unit: float
    steepness: float


@final
class Training:
    """The step of `tune`, for a loop of your own. The arguments are those of `tune`.

    Args:
        window: the most cycles that a step will take.

    Attributes:
        params: the picked leaves as one vector, as from `parameters`.
    """

    @standard_promotion
    def __init__(
        self,
        filt: AbstractFilter,
        experiment: AbstractExperiment,
        members: int,
        key: PRNGKeyArray,
        where: Where = default_parameters,
        loss: Loss | None = None,
        *,
        window: int = 32,
        realizations: int | None = None,
        holdout: float = 0.0,
        devices: Sequence[Any] | None = None,
        lag: int = 0,
        analysis_times: Any = None,
    ) -> None:
        params, self.coordinates = unconstrained(filt, where)
        self.filt, self.params = filt, np.asarray(params, float)
        self.is_record = isinstance(experiment, Record)
        if loss is None:
            loss = usual_loss(filt, experiment, members, fold(as_key(key), LAST_LABEL, 1))
        if not callable(loss):
            raise TypeError(
                "loss must be a function of a cycle, such as srf.losses.rmse, but is "
                f"{loss!r}."
            )
        if not 0 <= holdout < 1:
            raise ValueError(
                f"holdout must be a share from 0 to below 1, but is {holdout}."
            )
        # The last label is no study's realization, so a study with this key is still fresh.
        self.loss, key = loss, fold(as_key(key), LAST_LABEL, 0)
        self.job = job = Job.of(
            filt, experiment, members, key, statistics_of(loss), False, lag, analysis_times
        )
        first = int(job.burn_in)
        #: The cycles that it learns from.
        self.rows = range(first, job.cycles - int(holdout * (job.cycles - first)))
        self.window = min(as_count(window, "window"), job.cycles)
        pairs = self._usual_pairs() if realizations is None else realizations
        self.lanes, self.mesh = 2 * as_count(pairs, "realizations"), as_mesh(devices)
        self.mode: Mode = "none"
        #: Why it has no derivative, if so.
        self.obstacle = filt.why_not_differentiable()
        self._hidden = job.source.hiding_from(self.rows.stop)
        shapes = jax.eval_shape(keys_as_data, shapes_of(job))
        self._blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        self._compile()

    def _usual_pairs(self) -> int:
        """As many as are cheap. The realizations of a record all have the same data."""
        size, weight = len(self.params), self.job.cycle_bytes
        if weight > _LARGE_BYTES:
            return 1
        if size > FEW and not self.filt.why_not_differentiable():
            pairs = min(max(_MANY_BYTES // (weight + _WEIGHT_BYTES * size), 2), 16)
            return min(pairs, 4) if self.is_record else pairs
        each = 2 ** round(math.log2(_BATCH_BYTES / (2 * weight * (1 + size))))
        return size * max(min(each, (4 if self.is_record else 32) // size), 1)

    def _compile(self) -> None:
        """In the cheaper mode that the model allows."""
        modes: list[Mode] = [] if self.obstacle else ["forward", "reverse"]
        for mode in modes if len(self.params) <= FEW else reversed(modes):
            self.mode = mode
            try:
                self._launch(self.start(), self.params, 1, 0)
            except (TypeError, ValueError, NotImplementedError) as error:
                self.obstacle = f"JAX says {str(error).splitlines()[0]!r}"
            else:
                self.obstacle = None
                return
        self.mode = "none"
        self._launch(self.start(), self.params, 1, 0)

    def rebuild(self, params: Array) -> AbstractFilter:
        """The filter with these parameters."""
        values = self.coordinates.named(np.asarray(params)).values()
        leaves = list(map(jax.numpy.asarray, values))
        rebuilt: AbstractFilter = with_reach(
            replace_leaves(self.filt, self.coordinates.positions, leaves)
        )
        return rebuilt

    def start(self) -> Batch:
        """The batch before its first cycle."""
        now = jax.tree.map(lambda x: np.repeat(x[None], self.lanes, axis=0), self._blank)
        totals = np.zeros((self.lanes, 2), self.coordinates.units.dtype)
        lanes = Lane(None, np.arange(self.lanes, dtype=np.uint32), now, totals)
        return Batch(0, 0, 0, 0, lanes, np.zeros(self.lanes, int))

    def step(
        self, params: Array, batch: Batch, window: int | None = None
    ) -> tuple[float, np.ndarray, Batch]:
        """The mean loss of the next cycles, its gradient, and the batch after them.

        The gradient is the mean over the realizations, each cut to three times the median
        length; or NaN if none is finite. A realization that fails or diverges is replaced,
        and after the last cycle all are.
        """
        if self.obstacle:
            raise ValueError(
                f"filt has no gradient: {self.obstacle}. Use tune, which needs none."
            )
        if np.shape(params) != self.params.shape:
            raise ValueError(
                f"params has shape {np.shape(params)}, but needs {self.params.shape}."
            )
        window = as_count(
            self.window if window is None else window,
            "window",
            1,
            max(self.window, self.job.cycles * (self.mode == "forward")),
        )
        slope, batch = self.slope(np.asarray(params, float), batch, window)
        return slope.loss, slope.gradient, batch

    def window_of(
        self,
        batch: Batch,
        points: np.ndarray,
        length: int,
        first: int,
        sees_all: bool = False,
    ) -> tuple[Window, Lane]:
        """The arguments of the program, for cycles that are scored from `first` on."""
        points = np.broadcast_to(points, (self.lanes, len(self.params)))
        self._reach(points.max(axis=0))
        source = self.job.source if sees_all else self._hidden
        job = dataclasses.replace(self.job, source=source, burn_in=np.int32(first))
        most = self.window if self.mode == "reverse" else None
        window = Window(
            job, self.coordinates, np.int32(batch.row), np.int32(length), self.mode, most
        )
        return window, batch.lanes._replace(params=points.astype(batch.lanes.totals.dtype))

    def _reach(self, params: np.ndarray) -> None:
        """Rebuild the neighbour lists, if the half-widths have left them."""
        if not self.coordinates.is_half_width.any():
            return
        values = list(self.coordinates.named(params).values())
        filt = replace_leaves(self.job.filt, self.coordinates.positions, values)
        is_small = self.job.source.columns <= _SMALL_NETWORK
        if with_reach(filt, np.inf if is_small else 1) is not filt:
            filt = cast_leaves(
                with_reach(filt, np.inf if is_small else 2), self.job.layout.dtype
            )
            self.job = dataclasses.replace(self.job, filt=filt)

    @standard_promotion
    def _launch(self, *arguments: Any) -> Any:
        (window, lanes), each = self.window_of(*arguments), self.job.footprint()
        size = choose_batch_size(None, self.lanes, each, self.mesh)
        return in_batches(advance, [window], lanes, size, self.mesh, each.cycle)

    def run(
        self,
        batch: Batch,
        points: np.ndarray,
        length: int,
        first: int,
        sees_all: bool = False,
    ) -> tuple[Outcome, Batch]:
        """Advance each lane with its own parameters, and replace none."""
        parts = self._launch(batch, points, length, first, sees_all)
        found: Outcome = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        lanes, cycles = found.lane._replace(params=None), batch.cycles + length * self.lanes
        return found, batch._replace(row=batch.row + length, cycles=cycles, lanes=lanes)

    def first_row(self, batch: Batch, is_hasty: bool) -> int:
        """The first that is learnt from: after the burn-in, if a run can get that far."""
        is_early = is_hasty or (not batch.runs and batch.lost >= self.lanes)
        return (
            min(self.rows.start, self.job.lag + _SETTLING) if is_early else self.rows.start
        )

    def slope(
        self, params: np.ndarray, batch: Batch, longest: int,
        contrast: Contrast | None = None, is_hasty: bool = False,
    ) -> tuple[Slope, Batch]:  # fmt: skip
        """That of the next window which has anything to learn from."""
        points = params if contrast is None else params + contrast.offsets(self.lanes)
        for _ in range(math.ceil(self.rows.stop / longest) + longest.bit_length()):
            if contrast is not None and batch.row == 0:
                batch = paired(batch)
            row, first = batch.row, self.first_row(batch, is_hasty)
            left = (first if row < first else self.rows.stop) - row
            length = math.ceil(left / math.ceil(left / longest))
            found, batch = self.run(batch, points, length, first)
            batch = self._renewed(batch, found, length, contrast is not None)
            if not (is_alive := np.isfinite(found.loss)).any() and longest > 1:
                longest //= 2  # to learn from the cycles before the failure
            elif (
                not is_alive.any()
                or found.loss[is_alive].any()
                or found.gradient[is_alive].any()
            ):
                break
        return _slope_of(found, length, contrast), batch

    def _renewed(self, batch: Batch, found: Outcome, length: int, has_pairs: bool) -> Batch:
        """With a sound realization in place of each that is lost, its partner if it can."""
        astray = np.where(found.is_on_track, 0, batch.astray + length)
        is_alive = np.isfinite(found.loss)
        is_sound = is_alive & (astray < _LOST)
        lost = batch.lost + int(np.sum(~is_sound))
        is_sound = is_sound if is_sound.any() else is_alive
        if batch.row == self.rows.stop or not is_sound.any():
            runs = batch.runs + (is_whole := batch.row == self.rows.stop)
            lost += is_whole * int(np.sum(found.has_diverged & is_sound))
            numbers = batch.lanes.number.max() + np.arange(
                1, self.lanes + 1, dtype=np.uint32
            )
            lanes = batch.lanes._replace(number=numbers)
            return Batch(0, runs, lost, batch.cycles, lanes, 0 * astray)
        own = np.arange(self.lanes)
        donor = np.resize(own[is_sound], self.lanes)[own // 2 if has_pairs else own]
        donor = np.where(is_sound, own, np.where(is_sound[own ^ 1], own ^ 1, donor))
        lanes = batch.lanes._replace(now=jax.tree.map(itemgetter(donor), batch.lanes.now))
        return batch._replace(lost=lost, lanes=lanes, astray=astray[donor])


def paired(batch: Batch) -> Batch:
    """With each realization in two neighbouring lanes."""
    numbers = np.repeat(batch.lanes.number[::2], 2)
    return batch._replace(lanes=batch.lanes._replace(number=numbers))


@np.errstate(all="ignore")
def unit_of(found: Outcome, scored: int) -> float:
    """Per cycle. For a user's loss it is the standard deviation."""
    is_sound = np.isfinite(found.loss)
    loss, unit, square = (
        x[is_sound] / scored for x in (found.loss, found.unit, found.square)
    )
    unit = unit if unit.any() else np.sqrt(np.maximum(square - loss**2, 0))
    return float(np.median(unit) if unit.size and np.median(unit) > 0 else 1.0)


@np.errstate(all="ignore")
def clipped(gradients: np.ndarray, largest: float) -> tuple[np.ndarray, float]:
    """Each cut to a few times the median length, and that length."""
    lengths = np.hypot.reduce(gradients, axis=1, initial=0)
    largest, median = math.sqrt(largest) / 2, float(np.median(lengths))  # Adam squares it
    limit = min(_OUTLIER * median, largest) or largest
    return gradients * np.minimum(limit / lengths, 1)[:, None], median


@np.errstate(all="ignore")
def _slope_of(found: Outcome, scored: int, contrast: Contrast | None) -> Slope:
    loss, unit = found.loss.astype(float) / scored, unit_of(found, scored)
    gradients = found.gradient.astype(float) / scored
    gradients = gradients[np.isfinite(loss) & np.isfinite(gradients).all(axis=1)]
    gradient, steepness = np.full(gradients.shape[1], np.nan), np.nan
    if len(gradients):
        gradients, steepness = clipped(gradients, float(np.finfo(found.gradient.dtype).max))
        gradient = gradients.mean(axis=0)
    if contrast is not None and np.isfinite(loss).any():
        upper, lower = np.where(np.isfinite(loss), loss, np.inf).reshape(-1, 2).T
        gaps = np.nan_to_num(upper - lower).clip(-_WIDEST_GAP * unit, _WIDEST_GAP * unit)
        gradient = np.nan_to_num(gradient)
        for i, (direction, spacing, is_guard) in enumerate(zip(*contrast, strict=True)):
            if not len(own := gaps[i :: len(contrast.directions)] / spacing):
                continue
            # The less noisy has the more say, but a guard needs the pairs' word.
            along, slope = gradients @ direction, own.mean()
            if along.any():
                share = np.mean(own**2) / (np.mean(own**2) + np.mean(along**2))
                slope += min(share, 0.5 if is_guard else 1) * (along.mean() - slope)
            gradient -= direction * (gradient @ direction) / (direction @ direction)
            gradient += direction * slope / (direction @ direction)
    typical = np.mean(loss[np.isfinite(loss)]) if np.isfinite(loss).any() else np.nan
    return Slope(float(typical), gradient, unit, float(steepness / unit))
