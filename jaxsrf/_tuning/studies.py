"""Paired studies of parameter values, with as many realizations as their noise needs."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .. import losses
from .._studies.study import Estimate, Study, estimate, join_studies
from .objective import Objective


class Studies:
    """Runs each point once, on the realizations of one key, and scores these cycles."""

    def __init__(
        self, objective: Objective, key: PRNGKeyArray, rows: range, count: int
    ) -> None:
        self.objective, self.key, self.rows, self.count = objective, key, rows, count
        self.cycles = np.arange(objective.job.plan.lag, objective.job.plan.cycles)
        self.scored = (self.cycles >= rows.start) & (self.cycles < rows.stop)
        self.done: dict[tuple[float, ...], Study] = {}

    def at(self, *points: np.ndarray) -> list[Study]:
        """Their studies. The realizations that they lack run side by side."""
        objective, names = self.objective, [tuple(x.round(9)) for x in points]
        ran = {
            name: len(self.done[name].spread) if name in self.done else 0 for name in names
        }
        if todo := [(name, i) for name in ran for i in range(ran[name], self.count)]:
            free, numbers = map(np.array, zip(*todo, strict=True))
            job = dataclasses.replace(objective.reaching(free.max(axis=0)), key=self.key)
            values = objective.coordinates.named(free, objective.layout.dtype).values()
            study = job.run(
                objective.layout, numbers.astype(np.uint32), list(values),
                objective.batch_size, objective.devices, None,
            )  # fmt: skip
            objective.cycles += len(todo) * job.plan.cycles
            for name, count in ran.items():
                own = (free == name).all(axis=1)
                part = jax.tree.map(lambda x, own=own: x[own], study)
                self.done[name] = join_studies([self.done[name], part]) if count else part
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
        gap = estimate(np.resize(self.gaps(point, base).mean(axis=1), max(self.count, 2)))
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
