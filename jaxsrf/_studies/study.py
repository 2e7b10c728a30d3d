"""The result of a Monte Carlo study."""

from collections.abc import Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt32

from .._cycle.state import Status
from .._tables import Table, Tabular, format_cell

_MOST_ROWS = 8  # of one statistic in a printed table


class Estimate(NamedTuple):
    """A mean over realizations, its standard error, and its 95% interval (Student's t)."""

    mean: Any
    standard_error: Any
    low: Any
    high: Any

    def interval(self) -> str:
        """The interval of a scalar, as text."""
        return (
            "n/a"
            if np.isnan(self.low)
            else f"{format_cell(self.low)} to {format_cell(self.high)}"
        )


def estimate(samples: np.ndarray) -> Estimate:
    """The estimate from samples along the first axis. NaN if there are too few."""
    from scipy.special import stdtrit  # slow to import, and needed only here

    count, blank = len(samples), np.full(samples.shape[1:], np.nan)[()]
    mean = samples.mean(axis=0, dtype=np.float64) if count else blank
    if count < 2:
        return Estimate(mean, blank, blank, blank)
    error = samples.std(axis=0, ddof=1, dtype=np.float64) / np.sqrt(count)
    half = stdtrit(count - 1, 0.975) * error
    return Estimate(mean, error, mean - half, mean + half)


@final
class Study(Tabular, eqx.Module):
    """Each realization's scores: time means after the burn-in.

    Attributes:
        rmse: the root mean square error of the analysis mean. None for a `Record`.
        spread: the root mean variance of the analysis.
        diverged: whether the filter failed, or its error passed the threshold.
        status: when and why each realization failed, if it did.
        statistics: the statistics that were asked for, by name. A `Record` always has
            "log_likelihood", per cycle.
        series: with `series=True`, every score at every cycle, by name, as
            `(realizations, cycles, ...)`.
        seeds: the data of each realization's key, which shows whether studies are paired.
        members: the size of the ensemble.
        experiment: a digest of what made the truths and observations, for the same purpose.
    """

    rmse: Float[np.ndarray, " realizations"] | None
    spread: Float[np.ndarray, " realizations"]
    diverged: Bool[np.ndarray, " realizations"]
    status: Status
    statistics: dict[str, Any]
    series: dict[str, Any] | None
    seeds: UInt32[np.ndarray, "realizations words"]
    members: int = eqx.field(static=True)
    experiment: str | None = eqx.field(static=True, default=None)

    def _scores(self) -> dict[str, Any]:
        scores = {"spread": self.spread, **self.statistics}
        if self.rmse is None:
            return scores
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self.spread / self.rmse
        return {"rmse": self.rmse, "spread": self.spread, "spread/rmse": ratio} | scores

    @property
    def _main_score(self) -> str:
        return "log_likelihood" if self.rmse is None else "rmse"

    def _samples(self, name: str) -> np.ndarray:
        scores = self._scores()
        if name not in scores:
            raise ValueError(f"The study has no score {name!r}. It has {list(scores)}.")
        return np.asarray(scores[name])

    def estimate(self, name: str = "rmse") -> Estimate:
        """A score's mean and 95% interval, over the realizations that did not diverge."""
        return estimate(self._samples(name)[~self.diverged])

    def _table(self) -> Table:
        rows, notes = [], []
        for name, score in self._scores().items():
            samples = np.reshape(score, (len(score), -1))[~self.diverged]
            if samples.shape[1] > _MOST_ROWS:
                notes.append(
                    f"{name} has shape {score.shape[1:]}: see study.estimate({name!r})."
                )
                continue
            for i, column in enumerate(samples.T):
                result, median = (
                    estimate(column),
                    np.median(column) if len(column) else np.nan,
                )
                label = f"{name}[{i}]" if score.ndim > 1 else name
                rows.append([label, result.mean, result.interval(), median])
        count, lost = len(self.diverged), int(self.diverged.sum())
        left_out = ", which the table leaves out" if lost else ""
        notes.append(f"Diverged: {lost} of {count} ({lost / count:.1%}){left_out}.")
        if count > 1 and all(np.all(x == x[0]) for x in self._scores().values()):
            notes.append("Nothing is random here, so every realization is the same run.")
        if not np.all(self.status.ok):
            notes.append(str(self.status))
        title = f"Study of {count} realizations with {self.members} members"
        return Table(title, ["score", "mean", "95% interval", "median"], rows, notes)


def join_studies(studies: Sequence[Study]) -> Study:
    """One study from parts that ran different realizations."""

    def join(*parts: Any) -> Any:
        return (np if isinstance(parts[0], np.ndarray) else jnp).concatenate(parts)

    joined: Study = jax.tree.map(join, *studies)
    return joined
