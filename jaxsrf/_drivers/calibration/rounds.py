"""One round of a calibration: record the predictions, and analyse the survivors."""

import dataclasses
import enum
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base.compiling import compiled
from ..._base.ensembles import Ensemble, member_count, member_mean
from ..._base.linalg.lapack import square_factor
from ..._base.linalg.products import dot
from ..._base.loops import if_needed, select
from ..._base.parameters import leaves_in_range
from ..._base.random import fold
from ..._base.space import Space
from ..._base.status import Cause
from ..._kernel.interfaces import AbstractLocalization
from ..._kernel.iteration import AbstractIteration
from ..._kernel.step import Carries, Method, prepare
from ..._kernel.transforms.base import AbstractTransform, Problem
from ..._observations.observation import Observation
from ..._observations.operators import to_error_scale
from .schemes import AbstractScheme, next_share, standardized


class Stage(enum.IntEnum):
    """Where a calibration stands. Checkpoints hold these numbers."""

    RUNNING = 0
    LAST_RUN = 1
    DONE = 2
    TOO_MANY_FAILED = 3
    NOT_FINITE = 4
    NEEDS_ALL_MEMBERS = 5
    CROWDED = 6


class InverseProblem(eqx.Module):
    """What stays the same in every round.

    Attributes:
        totals: the share of the data that is used after each round, if that is fixed.
        most: the most analyses.
        is_counted: whether it makes exactly so many.
        fewest: the survivors that it needs.
    """

    prior: Ensemble
    observation: Observation
    transform: AbstractTransform
    bounds: Any
    localization: AbstractLocalization | None
    key: Any
    scheme: AbstractScheme
    totals: tuple[float, ...] | None = eqx.field(static=True)
    most: int = eqx.field(static=True)
    is_counted: bool = eqx.field(static=True)
    fewest: int = eqx.field(static=True)

    @property
    def method(self) -> Method:
        """The parts of each analysis."""
        return Method(self.transform, self.localization)


@final
class _Linearization(AbstractIteration):
    """A scheme's regression on the latest members, in the place of an iteration."""

    scheme: AbstractScheme
    latest: Float[Array, "members state"]
    is_kalman: bool = eqx.field(static=True)

    def linearize(self, background: Array, problem: Problem, *_: Any, **__: Any) -> Any:
        S, s = self.scheme.linearize(
            background, self.latest, problem.S, problem.s, self.is_kalman
        )
        return dataclasses.replace(problem, S=S, s=s), None


class Round(NamedTuple):
    """What changes, under the names that checkpoints use."""

    ensemble: Ensemble
    predicted: Float[Array, "members obs"]
    prior_predicted: Float[Array, "members obs"]
    failed_in: Int[Array, " members"]  # the run, or -1
    misfit: Float[Array, " runs"]
    totals: Float[Array, " runs"]
    rounds: Int[Array, ""]
    stage: Int[Array, ""]
    is_settled: Array
    step: Float[Array, ""]
    damping: Float[Array, ""]
    localization: Any

    @property
    def is_unfinished(self) -> Array:
        """Whether the members must be run again."""
        return self.stage < Stage.DONE


@compiled
def start(setup: InverseProblem) -> Round:
    """Before the prior has been run."""
    space, values = Space.of(setup.prior, None, setup.bounds), setup.observation.values
    members, one = member_count(setup.prior), jnp.ones((), values.dtype)
    blank, runs = jnp.zeros((members, len(values)), one.dtype), setup.most + 1
    carries = setup.method.start(space.flatten(setup.prior), space.layout, setup.key)
    is_valid = setup.observation.valid & leaves_in_range(setup.method)
    return Round(
        space.project(setup.prior), blank, blank, jnp.full(members, -1, jnp.int32),
        jnp.full(runs, jnp.nan, one.dtype), jnp.zeros(runs, one.dtype), jnp.int32(0),
        _either(is_valid, Stage.RUNNING, Stage.NOT_FINITE), jnp.asarray(True),
        one * jnp.inf, one, carries.localization,
    )  # fmt: skip


def _either(flag: Any, if_true: Any, if_false: Any) -> Array:
    return jnp.where(flag, jnp.int32(if_true), jnp.int32(if_false))


def whitened_misses(observation: Observation, predicted: Array, alive: Array) -> Array:
    """`(members, p)` each member's residuals, with zeros for what is missing or failed."""
    used = alive[:, None] & observation.present
    scaled = to_error_scale(observation.observe, jnp.where(used, predicted, 1))
    residuals = jnp.where(used, jnp.nan_to_num(observation.values) - scaled, 0)
    return observation.whitened(residuals)[0]


@compiled
def record_predictions(setup: InverseProblem, now: Round, predicted: Array) -> Round:
    """With these predictions, their misfit, and the members that have failed."""
    alive, observation = now.failed_in < 0, setup.observation
    squares = jnp.sum(whitened_misses(observation, predicted, alive) ** 2, axis=1)
    failed_in = _either(alive & ~jnp.isfinite(squares**2), now.rounds, now.failed_in)
    alive = failed_in < 0
    squares = jnp.sum(whitened_misses(observation, predicted, alive) ** 2, axis=1)
    count = jnp.maximum(observation.present.sum(), 1).astype(squares.dtype)
    if setup.totals is not None:
        total = jnp.asarray(setup.totals, squares.dtype).take(now.rounds, mode="clip")
    else:
        total = jnp.minimum(now.totals[now.rounds] + next_share(squares, alive, count), 1)
    is_cut = (now.rounds + 1 == setup.most) & (total < 1)
    stage = _either(now.stage == Stage.LAST_RUN, Stage.DONE, now.stage)
    return now._replace(
        predicted=predicted,
        prior_predicted=jnp.where(now.rounds == 0, predicted, now.prior_predicted),
        failed_in=failed_in,
        misfit=now.misfit.at[now.rounds].set(squares.mean(where=alive) / count),
        totals=now.totals.at[now.rounds + 1].set(jnp.where(is_cut, 1, total), mode="drop"),
        stage=_either(alive.sum() < setup.fewest, Stage.TOO_MANY_FAILED, stage),
        is_settled=now.is_settled & ~is_cut,
    )


@compiled
def analysed(setup: InverseProblem, now: Round, has_gaps: bool) -> Round:
    """After the next analysis. With `has_gaps`, failed members may stand among the rest."""
    space, observation = Space.of(now.ensemble, None, setup.bounds), setup.observation
    gaps = _Gaps(now.failed_in < 0 if has_gaps else None)
    latest, prior = (
        gaps.closed(space.flatten(x)) for x in (now.ensemble, space.project(setup.prior))
    )
    used = (now.failed_in < 0)[:, None] & observation.present
    predicted = to_error_scale(observation.observe, jnp.where(used, now.predicted, 1))
    observation = dataclasses.replace(observation, predicted=gaps.closed(predicted))
    before, total = now.totals[now.rounds], now.totals[now.rounds + 1]
    background, share, key = latest, total - before, fold(setup.key, now.rounds)
    if setup.scheme.last_step:  # iterations converge only if each draws the same numbers
        background, share, key = prior, total, setup.key
    is_kalman = setup.localization is None and not setup.transform.why_not_kalman_mean()
    step = prepare(
        setup.method._replace(iterate=_Linearization(setup.scheme, latest, is_kalman)),
        space.natural,
        space.layout.unflatten(background),
        observation.scaled(1 / jnp.where(share > 0, share, 1)),
        Carries(localization=now.localization),
        key,
    )
    (posterior,), failure = step.apply()
    ensemble = space.unflatten(gaps.opened(posterior), now.ensemble)
    following = now._replace(
        ensemble=ensemble,
        rounds=now.rounds + 1,
        stage=_either(total < 1, Stage.RUNNING, Stage.LAST_RUN),
        localization=step.carries.localization,
    )
    if setup.scheme.last_step:
        following = _iterated(setup, now, following, gaps, setup.scheme.last_step)
    new, old = (member_mean(space.natural.flatten(x)) for x in (ensemble, now.ensemble))
    is_finite = ~failure.failed & jnp.all(jnp.isfinite(new) == jnp.isfinite(old))
    fault = _either(
        failure.cause == Cause.INCOMPLETE.value, Stage.CROWDED, Stage.NOT_FINITE
    )
    return following._replace(stage=_either(is_finite, following.stage, fault))


def _iterated(
    setup: InverseProblem, now: Round, proposed: Round, gaps: "_Gaps", tolerance: float
) -> Round:
    """The proposal, shortened if the steps have stopped shrinking, or else convergence."""
    space = Space.of(now.ensemble, None, setup.bounds)
    old, new = space.flatten(now.ensemble), space.flatten(proposed.ensemble)
    latest, moved = jax.lax.stop_gradient((gaps.closed(old), gaps.closed(new)))
    rows = jnp.concatenate([moved - latest, latest - member_mean(latest)])
    rows, inverse = standardized(rows, latest)
    if len(inverse) < len(latest):  # the same norms, with no members × members array
        inverse = square_factor(inverse.T).T
    change, own = (jnp.sum(x**2) for x in jnp.split(dot(rows, inverse), 2))
    has_all = now.totals[now.rounds] >= 1
    step = jnp.where(has_all, jnp.sqrt(change / jnp.maximum(own, 1)), jnp.inf)
    damping = jnp.where(has_all & (step >= now.step), now.damping / 2, now.damping)
    is_last = proposed.rounds == setup.most
    proposed = proposed._replace(
        ensemble=space.unflatten(new + (damping - 1) * (new - old), now.ensemble),
        stage=_either(is_last, Stage.LAST_RUN, Stage.RUNNING),
        is_settled=now.is_settled & (~is_last | setup.is_counted),
        step=step,
        damping=damping,
    )
    converged = now._replace(stage=jnp.int32(Stage.DONE))
    return select((step < tolerance) & (not setup.is_counted), converged, proposed)


class _Gaps(NamedTuple):
    """Under `jit` the failed rows must stay. They go to the survivors' mean, and the
    survivors spread so that the covariance is theirs alone. The ETKF leaves both so."""

    alive: Array | None

    def _spread(self, matrix: Array, power: float) -> Array:
        if self.alive is None:
            return matrix
        alive = self.alive[:, None]
        count = jnp.maximum(alive.sum(), 2).astype(matrix.dtype)
        mean = jnp.where(alive, matrix, 0).sum(axis=0) / count
        scale = ((len(matrix) - 1) / (count - 1)) ** power
        return mean + jnp.where(alive, matrix - mean, 0) * scale

    def closed(self, matrix: Array) -> Array:
        return self._spread(matrix, 0.5)

    def opened(self, matrix: Array) -> Array:
        return self._spread(matrix, -0.5)


def advance_round(setup: InverseProblem, now: Round, predicted: Any) -> Round:
    """A whole round outside `jit`, where the failed members are taken out."""
    now = record_predictions(setup, now, predicted)
    if now.stage != Stage.RUNNING:
        return now
    rows = np.flatnonzero(np.asarray(now.failed_in) < 0)
    if len(rows) == len(now.failed_in):
        return analysed(setup, now, False)
    own = setup.prior, now.ensemble, now.predicted, now.failed_in
    prior, ensemble, predicted, failed_in = jax.tree.map(lambda x: x[rows], own)
    part = now._replace(ensemble=ensemble, predicted=predicted, failed_in=failed_in)
    part = analysed(dataclasses.replace(setup, prior=prior), part, False)
    ensemble = jax.tree.map(lambda x, new: x.at[rows].set(new), now.ensemble, part.ensemble)
    return part._replace(
        ensemble=ensemble, predicted=now.predicted, failed_in=now.failed_in
    )


def advance_round_traced(setup: InverseProblem, now: Round, predicted: Array) -> Round:
    """A whole round under `jit`. A calibration that has ended is left alone."""
    seen = record_predictions(setup, now, predicted)
    allows_gaps = setup.transform.is_etkf and setup.localization is None
    if not allows_gaps:
        is_stuck = (seen.stage == Stage.RUNNING) & (seen.failed_in >= 0).any()
        seen = seen._replace(stage=_either(is_stuck, Stage.NEEDS_ALL_MEMBERS, seen.stage))
    runs = seen.stage == Stage.RUNNING
    seen = if_needed(runs, lambda x: select(runs, analysed(setup, x, allows_gaps), x), seen)
    return select(now.is_unfinished, seen, now)
