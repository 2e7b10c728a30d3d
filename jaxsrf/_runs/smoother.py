"""The smoother, which applies each analysis to earlier states as well."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._compute.compiling import compiled
from .._compute.promotion import standard_promotion
from .._cycle.estimate import StateEstimate
from .._cycle.faults import warn_of_faults
from .._cycle.feeds import AbstractFeed, Realization
from .._cycle.filter import AbstractFilter, refuse
from .._cycle.scan import Analysis, scan_cycles
from .._cycle.state import FilterState
from .._inputs.arrays import as_count
from .._observations.record import Observations
from .._states.ensembles import Ensemble, blanked
from .results import Run, Save, kept_of_analysis, kept_of_estimate
from .run import prepare_run


@standard_promotion
def run_smoother(
    filt: AbstractFilter,
    ensemble: Ensemble | FilterState,
    data: Observations,
    lag: int | None = None,
    t0: Any = None,
    key: PRNGKeyArray | None = None,
    *,
    save: Save | None = None,
    analysis_times: Any = None,
) -> Run:
    """Estimate each time from later observations too (Evensen and van Leeuwen 2000).

    Each estimate sees the next `lag` analyses, or with None the whole record. On a
    chaotic model, a small ensemble's covariances across long times are noise, and a lag
    of a few error-doubling times does better than the whole record.

    The other arguments and the result are those of `run_filter`. The innovations, the
    likelihood and the final state are the filter's. The whole record keeps every
    ensemble in memory; under localization its cost also grows as the square of its length.
    """
    filt, state, feed, save = prepare_run(
        filt, ensemble, data, t0, key, save, analysis_times
    )
    refuse("A smoother", filt.why_not_across_times())
    longest = len(feed.times) - 1
    lag = longest if lag is None else min(as_count(lag, "lag", 0), longest)
    backward = lag == longest and filt.backward_pass is not None
    run = _smooth(filt, state, feed, save, 0 if backward else lag, backward)
    warn_of_faults(filt.view, run.state, state)
    return run


@compiled
def _smooth(
    filt: AbstractFilter,
    state: FilterState,
    feed: AbstractFeed,
    save: Save,
    lag: int,
    backward: bool,
) -> Run:
    length = len(feed.times)

    def describe(estimate: StateEstimate, cycle: Array) -> dict[str, Any]:
        return kept_of_estimate(save, estimate, filt, feed, jnp.maximum(cycle, 0))

    def recalled(belief: Any, lag: Any, cycle: Array) -> dict[str, Any]:
        return describe(filt.recall(belief, lag), cycle - lag)

    def reduce(_: None, analysis: Analysis) -> tuple[None, Any]:
        cycle, now, estimate = analysis.cycle, analysis.now, analysis.estimate
        own = estimate.log_likelihood, kept_of_analysis(save, analysis)
        if lag:
            return None, (own, recalled(now.state.belief, lag, cycle))
        return None, (own, estimate if backward else describe(estimate, cycle))

    belief = filt.remember(feed.sized(filt, state).belief, lag)
    start = Realization(state._replace(belief=belief))
    end, _, ((terms, kept), outputs) = scan_cycles(filt, feed, start, reduce, None, length)
    belief, ok = end.state.belief, end.state.status.ok
    if backward:
        outputs = jax.vmap(describe)(
            blanked(ok, filt.backward_pass(outputs)), jnp.arange(length)
        )
    elif lag:
        last = jax.vmap(recalled, (None, 0, None))(
            belief, jnp.arange(lag)[::-1], jnp.asarray(length - 1)
        )
        outputs = jax.tree.map(lambda a, b: jnp.concatenate([a[lag:], b]), outputs, last)

    kept |= outputs | {"times": feed.times}
    if save.every > 1:
        rows = np.unique([*range(save.every - 1, length, save.every), length - 1])
        kept = jax.tree.map(lambda series: series[rows], kept)
    state, total = (
        end.state._replace(belief=filt.remember(belief, 0)),
        jnp.sum(jnp.nan if terms is None else terms),
    )
    return Run(log_likelihood=total, state=state, levels=save.quantiles, **kept)
