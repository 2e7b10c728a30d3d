"""One analysis in a filter: inflation, quality control, the kernel and the status."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.ensembles import Ensemble, Layout
from .._base.keys import Stream, fold
from .._base.loops import select
from .._inflation.base import Evidence
from .._kernel.analysis import depart
from .._kernel.inputs import Sighting
from .._kernel.iteration import relinearize
from .._kernel.statistics import summarize
from .._kernel.update import pose, update
from .._kernel.weights import Weights
from .._localization.neighbourhood import Neighbourhood
from .._observations.whitening import Departures, Whitened, whiten
from .parts import AbstractFilter
from .state import Cause, FilterState, Info, Status


class Assimilated(NamedTuple):
    """The next state and the report, with what a smoother needs."""

    state: FilterState
    info: Info
    earlier: list[Float[Array, "members state"]]
    weights: Weights | None


def blank_if_failed(ensemble: Ensemble, status: Status) -> Ensemble:
    """All NaN after a failure, so that no one mistakes the members for an estimate."""
    return jax.tree.map(lambda leaf: jnp.where(status.ok, leaf, jnp.nan), ensemble)


def assimilate(
    filt: AbstractFilter,
    state: FilterState,
    sighting: Sighting,
    neighbourhood: Neighbourhood | None,
    earlier: Sequence[Float[Array, "members state"]] = (),
    advance: Callable[[FilterState], FilterState] = lambda state: state,
) -> Assimilated:
    """Analyse the state. `advance` carries members from it to the observations' time."""
    space = filt._space(state.ensemble)
    key = fold(state.key, state.cycle)
    sighting = Sighting(
        sighting.obs,
        scale_covariance(sighting.R, filt.R_scale),
        sighting.observe,
        sighting.predicted,
    )
    inflater = _Inflater(filt, space.layout, neighbourhood, fold(key, Stream.INFLATION))
    inflater.check_fits(state.inflation)
    start = space.flatten(state.ensemble)
    # A sound ensemble is NaN only where it is masked, so one member shows the mask.
    masked = jnp.isnan(start[0])
    if any(part._acts_before for part in filt._inflations):
        present = depart(state.ensemble, sighting, masked).present
        start = inflater.before(start, state.inflation, present)

    def carry_on(matrix: Array) -> FilterState:
        return advance(state._replace(ensemble=space.unflatten(matrix)))

    prior = carry_on(start)
    raw = depart(prior.ensemble, sighting, masked)
    weight, strikes = jnp.ones_like(raw.residual), state.strikes
    if filt.quality_control is not None:
        weight, strikes = filt.quality_control._weigh(raw, strikes)

    def controlled(departures: Departures) -> Departures:
        return departures if filt.quality_control is None else departures.weighted(weight)

    def look(matrix: Array) -> Whitened:
        return whiten(controlled(depart(carry_on(matrix).ensemble, sighting, masked)))

    whitened = whiten(controlled(raw))
    problem = pose(start, whitened, key)
    linear = relinearize(start, whitened, look, neighbourhood, filt.iterate)
    last = problem if linear is whitened else pose(start, linear, key)
    result = update([start, *earlier], last, filt.transform, neighbourhood, key)
    posterior = carry_on(result.ensembles[0])

    valid = linear.valid if neighbourhood is None else linear.valid & neighbourhood.valid
    status = prior.status._require(valid, Cause.INVALID_INPUT, state.cycle)
    status = status._require(result.solved, Cause.ANALYSIS, state.cycle)
    status = select(status.ok, posterior.status, status)
    analysed = blank_if_failed(posterior.ensemble, status)
    inflated, carry = inflater.after(
        space.flatten(analysed), space.flatten(prior.ensemble), state.inflation, whitened
    )
    following = FilterState(
        space.unflatten(inflated), posterior.time, state.cycle + 1, jnp.int32(0),
        state.key, status, carry, strikes,
    )  # fmt: skip
    statistics = summarize(raw, controlled(raw), whitened, problem, status.ok)
    info = Info(
        prior.ensemble, analysed, statistics, jnp.where(raw.present, weight, jnp.nan)
    )
    return Assimilated(following, info, result.ensembles[1:], result.weights)


def scale_covariance(R: Array, scale: Array) -> Array:
    """R with its variances multiplied by `scale`, and its correlations kept."""
    if R.ndim == 2 and scale.ndim == 1:
        scale = jnp.outer(jnp.sqrt(scale), jnp.sqrt(scale))
    return R * scale


class _Inflater(NamedTuple):
    """Runs the filter's inflation schemes, on the variables that observations reach."""

    filt: AbstractFilter
    layout: Layout
    neighbourhood: Neighbourhood | None
    key: PRNGKeyArray | None

    def local_sum(self, values: Float[Array, " obs"]) -> Float[Array, " state"]:
        if self.neighbourhood is None:
            return jnp.full(self.layout.size, values.sum())
        return self.neighbourhood.local_sum(values, self.layout.size)

    def reached(self, present: Bool[Array, " obs"]) -> Bool[Array, " state"]:
        return self.local_sum(present.astype(self.layout.dtype)) > 0

    def parts(self, carry: Any) -> list[tuple[Any, Any, PRNGKeyArray | None]]:
        carries = carry if isinstance(self.filt.inflation, tuple) else (carry,)
        pairs = zip(self.filt._inflations, carries, strict=False)
        return [(part, carry, fold(self.key, i)) for i, (part, carry) in enumerate(pairs)]

    def check_fits(self, carry: Any) -> None:
        found, expected = (
            jax.tree.map(jnp.shape, tree)
            for tree in (carry, jax.eval_shape(lambda: self.filt._first_carry(self.layout)))
        )
        if found != expected:
            raise ValueError(
                "The state comes from a filter with another kind of inflation: it carries "
                f"{found}, and this filter needs {expected}. Start afresh with "
                "filt.init(state.ensemble, state.time)."
            )

    def before(self, forecast: Array, carry: Any, present: Array) -> Array:
        for part, own, key in self.parts(carry):
            if part._acts_before:
                inflated = part._before(_unmasked(forecast), own, self.layout, key)
                forecast = _where_reached(self.reached(present), inflated, forecast)
        return forecast

    def after(
        self, posterior: Array, prior: Array, carry: Any, whitened: Whitened
    ) -> tuple[Array, Any]:
        evidence = Evidence(_unmasked(prior), whitened, self.local_sum)
        carries = []
        for part, own, key in self.parts(carry):
            inflated, own = part._after(
                _unmasked(posterior), own, evidence, self.layout, key
            )
            posterior = _where_reached(self.reached(whitened.present), inflated, posterior)
            carries.append(own)
        if isinstance(self.filt.inflation, tuple):
            return posterior, tuple(carries)
        return posterior, next(iter(carries), None)


def _unmasked(matrix: Array) -> Array:
    """Zeros for NaN, which would otherwise reach the gradient of a shared factor."""
    return jnp.where(jnp.isnan(matrix), 0, matrix)


def _where_reached(reached: Array, inflated: Array, original: Array) -> Array:
    return jnp.where(reached & ~jnp.isnan(original), inflated, original)
