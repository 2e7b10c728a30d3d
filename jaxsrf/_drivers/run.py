"""Run a filter over a record, and the result that holds what it kept."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.compiling import compiled, standard_promotion
from .._base.descriptions import Result, Table, Variable, unfinished_table
from .._base.ensembles import Ensemble, Layout, member_count
from .._base.inputs import as_count, concrete
from .._base.labels import check_same_order, labels_of
from .._base.space import View, in_view
from .._base.status import Status
from .._filters.cycle import Cycle, StateEstimate, needed
from .._filters.filter import (
    AbstractFilter,
    cast_for,
    check_is_filter,
    cycles_done,
    members_like,
)
from .._filters.scan import Reduced, Sum, scan_cycles
from .._filters.source import Quiet, Realization, Source
from .._filters.state import FilterState, warn_of_faults
from .._kernel.innovation import Innovations
from .._observations.operators import predict, without_scale
from .._observations.record import Observations, check_is_record

_ROWS = {
    "times": "times kept",
    "members": "members",
    "variables": "variables",
    "log_likelihood": "log-likelihood",
    "chi_square": "chi-square per observation",
}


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
        fn: a function of each `Cycle`, kept as `saved`.
    """

    every: int = eqx.field(default=1, static=True, converter=lambda n: as_count(n, "every"))
    innovations: bool = eqx.field(default=True, static=True)
    ensembles: bool = eqx.field(default=False, static=True)
    quantiles: tuple[float, ...] | None = eqx.field(
        default=None, static=True, converter=as_levels
    )
    fn: Callable[[Cycle], Any] | None = None


def kept_of_estimate(
    save: Save,
    estimate: StateEstimate,
    filt: AbstractFilter,
    source: Source,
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
        row = source.record.at(jnp.maximum(source.last_row(cycle), 0), filt.view)
        predicted = predict(row.observe, members, row.values.dtype, filt.view)
        kept["obs_quantiles"] = ensemble_quantiles(predicted, save.quantiles)
    return kept


def kept_of_analysis(save: Save, cycle: Cycle) -> dict[str, Any]:
    """The fields of a `Run` that describe an analysis."""
    observation, members = cycle.observation, cycle.estimate.members
    assert observation is not None
    kept = {} if save.fn is None else {"saved": save.fn(cycle)}
    if save.innovations:
        kept |= {"innovations": cycle.innovations, "obs_weight": cycle.obs_weight}
    if save.innovations and observation.predicted is None and members is not None:
        predicted = observation.predict_members(members).mean(axis=0)
        kept["analysis_residual"] = observation.measured - predicted
    return kept


#: The variables that a run and a forecast share.
STATE_VARIABLES = {
    "{}_mean": Variable("time", "ensemble mean", leaf_axes="variable"),
    "{}_spread": Variable("time", "ensemble standard deviation", leaf_axes="variable"),
    "{}_quantiles": Variable("time level", "ensemble quantiles", leaf_axes="variable"),
    "obs_quantiles": Variable(
        "time level observation", "quantiles of the predicted observation"
    ),
}


@final
class Run(Result, eqx.Module):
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

    _variables: ClassVar = STATE_VARIABLES | {
        "{}_ensembles": Variable("time member", "ensemble members", leaf_axes="variable"),
        "innovation": Variable(
            "time observation", "observation less mean forecast", "innovations.residual"
        ),
        "innovation_variance": Variable(
            "time observation",
            "expected variance of the innovation",
            "innovations.variance",
        ),
        "analysis_residual": Variable("time observation", "observation less mean analysis"),
        "obs_weight": Variable("time observation", "weight given by quality control"),
        "obs_count": Variable(
            "time", "number of observations used", "innovations.count", int
        ),
        "chi_square": Variable(
            "time", "chi-square of the innovations", "innovations.chi_square"
        ),
        "log_likelihood": Variable(
            "time", "log density of the observations", "innovations.log_likelihood"
        ),
        "{}_saved": Variable("time", "saved series", leaf_axes="{}_saved"),
    }

    @property
    def ensemble(self) -> Ensemble:
        """The final whole members, after inflation, if the filter has any."""
        return self.state.ensemble

    @property
    def status(self) -> Status:
        """Whether the run is sound and, if not, when and why it failed."""
        return self.state.status

    def summary(self) -> dict[str, Any]:
        """The numbers in its table, as the command prints them in JSON."""
        found, chi_square = self.innovations, None
        if found is not None and (count := int(found.count.sum())):
            chi_square = found.chi_square.sum() / count
        return {
            "ok": self.status.ok,
            "status": str(self.status),
            "times": len(self.times),
            "members": None if self.ensemble is None else member_count(self.ensemble),
            "variables": Layout.of(self.mean).size,
            "log_likelihood": self.log_likelihood,
            "chi_square": chi_square,
        }

    def table(self) -> Table:
        if concrete(self.status.cause) is None or np.ndim(self.status.cause):
            return unfinished_table("run", "times", self.times)
        found = self.summary()
        rows = [[words, found[k]] for k, words in _ROWS.items() if found[k] is not None]
        title = f"Run from t = {float(self.times[0]):g} to {float(self.times[-1]):g}"
        return Table(title, ["quantity", "value"], rows, [f"Status: {found['status']}"])


@standard_promotion
def run_filter(
    filt: AbstractFilter,
    ensemble: Ensemble | FilterState,
    data: Observations,
    t0: Any = None,
    key: PRNGKeyArray | None = None,
    *,
    save: Save | None = None,
    analysis_times: Any = None,
) -> Run:
    """Assimilate a record, one time after another.

    Args:
        filt: the filter.
        ensemble: the members at `t0`, or the `state` of an earlier run, which then goes
            on exactly as one long run would.
        data: the observations. T times give T analyses.
        t0: the time of the members; by default the first observation time.
        key: needed by random transforms, noise and models.
        save: what to keep, and how often.
        analysis_times: analyse only at these times. Each analysis takes every row since
            the last, compared with the forecast at that row's own time. Innovations then
            hold a window's rows side by side.

    A failure does not raise, since one of a batch must not stop the rest: check
    `run.status.ok`. A lone run outside `jit` also warns. Reverse derivatives need memory of
    order √T.
    """
    filt, state, source, save = prepare_run(
        filt, ensemble, data, t0, key, save, analysis_times
    )
    run, _ = run_prepared(filt, state, source, save, _quiet(filt, state, source, save))
    warn_of_faults(filt.view, run.state, state)
    return run


def prepare_run(
    filt: AbstractFilter,
    ensemble: Ensemble | FilterState,
    data: Observations,
    t0: Any,
    key: PRNGKeyArray | None,
    save: Save | None,
    analysis_times: Any,
) -> tuple[AbstractFilter, FilterState, Source, Save]:
    """Check and cast the arguments of a run."""
    check_is_filter(filt)
    check_is_record(data)
    if not isinstance(save, Save | None):
        raise TypeError(f"save must be None or srf.Save(...), but is {save!r}.")
    if isinstance(ensemble, FilterState):
        state = ensemble
        _check_can_resume(state, data, t0, key)
        t0 = state.time
    else:
        t0 = data.times[(0,) * data.times.ndim] if t0 is None else t0
        if without_scale(data.observe) is None:
            check_same_order(labels_of(ensemble), data.names)
        state = filt.init(ensemble, t0, key)
    members = members_like(state)
    source = Source.of(data, members, filt.view, t0)
    source = source.for_filter(filt, data.times, t0, analysis_times, cycles_done(state))
    return cast_for(filt, members), state, source, save or Save()


def _quiet(
    filt: AbstractFilter, state: FilterState, source: Source, save: Save
) -> Quiet | None:
    """The cycles between bursts, unless the filter or `Save.fn` would see them narrowed."""
    if save.fn is not None or (quiet := source.quiet(filt)) is None:
        return None
    wide, narrow = (
        eqx.filter_eval_shape(x.sized, filt, state) for x in (source, quiet.source)
    )
    return quiet if eqx.tree_equal(wide, narrow) else None


def _check_can_resume(state: FilterState, data: Observations, t0: Any, key: Any) -> None:
    if t0 is not None or key is not None:
        raise ValueError(
            "A state carries its own time and key, so t0 and key must be None. To start "
            "afresh from its members, pass state.ensemble."
        )
    time, cycles, forecasts, first = map(
        concrete, (state.time, state.cycle, state.forecasts, data.times[0])
    )
    if time is None or first is None or time.ndim or first.ndim:
        return
    if cycles and not forecasts and first.astype(time.dtype) == time:
        raise ValueError(
            f"Row 0 of times ({first}) repeats the time of the state's last analysis. "
            "Resume with the rows after it."
        )


class Piece(NamedTuple):
    """Some cycles of a run. One program serves any `first` and `length`."""

    first: Any
    length: Any
    room: int  # for the rows that it keeps
    total: Sum  # of the log-likelihood so far


@compiled
def run_prepared(
    filt: AbstractFilter,
    state: FilterState,
    source: Source,
    save: Save,
    quiet: Quiet | None = None,
    piece: Piece | None = None,
) -> tuple[Run, Sum]:
    """Run what `prepare_run` returned, or a piece of it."""

    def reduce(_: Realization, cycle: Cycle) -> Reduced:
        kept = kept_of_estimate(save, cycle.estimate, filt, source, cycle.number)
        kept |= kept_of_analysis(save, cycle) | {"times": source.times[cycle.number]}
        return Reduced(log_likelihood_of(cycle, source), kept)

    first, length, room, total = piece or (0, len(source.times), 0, None)
    end, summed, kept = scan_cycles(
        filt, source, Realization(source.sized(filt, state)), reduce, length,
        first=first, total=total, every=save.every, quiet=quiet, room=room,
    )  # fmt: skip
    run = Run(log_likelihood=summed.total, state=end.state, levels=save.quantiles, **kept)
    return run, summed


def log_likelihood_of(cycle: Cycle, source: Source) -> Float[Array, ""]:
    """That of one cycle, or NaN if the filter gives none."""
    term = jnp.nan if cycle.log_likelihood is None else cycle.log_likelihood
    return jnp.asarray(term, source.record.values.dtype)
