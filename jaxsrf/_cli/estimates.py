"""What `jaxsrf assimilate` says about its run."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import numpy as np

import jaxsrf as srf

from .._states.ensembles import dynamic_part
from .._tables import Table
from ..plots._variables import side_by_side, variable_names
from .models import column_names

_MOST_ROWS = 12
_OVERCONFIDENT, _UNDERCONFIDENT = 2.0, 0.5  # chi-square per observation


@final
@dataclasses.dataclass(frozen=True)
class Estimates:
    """A run, with what is needed to judge and to label it."""

    run: srf.Run
    data: srf.Observations
    truth: Any
    given_names: Sequence[str] | None
    burn_in: int

    @functools.cached_property
    def names(self) -> list[str]:
        """The state's variables, and then the estimated constants."""
        return variable_names(self.run.mean, self.given_names, self.data)

    @property
    def size(self) -> int:
        """The number of variables, without the constants."""
        return sum(x[0].size for x in jax.tree.leaves(dynamic_part(self.run.mean)))

    @property
    def columns(self) -> Sequence[str]:
        """The names of the record's columns."""
        return column_names(self.data)

    def summary(self) -> dict[str, Any]:
        """Everything, for JSON."""
        return {
            "ok": self.run.status.ok,
            "status": str(self.run.status),
            "times": len(self.run.times),
            "log_likelihood": self.run.log_likelihood,
            "chi_square": self._chi_square,
            "rmse": self._rmse,
            "final": self._final,
            "columns": self._checks,
        }

    def tables(self) -> list[Table]:
        """The run, its last estimates, and the checks of each column."""
        whole = self.run._table()
        rows = [row for row in whole.rows if not row[0].startswith("chi-square")]
        scores = {"chi-square per observation": self._chi_square, "rmse": self._rmse}
        rows += [[name, score] for name, score in scores.items() if score is not None]
        tables = [whole._replace(rows=rows, notes=[*whole.notes, *self._advice()])]
        if not self.run.status.ok:
            return tables
        # Constants come last, and matter most when a long state is cut short.
        hidden = range(_MOST_ROWS, self.size)
        header = ["variable", "mean", "deviation", "5%", "95%"]
        tables.append(_table("Estimates at the last time", header, self._final, hidden))
        if self._checks:
            header = ["column", "used", "rejected", "deviation", "whiteness p"]
            title = "Checks of each column, with the error that its residuals imply"
            hidden = range(_MOST_ROWS, len(self._checks))
            tables.append(_table(title, header, self._checks, hidden))
        return tables

    @functools.cached_property
    def _final(self) -> dict[str, dict[str, float]]:
        run = self.run
        last = jax.tree.map(lambda x: x[-1:], (run.mean, run.spread, run.quantiles))
        mean, spread = (side_by_side(x)[0] for x in last[:2])
        low, _, high = side_by_side(last[2], leading=2)[0]
        return {
            name: {"mean": mean[i], "deviation": spread[i], "low": low[i], "high": high[i]}
            for i, name in enumerate(self.names)
        }

    @functools.cached_property
    def _consistency(self) -> Any:
        if not self.run.status.ok or len(self.run.times) - self.burn_in < 2:
            return None
        check = eqx.filter_jit(srf.diagnostics.consistency)
        return jax.device_get(check(self.run, burn_in=self.burn_in))

    @property
    def _chi_square(self) -> float | None:
        return None if self._consistency is None else float(self._consistency.chi_square)

    @functools.cached_property
    def _checks(self) -> dict[str, dict[str, Any]]:
        if (found := self._consistency) is None:
            return {}
        rejected = np.sum(np.asarray(self.run.obs_weight)[self.burn_in :] == 0, axis=0)
        deviation = np.sqrt(np.where(found.desroziers_R >= 0, found.desroziers_R, np.nan))
        return {
            name: {
                "used": int(found.count[j]),
                "rejected": int(rejected[j]),
                "implied_deviation": deviation[j],
                "whiteness_p_value": found.whiteness_p_value[j],
            }
            for j, name in enumerate(self.columns)
        }

    @functools.cached_property
    def _rmse(self) -> float | None:
        if self.truth is None:
            return None
        mean, truth = (side_by_side(dynamic_part(x)) for x in (self.run.mean, self.truth))
        return float(np.sqrt(np.mean((mean - truth)[self.burn_in :] ** 2, axis=1)).mean())

    def _advice(self) -> list[str]:
        found = self._consistency
        if found is None or not found.chi_square_p_value < 0.01:
            return []
        if found.chi_square > _OVERCONFIDENT:
            return [
                "The filter is overconfident, so its bands are too narrow. Try larger",
                "errors, --model-noise or --inflation; `jaxsrf tune` can set them.",
            ]
        if found.chi_square < _UNDERCONFIDENT:
            return [
                "The forecasts miss by less than expected: the errors may be overstated."
            ]
        return []


def _table(
    title: str, header: list[str], entries: dict[str, dict[str, Any]], hidden: range
) -> Table:
    rows = [
        [name, *entry.values()]
        for i, (name, entry) in enumerate(entries.items())
        if i not in hidden
    ]
    notes = [f"{len(hidden)} more are left out; --json has them all."] if hidden else []
    return Table(title, header, rows, notes)
