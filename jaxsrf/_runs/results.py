"""What a run keeps, and the result that holds it."""

from collections.abc import Callable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from .._cycle.estimate import Info, StateEstimate, info_of, needed
from .._cycle.feeds import AbstractFeed
from .._cycle.filter import AbstractFilter
from .._cycle.scan import Analysis
from .._cycle.state import FilterState, Status
from .._inputs.arrays import as_count, concrete
from .._kernel.statistics import Innovations
from .._observations.operators import predict
from .._states.ensembles import Ensemble, Layout, member_count
from .._states.view import View, in_view
from .._tables import Table, Tabular


def as_levels(quantiles: Sequence[float] | None) -> tuple[float, ...] | None:
    """Check the levels of quantiles."""
    if quantiles is None:
        return None
    levels = tuple(map(float, np.ravel(quantiles)))
    if not levels or not all(0 < level < 1 for level in levels):
        raise ValueError(
            f"quantiles must lie between 0 and 1, as in (0.05, 0.95), but is {quantiles}."
        )
    return levels


def ensemble_quantiles(ensemble: Ensemble, levels: tuple[float, ...]) -> Any:
    """Quantiles over the members, in the structure of one with a leading level axis."""
    return jax.tree.map(
        lambda x: jnp.quantile(x, jnp.asarray(levels, x.dtype), axis=0), ensemble
    )


def state_quantiles(
    estimate: StateEstimate, view: View | None, levels: tuple[float, ...]
) -> Any:
    """Those of the members' view or, if there are no members, of a Gaussian."""
    if estimate.members is not None:
        return ensemble_quantiles(in_view(view, estimate.members), levels)

    def gaussian(mean: Array, spread: Array) -> Array:
        return mean + jnp.multiply.outer(ndtri(jnp.asarray(levels, mean.dtype)), spread)

    return jax.tree.map(gaussian, estimate.mean, estimate.spread)


@final
class Save(eqx.Module):
    """What a run keeps beside the mean and the spread, and how often.

    Attributes:
        every: keep every so many analyses, and always the last. The log-likelihood still
            sums over all of them.
        innovations: keep `innovations`, `analysis_residual` and `obs_weight`.
        ensembles: keep the analysis members, as `ensembles`.
        quantiles: levels, such as (0.05, 0.95), for `quantiles` and `obs_quantiles`.
        fn: a function of each analysis's `Info`, kept as `saved`.
    """

    every: int = eqx.field(default=1, static=True, converter=lambda n: as_count(n, "every"))
    innovations: bool = eqx.field(default=True, static=True)
    ensembles: bool = eqx.field(default=False, static=True)
    quantiles: tuple[float, ...] | None = eqx.field(
        default=None, static=True, converter=as_levels
    )
    fn: Callable[[Info], Any] | None = None


def kept_of_estimate(
    save: Save,
    estimate: StateEstimate,
    filt: AbstractFilter,
    feed: AbstractFeed,
    cycle: Array,
) -> dict[str, Any]:
    """The fields of a `Run` that describe the state at the end of a cycle."""
    kept, members = {"mean": estimate.mean, "spread": estimate.spread}, estimate.members
    if save.ensembles:
        kept["ensembles"] = in_view(
            filt.view, needed(members, "an ensemble", "Save(ensembles=True)")
        )
    if save.quantiles is not None:
        kept["quantiles"] = state_quantiles(estimate, filt.view, save.quantiles)
    if save.quantiles is not None and members is not None:
        row = feed.rows.at(jnp.maximum(feed.last_row(cycle), 0), filt.view)
        predicted = predict(row.observe, members, row.values.dtype, filt.view)
        kept["obs_quantiles"] = ensemble_quantiles(predicted, save.quantiles)
    return kept


def kept_of_analysis(save: Save, analysis: Analysis) -> dict[str, Any]:
    """The fields of a `Run` that describe an analysis."""
    _, _, observation, estimate = analysis
    kept = (
        {} if save.fn is None else {"saved": save.fn(info_of(estimate, observation.view))}
    )
    if save.innovations:
        kept |= {"innovations": estimate.innovations, "obs_weight": estimate.obs_weight}
    if save.innovations and observation.predicted is None and estimate.members is not None:
        kept["analysis_residual"] = observation.measured - observation.predict_members(
            estimate.members
        ).mean(axis=0)
    return kept


@final
class Run(Tabular, eqx.Module):
    """A filter's or smoother's estimates. Series have a leading time axis.

    Attributes:
        times: the times that were kept.
        mean: the analysis mean, in the structure of one member.
        spread: the analysis standard deviation (ddof 1), before posterior inflation.
        log_likelihood: the sum over all times, or NaN if the filter gives none.
        state: the final state, from which a run or a forecast can go on.
        innovations: each time's `Innovations`.
        analysis_residual: `(T, p)` observation less the filter's mean analysed prediction.
        obs_weight: `(T, p)` quality control's weights: 1 for full trust, 0 if rejected
            or withheld, and NaN if missing.
        ensembles: `(T, members, ...)` the analysis members.
        levels: the levels of the quantiles.
        quantiles: `(T, levels, ...)` of the state.
        obs_quantiles: `(T, levels, p)` of the observed quantities, without their errors.
        saved: the series of `Save.fn`.

    The fields from `innovations` on are None unless `Save` keeps them, and the filter has
    them. All but `state` are in the filter's view. Weighted members are resampled at even
    steps, and a filter with no members has the quantiles of a Gaussian.
    """

    times: Float[Array, " time"]
    mean: Any
    spread: Any
    log_likelihood: Float[Array, ""]
    state: FilterState
    innovations: Innovations | None = None
    analysis_residual: Float[Array, "time obs"] | None = None
    obs_weight: Float[Array, "time obs"] | None = None
    ensembles: Any = None
    levels: tuple[float, ...] | None = eqx.field(default=None, static=True)
    quantiles: Any = None
    obs_quantiles: Float[Array, "time levels obs"] | None = None
    saved: Any = None

    @property
    def ensemble(self) -> Ensemble:
        """The final whole members, after inflation, if the filter has any."""
        return self.state.ensemble

    @property
    def status(self) -> Status:
        """Whether the run is sound and, if not, when and why it failed."""
        return self.state.status

    def _table(self) -> Table:
        if concrete(self.status.cause) is None or np.ndim(self.status.cause):
            return Table(
                "A traced or batched run",
                ["field", "shape"],
                [["times", str(self.times.shape)]],
            )
        found = {
            "times kept": len(self.times),
            "members": None if self.ensemble is None else member_count(self.ensemble),
            "variables": Layout.of(self.mean).size,
            "log-likelihood": self.log_likelihood,
        }
        rows = [[name, value] for name, value in found.items() if value is not None]
        if self.innovations is not None and (count := int(self.innovations.count.sum())):
            rows.append(
                ["chi-square per observation", self.innovations.chi_square.sum() / count]
            )
        title = f"Run from t = {float(self.times[0]):g} to {float(self.times[-1]):g}"
        return Table(title, ["quantity", "value"], rows, [f"Status: {self.status}"])
