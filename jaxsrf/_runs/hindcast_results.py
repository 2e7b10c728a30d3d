"""The scores of forecasts by lead, and the forecasts themselves."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._cycle.state import FilterState, Status
from .._inputs.arrays import concrete
from .._tables import Table, Tabular

_COLUMNS_SHOWN = 4


@final
class ForecastScores(eqx.Module):
    """Scores against the observations, in natural units. NaN where there are none.

    Attributes:
        rmse: the root mean square error of the mean prediction.
        crps: the continuous ranked probability score, with the observations' errors.
        nse: the Nash–Sutcliffe efficiency: 1 is perfect, and 0 is no better than the mean
            of the scored observations.
        coverage: the share of observations inside the central band. Persistence has none.
    """

    rmse: Float[Array, "leads obs"]
    crps: Float[Array, "leads obs"]
    nse: Float[Array, "leads obs"]
    coverage: Float[Array, "leads obs"]


@final
class HindcastSeries(eqx.Module):
    """The forecasts of each row of the record. They are NaN until a lead has passed.

    Attributes:
        times: the times that the forecasts are for.
        leads: in rows.
        levels: those of the band's lower end, the median and its upper end.
        obs_mean: the mean predictions.
        obs_quantiles: where a measurement was expected to fall, with its error.
    """

    times: Float[Array, " time"]
    leads: tuple[int, ...] = eqx.field(static=True)
    levels: tuple[float, ...] = eqx.field(static=True)
    obs_mean: Float[Array, "time leads obs"]
    obs_quantiles: Float[Array, "time leads levels obs"]


@final
class Hindcast(Tabular, eqx.Module):
    """A filter's forecasts, scored by lead. Each score is `(leads, p)`.

    Attributes:
        leads: in rows of the record.
        band: the probability of the central band that `coverage` is about.
        names: those of the record's columns, if it has any.
        rmse: as in `ForecastScores`, and so are `crps`, `nse` and `coverage`.
        count: the number of forecasts behind each score, which is the same for all three.
        persistence: the scores of the last value that was known when a forecast was issued.
        open_loop: those of the same first members, run on with no assimilation.
        series: the forecasts, with `series=True`.
        state: the filter's at the end. Its status also tells of a forecast that failed.
    """

    leads: tuple[int, ...] = eqx.field(static=True)
    band: float = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    rmse: Float[Array, "leads obs"]
    crps: Float[Array, "leads obs"]
    nse: Float[Array, "leads obs"]
    coverage: Float[Array, "leads obs"]
    count: Int[Array, "leads obs"]
    persistence: ForecastScores
    open_loop: ForecastScores
    series: HindcastSeries | None
    state: FilterState

    @property
    def status(self) -> Status:
        """Whether the filter and its forecasts are sound."""
        return self.state.status

    @property
    def by_source(self) -> dict[str, ForecastScores]:
        """The scores of "filter", "open loop" and "persistence"."""
        own = ForecastScores(self.rmse, self.crps, self.nse, self.coverage)
        return {"filter": own, "open loop": self.open_loop, "persistence": self.persistence}

    def _table(self) -> Table:
        if concrete(self.rmse) is None or np.ndim(self.rmse) != 2:
            shape = [["rmse", str(np.shape(self.rmse))]]
            return Table("A traced or batched hindcast", ["field", "shape"], shape)
        names = self.names or [str(j) for j in range(self.rmse.shape[1])]
        rows = [
            [name, lead, source, *(x[i, j] for x in (s.rmse, s.crps, s.nse, s.coverage)),
             int(self.count[i, j])]
            for j, name in enumerate(names[:_COLUMNS_SHOWN])
            for i, lead in enumerate(self.leads)
            for source, s in self.by_source.items()
        ]  # fmt: skip
        notes = [f"Status: {self.status}"]
        if len(names) > _COLUMNS_SHOWN:
            notes.append(f"Shown: {_COLUMNS_SHOWN} of {len(names)} columns.")
        unscored = np.isnan(np.asarray(self.rmse))
        if np.any(np.isnan(np.asarray(self.open_loop.rmse)) & ~unscored):
            notes.append("The open loop failed, so it has no scores.")
        if self.status.ok and np.any(unscored & (self.count > 0)):
            notes.append("A column that observes a masked variable has no scores.")
        inside = f"in {100 * self.band:g}% band"
        header = ["column", "lead", "forecast", "RMSE", "CRPS", "NSE", inside, "count"]
        return Table(
            "Forecasts against the observations, by lead in rows", header, rows, notes
        )
