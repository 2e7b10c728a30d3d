"""Paired comparisons of filters."""

import math
from collections.abc import Mapping
from typing import NamedTuple, final

import equinox as eqx
import numpy as np

from .._tables import Table, Tabular
from .study import Estimate, Study, estimate

_Z_95 = 1.959964


class Difference(NamedTuple):
    """One study less the baseline, over the realizations where neither diverged."""

    estimate: Estimate
    pairs: int


@final
class Comparison(Tabular, eqx.Module):
    """Studies of the same realizations, each against a baseline.

    Attributes:
        studies: the studies, by name.
        baseline: the name of the one that the others are compared with.
        score: the name of the score.
        differences: for each other study, the `estimate` of its score less the
            baseline's, and the number of `pairs` behind it.
    """

    studies: dict[str, Study]
    baseline: str = eqx.field(static=True)
    score: str = eqx.field(static=True)
    differences: dict[str, Difference]

    def realizations_for(self, precision: float) -> dict[str, int | None]:
        """How many realizations bring each 95% interval within ±`precision`.

        It allows for the pairs that divergence takes, and is None without two pairs.
        """
        if not precision > 0:
            raise ValueError(f"precision must be positive, but is {precision}.")
        count = len(self.studies[self.baseline].diverged)
        return {
            name: max(
                2, math.ceil(count * (_Z_95 * result.standard_error / precision) ** 2)
            )
            if pairs > 1
            else None
            for name, (result, pairs) in self.differences.items()
        }

    def _table(self) -> Table:
        rows = []
        for name, study in self.studies.items():
            against = ["", "", ""]
            if name != self.baseline:
                result, pairs = self.differences[name]
                against = [result.mean, result.interval(), str(pairs)]
            lost = f"{study.diverged.sum()} of {len(study.diverged)}"
            rows.append([name, study.estimate(self.score).mean, lost, *against])
        return Table(
            f"Paired differences in {self.score} from {self.baseline}",
            ["filter", self.score, "diverged", "difference", "95% interval", "pairs"],
            rows,
            ["A difference uses the realizations where neither filter diverged."],
        )


def compare(
    studies: Mapping[str, Study],
    *,
    baseline: str | None = None,
    score: str | None = None,
    check_experiment: bool = True,
) -> Comparison:
    """Compare studies that were run with one key on one experiment.

    `baseline` is the first study by default. `score` is any scalar score: by default the
    error, or for a `Record` the log-likelihood. Experiments may differ in their first
    members and their threshold; any other difference needs `check_experiment=False`.
    """
    is_studies = isinstance(studies, Mapping) and all(
        isinstance(s, Study) for s in studies.values()
    )
    if not is_studies or len(studies) < 2:
        raise ValueError(
            "studies must be a dictionary of at least two results of monte_carlo, such as "
            '{"ETKF": study, "DEnKF": other}.'
        )
    baseline = next(iter(studies)) if baseline is None else baseline
    if baseline not in studies:
        raise ValueError(f"baseline is {baseline!r}, but the studies are {list(studies)}.")
    base = studies[baseline]
    score = score or ("log_likelihood" if base.rmse is None else "rmse")
    if base._samples(score).ndim != 1:
        raise ValueError(
            f"score {score!r} has shape {base._samples(score).shape[1:]}, but must be "
            "a scalar."
        )
    differences = {}
    for name, study in studies.items():
        if not np.array_equal(study.seeds, base.seeds):
            raise ValueError(
                f"{name!r} and {baseline!r} ran different realizations, so they cannot be "
                "paired. Run both with the same key and number of realizations."
            )
        if check_experiment and len({study.experiment, base.experiment} - {None}) > 1:
            raise ValueError(
                f"{name!r} and {baseline!r} ran on different experiments, so they cannot "
                "be paired. If the two share their truths, pass check_experiment=False."
            )
        if name != baseline:
            both = ~(study.diverged | base.diverged)
            gaps = study._samples(score)[both] - base._samples(score)[both]
            differences[name] = Difference(estimate(gaps), int(both.sum()))
    return Comparison(dict(studies), baseline, score, differences)
