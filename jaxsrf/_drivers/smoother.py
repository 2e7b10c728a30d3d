"""The smoother, which applies each analysis to earlier states as well."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.compiling import compiled, standard_promotion
from .._base.ensembles import Ensemble, anomalies, blanked, finite_anomalies
from .._base.inputs import as_count
from .._base.linalg.products import LowRank, dot, identity_like
from .._base.space import Space, View
from .._filters.cycle import Cycle, StateEstimate
from .._filters.filter import AbstractFilter
from .._filters.scan import Reduced, scan_cycles
from .._filters.source import Realization, Source
from .._filters.state import FilterState, warn_of_faults
from .._kernel.interfaces import is_localized
from .._kernel.weights import Weights
from .._observations.record import Observations
from .run import (
    Run,
    Save,
    kept_of_analysis,
    kept_of_estimate,
    log_likelihood_of,
    prepare_run,
)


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
    filt, state, source, save = prepare_run(
        filt, ensemble, data, t0, key, save, analysis_times
    )
    longest = len(source.times) - 1
    lag = longest if lag is None else min(as_count(lag, "lag", 0), longest)
    run = _smooth(filt, state, source, save, lag)
    warn_of_faults(filt.view, run.state, state)
    return run


@compiled
def _smooth(
    filt: AbstractFilter, state: FilterState, source: Source, save: Save, lag: int
) -> Run:
    length, state = len(source.times), source.sized(filt, state)
    filt.remember(state.belief, min(lag, 1))  # which raises unless it can smooth
    backward = lag == length - 1 and _gives_weights(filt, state, source)
    lag = 0 if backward else lag

    def describe(estimate: StateEstimate, cycle: Array) -> dict[str, Any]:
        return kept_of_estimate(save, estimate, filt, source, jnp.maximum(cycle, 0))

    def recalled(belief: Any, lag: Any, cycle: Array) -> dict[str, Any]:
        return describe(filt.recall(belief, lag), cycle - lag)

    def reduce(now: Realization, cycle: Cycle) -> Reduced:
        output: Any = cycle.estimate
        if lag:
            output = recalled(now.state.belief, lag, cycle.number)
        elif not backward:
            output = describe(output, cycle.number)
        return Reduced(
            log_likelihood_of(cycle, source), (kept_of_analysis(save, cycle), output)
        )

    start = Realization(state.replace(belief=filt.remember(state.belief, lag)))
    end, summed, (kept, outputs) = scan_cycles(filt, source, start, reduce, length)
    belief, ok = end.state.belief, end.state.status.ok
    if backward:
        smoothed = blanked(ok, _backward_pass(filt.view, outputs))
        outputs = jax.vmap(describe)(smoothed, jnp.arange(length))
    elif lag:
        last = jax.vmap(recalled, (None, 0, None))(
            belief, jnp.arange(lag)[::-1], jnp.asarray(length - 1)
        )
        outputs = jax.tree.map(lambda a, b: jnp.concatenate([a[lag:], b]), outputs, last)
    kept |= outputs | {"times": source.times}
    if save.every > 1:
        rows = np.unique([*range(save.every - 1, length, save.every), length - 1])
        kept = jax.tree.map(lambda series: series[rows], kept)
    state = end.state.replace(belief=filt.remember(belief, 0))
    return Run(log_likelihood=summed.total, state=state, levels=save.quantiles, **kept)


def _gives_weights(filt: AbstractFilter, state: FilterState, source: Source) -> bool:
    """Whether each analysis has one set of weights. Those of every site are too many."""

    def first_weights() -> Any:
        def reduce(_: Realization, cycle: Cycle) -> Reduced:
            return Reduced(kept=cycle.estimate.backward)

        return scan_cycles(filt, source, Realization(state), reduce, 1)[2]

    return not is_localized(filt) and jax.eval_shape(first_weights) is not None


def _backward_pass(view: View | None, estimates: StateEstimate) -> StateEstimate:
    """Apply all later analyses to each stacked estimate, by their running product."""
    whole, weights = estimates.ensemble, estimates.backward
    first, bounds = jax.tree.map(lambda x: x[0], (whole, estimates.bounds))
    space = Space.of(first, view, bounds)
    posteriors = jax.vmap(space.flatten)(whole)
    (cycles, members), T = weights.w.shape, weights.T
    is_low_rank = (
        isinstance(T, LowRank)
        and T.excess is None
        and cycles * (T.left.shape[-1] + 1) < members
    )
    later = _in_low_rank if is_low_rank else _as_matrices
    smoothed = posteriors + later(weights, jax.vmap(finite_anomalies)(posteriors))
    return jax.vmap(lambda x, own: StateEstimate.of(space.unflatten(x, own), view))(
        smoothed, whole
    )


def _as_matrices(weights: Weights, X: Float[Array, "time members state"]) -> Array:
    """What the later analyses add to each time's anomalies."""

    def step(change: Array, row: tuple[Array, Weights]) -> tuple[Array, Array]:
        # The later analyses together add `change @ anomalies` to an ensemble.
        later = identity_like(change) + change
        (added,) = jax.linear_transpose(row[1].increments, later)(later.T)
        return change + anomalies(added).T, dot(change, row[0])

    start = jnp.zeros((X.shape[1], X.shape[1]), X.dtype)
    return lax.scan(step, start, (X, weights), reverse=True)[1]


def _in_low_rank(weights: Any, X: Float[Array, "time members state"]) -> Array:
    """The same, when the analyses together have a lower rank than there are members.

    Analysis k adds Lₖ times the product of Rₖ and the anomalies. Each product follows from
    the earlier ones through the small matrices RₖLⱼ.
    """
    (cycles, members, _), T = X.shape, weights.T
    L = jnp.concatenate([T.left, jnp.ones((cycles, members, 1), X.dtype)], axis=2)
    R = jnp.concatenate([T.right, weights.w[:, None] / math.sqrt(members - 1)], axis=1)
    contract = functools.partial(jnp.einsum, precision="highest")
    coupling = contract("krm,jmq->krjq", R, jax.vmap(anomalies)(L))
    first = contract("krm,tmn->krtn", R, X)

    def step(k: Array, products: Array) -> Array:
        own = first[k] + contract("rjq,jqtn->rtn", coupling[k], products)
        return products.at[k].set(jnp.where((jnp.arange(cycles) < k)[:, None], own, 0))

    return contract(
        "kmr,krtn->tmn", L, lax.fori_loop(0, cycles, step, jnp.zeros_like(first))
    )
