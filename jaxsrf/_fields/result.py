"""What an analysis of gridded members returns."""

import dataclasses
from typing import Any, final

import numpy as np

from .._inputs.extras import import_extra
from .._tables import Table, Tabular

COMPARED = "assimilated", "withheld"
_FIT = {
    "variable": "Variable",
    "fate": "Observations",
    "count": "Count",
    "background_bias": "Background bias",
    "background_rmse": "Background RMSE",
    "background_spread": "Background spread",
    "analysis_bias": "Analysis bias",
    "analysis_rmse": "Analysis RMSE",
    "analysis_spread": "Analysis spread",
}


@final
@dataclasses.dataclass(frozen=True, repr=False)
class FieldAnalysis(Tabular):
    """The result of `analyse_fields`. It prints as its `fit`.

    Attributes:
        ensemble: the analysed `Dataset`, or the paths of the files that were written.
        observations: the table as a `DataFrame`, with the members' mean and spread at each
            row (`background`, `background_spread`, `analysis`, `analysis_spread`), the
            quality control's `weight`, and its `fate`.
        fit: a `DataFrame` of the bias (mean less value), RMSE and spread, for each
            variable's assimilated rows and its withheld ones.
        variables: those that were analysed.
        members: how many took part.
        left_out: the reason for each member that did not.
    """

    ensemble: Any
    observations: Any
    fit: Any
    variables: tuple[str, ...]
    members: int
    left_out: dict[str, str]

    def _table(self) -> Table:
        fates = self.observations["fate"].value_counts()
        notes = [f"Rows {fate}: {n}." for fate, n in fates.items() if fate not in COMPARED]
        notes += [f"Left out: {name}." for name in self.left_out]
        shown = [key for key in _FIT if not key.endswith("bias")]
        return Table(
            f"Analysis of {', '.join(self.variables)} in {self.members} members",
            [_FIT[key] for key in shown],
            list(self.fit[shown].itertuples(index=False)),
            notes,
        )


def fit_of(variable: np.ndarray, value: np.ndarray, results: dict[str, np.ndarray]) -> Any:
    """The `fit` of a `FieldAnalysis`."""
    rows = []
    for name in np.unique(variable).tolist():
        for fate in COMPARED:
            if (own := (variable == name) & (results["fate"] == fate)).any():
                rows.append([name, fate, int(own.sum())])
                for stage in ("background", "analysis"):
                    error, spread = (
                        (results[stage] - value)[own],
                        results[f"{stage}_spread"][own],
                    )
                    rows[-1] += [
                        error.mean(),
                        *np.sqrt(np.mean([error**2, spread**2], axis=1)),
                    ]
    return import_extra("pandas", "files").DataFrame(rows, columns=list(_FIT))
