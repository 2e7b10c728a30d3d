"""The result of a Monte Carlo study."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt32

from .._base.descriptions import Result, Table, Variable, format_cell
from .._base.status import Status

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


def estimate_of(samples: np.ndarray) -> Estimate:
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
class Study(Result, eqx.Module):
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

    _variables: ClassVar = {
        "rmse": Variable(
            "realization", "time mean of the root mean square error of the analysis mean"
        ),
        "spread": Variable(
            "realization", "time mean of the root mean variance of the analysis"
        ),
        "diverged": Variable(
            "realization",
            "whether the filter failed or its error passed the threshold",
            dtype=bool,
        ),
        "failure_cause": Variable(
            "realization", "why the filter failed", "status.cause", int
        ),
        "failure_cycle": Variable(
            "realization", "cycle of the failure, or -1", "status.cycle", int
        ),
        "seeds": Variable("realization", "data of the realization's random key", dtype=int),
        "{}": Variable("realization", "time mean", "statistics"),
        "{}_series": Variable("realization cycle", "value at each cycle"),
    }

    def _scores(self) -> dict[str, Any]:
        scores = {"spread": self.spread, **self.statistics}
        if self.rmse is None:
            return scores
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self.spread / self.rmse
        return {"rmse": self.rmse, "spread": self.spread, "spread/rmse": ratio} | scores

    @property
    def main_score(self) -> str:
        """The name of the error or, for a `Record`, of the likelihood."""
        return "log_likelihood" if self.rmse is None else "rmse"

    def samples(self, name: str | None = None) -> np.ndarray:
        """A score of every realization; by default the `main_score`."""
        scores, name = self._scores(), name or self.main_score
        if name not in scores:
            raise ValueError(f"The study has no score {name!r}. It has {list(scores)}.")
        return np.asarray(scores[name])

    def estimate(self, name: str | None = None) -> Estimate:
        """A score's mean and 95% interval, over the realizations that did not diverge."""
        return estimate_of(self.samples(name)[~self.diverged])

    def summary(self) -> dict[str, Any]:
        """Each score's estimate and median, as the command prints them in JSON."""
        scores = {}
        for name in self._scores():
            result, kept = self.estimate(name), self.samples(name)[~self.diverged]
            median = np.median(kept, axis=0) if len(kept) else result.mean
            scores[name] = result._asdict() | {"median": median}
        sizes = {"members": self.members, "realizations": len(self.diverged)}
        return sizes | {"diverged": int(self.diverged.sum()), "scores": scores}

    def table(self) -> Table:
        rows, notes = [], []
        for name, score in self.summary()["scores"].items():
            if math.prod(shape := np.shape(score["mean"])) > _MOST_ROWS:
                notes.append(f"{name} has shape {shape}: see study.estimate({name!r}).")
                continue
            for i, (*numbers, median) in enumerate(
                zip(*map(np.ravel, score.values()), strict=True)
            ):
                label = f"{name}[{i}]" if shape else name
                rows.append([label, numbers[0], Estimate(*numbers).interval(), median])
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
