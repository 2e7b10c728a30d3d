"""The loss of a filter as a function of its parameters, and paired studies of it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ... import losses
from ..._base.inputs import as_count
from ..._base.parameters import cast_leaves, replace_leaves
from ..._filters.cycle import Cycle
from ..._parts.localization import with_reach
from ..batches import as_mesh, choose_batch_size
from ..monte_carlo import Job
from ..study import Estimate, Study, estimate_of, join_studies
from .parameters import Unconstrained

_SMALL_NETWORK = 64  # observations: listing them all is cheaper than compiling again


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class TuningPolicy:
    """How `tune` proceeds. Distances are in the units of `parameters`.

    Attributes:
        learning_rate: Adam's first rate, which crosses a factor of ten in one epoch.
        decay: multiplies it after an epoch that gained nothing.
        patience: how many such epochs in a row end the descent. One may be chance.
        epoch: the steps between two studies, times 1 + log₂ of the number of parameters,
            since more of them have longer valleys to follow.
        slow_epoch: the fewest under your own optimizer, which may need them to warm up.
        most_epochs: ends a descent, or a search, whose loss falls for ever.
        first_window: the cycles of the first gradients: few, since these need only point.
        longest_window: past this, more steps are worth more than longer ones.
        growth: a gradient that grows so many times when its window doubles is chaotic.
            A steady effect that builds up through the window can only double it.
        few: up to so many parameters, forward derivatives are the cheaper kind, and the
            search can afford to try each parameter alone.
        spacing: the search's first step: a third more inflation, or half-width.
        tolerance: a share of the error that is not worth a further study.
        resolution: a distance that is not worth a further step.
        most_realizations: noise doubles a study's realizations up to so many,
        most_cycles: or up to so many cycles in all, to bound its cost.
        short_record: a record of up to so many times has none to spare for validation.
    """

    learning_rate: float = 0.3
    decay: float = 0.4
    patience: int = 2
    epoch: int = 8
    slow_epoch: int = 64
    most_epochs: int = 40
    first_window: int = 64
    longest_window: int = 512
    growth: float = 3.0
    few: int = 5
    spacing: float = 0.3
    tolerance: float = 0.01
    resolution: float = 0.003
    most_realizations: int = 256
    most_cycles: int = 64_000
    short_record: int = 128

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name, value = f"TuningPolicy.{field.name}", getattr(self, field.name)
            if field.type is int:
                as_count(value, name)
            elif not (isinstance(value, int | float) and 0 < value < math.inf):
                raise ValueError(f"{name} must be a positive number, but is {value!r}.")


Loss = Callable[[Cycle], Array]


@dataclasses.dataclass
class Objective:
    """What the gradients and the studies of one tuning share."""

    job: Job  # its statistics are `statistics_of(loss)`
    loss: Loss
    coordinates: Unconstrained
    devices: Any
    policy: TuningPolicy
    realizations: int
    most: float  # realizations of a study
    cycles: int = 0  # that have run so far

    def __post_init__(self) -> None:
        self.mesh, self.each = as_mesh(self.devices), self.job.footprint()
        self.batch_size = choose_batch_size(None, self.realizations, self.each, self.mesh)

    def reaching(self, free: np.ndarray) -> Job:
        """The job, with its neighbour lists rebuilt if the half-widths have left them."""
        positions = self.coordinates.positions
        if any(name.endswith("half_width") for name in self.coordinates.names):
            values = list(self.coordinates.named(free).values())
            filt = replace_leaves(self.job.filt, positions, values)
            small = self.job.source.columns <= _SMALL_NETWORK
            if with_reach(filt, np.inf if small else 1) is not filt:
                filt = cast_leaves(
                    with_reach(filt, np.inf if small else 2), self.job.layout.dtype
                )
                self.job = dataclasses.replace(self.job, filt=filt)
        return self.job


def statistics_of(loss: Loss) -> dict[str, Any]:
    """What a study must keep of each cycle."""
    return {
        "loss": jax.tree_util.Partial(_scalar, loss),
        "sensitivity": _sensitivity,
    }


def _scalar(loss: Loss, cycle: Cycle) -> Array:
    if (value := jnp.asarray(loss(cycle))).ndim:
        raise ValueError(f"loss returned shape {value.shape}, but must return a scalar.")
    return value


def _sensitivity(cycle: Cycle) -> Array:
    """The rise of the negative log-likelihood for a relative rise of the forecast error."""
    if cycle.innovations is None or cycle.observation is None:
        return jnp.ones(())
    return jnp.nansum(1 - cycle.observation.variances / cycle.innovations.variance)


class Trials:
    """Runs each point once, on the realizations of one key, and scores these cycles."""

    def __init__(
        self, objective: Objective, key: PRNGKeyArray, rows: range, count: int
    ) -> None:
        self.objective, self.key, self.rows, self.count = objective, key, rows, count
        self.cycles = np.arange(objective.job.lag, objective.job.cycles)
        self.scored = (self.cycles >= rows.start) & (self.cycles < rows.stop)
        self.done: dict[tuple[float, ...], Study] = {}

    def at(self, *points: np.ndarray) -> list[Study]:
        """Their trials. The realizations that they lack run side by side."""
        objective, names = self.objective, [tuple(x.round(9)) for x in points]
        ran = {
            name: len(self.done[name].spread) if name in self.done else 0 for name in names
        }
        for first in set(ran.values()) - {self.count}:
            todo = [name for name, count in ran.items() if count == first]
            free, numbers = np.array(todo), np.arange(first, self.count, dtype=np.uint32)
            job = dataclasses.replace(objective.reaching(free.max(axis=0)), key=self.key)
            values = objective.coordinates.named(free, job.layout.dtype).values()
            settings = list(zip(*values, strict=True))
            for i, part in job.batches(
                numbers, objective.batch_size, objective.mesh, settings
            ):
                before = [self.done[todo[i]]] if todo[i] in self.done else []
                self.done[todo[i]] = join_studies([*before, part])
            objective.cycles += len(todo) * len(numbers) * job.cycles
        return [self.done[name] for name in names]

    def series(self, point: np.ndarray, name: str = "loss") -> np.ndarray:
        """A score as `(realizations, cycles)`, which is NaN from a failure on."""
        (study,) = self.at(point)
        values = np.asarray((study.series or {})[name], float)
        failed = ~study.status.ok[:, None] & (self.cycles >= study.status.cycle[:, None])
        return np.where(failed | np.isinf(values), np.nan, values)

    def means(self, point: np.ndarray) -> np.ndarray:
        """The mean loss of each realization that stayed finite."""
        means = self.series(point)[:, self.scored].mean(axis=1)
        return means[np.isfinite(means)]

    @np.errstate(all="ignore")
    def gaps(self, point: np.ndarray, base: np.ndarray) -> np.ndarray:
        """The loss at `point` less that at `base`, by cycle, as a share of the error.

        A cycle after a failure counts as the worst of any, even within the burn-in.
        """
        self.at(point, base)
        loss = np.stack([self.series(point), self.series(base)])
        loss -= np.fmin.reduce(loss, axis=None)
        loss = np.where(np.isnan(loss), np.fmax.reduce(loss, axis=None), loss * self.scored)
        return np.nan_to_num((loss[0] - loss[1]) / self._unit(base) / self.scored.mean())

    def _unit(self, point: np.ndarray) -> float:
        """What doubling the error would add to the loss, or else its standard deviation."""
        known = {
            losses.innovation_nll: "sensitivity",
            losses.rmse: "loss",
            losses.crps: "loss",
        }
        name = next(
            (name for loss, name in known.items() if loss is self.objective.loss), None
        )
        values = np.nan_to_num(self.series(point, name or "loss")[:, self.scored])
        return float(np.median(values.mean(axis=1) if name else values.std(axis=1))) or 1.0

    @np.errstate(all="ignore")
    def difference(
        self, point: np.ndarray, base: np.ndarray, grow: bool = True
    ) -> Estimate:
        """The mean of the gaps, once a gain is clear or its error is tolerable."""
        objective = self.objective
        gap = estimate_of(
            np.resize(self.gaps(point, base).mean(axis=1), max(self.count, 2))
        )
        # A tie within the noise may hide a gain. One rare divergence is no tie: it raises
        # the mean by a whole standard error.
        error = gap.standard_error
        unclear = (
            gap.mean < error / 2 and gap.high > 0 and error > objective.policy.tolerance
        )
        if grow and unclear and 2 * self.count <= objective.most:
            self.count *= 2
            return self.difference(point, base)
        return gap
