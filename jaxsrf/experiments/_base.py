"""What studies and tuning ask of an experiment."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._base.arrays import as_count
from .._base.ensembles import Ensemble, Layout, State, masked_variables
from .._base.keys import Stream, fold, member_keys
from .._filtering import cycle
from .._filtering.assimilation import scale_covariance
from .._filtering.filter import EnsembleFilter, check_is_filter
from .._filtering.state import Cause, FilterState
from .._kernel.analysis import depart
from .._kernel.inputs import Sighting
from .._kernel.statistics import summarize
from .._kernel.update import pose
from .._localization.localization import Localization
from .._observations.whitening import whiten
from ..diagnostics import Cycle


class Realization(eqx.Module):
    """One filter part of the way through one draw of an experiment."""

    state: FilterState
    truth: State | None
    key: PRNGKeyArray


class AbstractPlan(eqx.Module):
    """An experiment, checked against a filter and cast, for compiled code to run."""

    times: Array
    t0: Array
    burn_in: Any  # a NumPy integer, so that a new one never recompiles
    threshold: Array
    members: int = eqx.field(static=True)
    observations: int = eqx.field(static=True)
    R_ndim: int = eqx.field(static=True)
    #: Whether a cycle can have no forecast, as when the first time is t0.
    may_stand: bool = eqx.field(static=True)

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray) -> tuple[State | None, Ensemble]:
        """The truth, if there is one, and the members at `t0`."""

    @abc.abstractmethod
    def observe(
        self, truth: State | None, key: PRNGKeyArray, row: Array
    ) -> tuple[State | None, Sighting]:
        """The truth at a row's time, from that at the row before, and the row."""

    def check_placement(self, localization: Localization | None) -> None:
        """Raise if the observed places are known to differ from the localization's."""

    def hiding_from(self, row: int) -> Self:
        """The plan without the data from `row` on, if all realizations share them."""
        return self

    def comparable(self, truth: State | None) -> State | None:
        """The truth in the form of the filter's state."""
        return truth

    def start(self, filt: EnsembleFilter, key: PRNGKeyArray) -> Realization:
        """A realization before its first cycle."""
        truth, ensemble = self.draw(key)
        state = cycle.start(filt, ensemble, self.t0, fold(key, Stream.FILTER))
        return Realization(cycle.sized_for(filt, state, self.observations), truth, key)

    def step(
        self, filt: EnsembleFilter, now: Realization, row: Array
    ) -> tuple[Realization, Cycle]:
        """Assimilate one row."""
        truth, sighting = self.observe(now.truth, now.key, row)
        # The row is the same for a whole batch, and saying so keeps the times unbatched.
        before = jnp.where(row > 0, self.times[row - 1], self.t0)
        state = now.state._replace(time=before, cycle=row.astype(jnp.int32))
        if truth is not None:
            sound = stays_finite(now.truth, truth)
            state = state._replace(
                status=state.status._require(sound, Cause.TRUTH, state.cycle)
            )
        state, info, *_ = cycle.step(
            filt, state, self.times[row], sighting, (), self.may_stand
        )
        following = Realization(state, truth, now.key)
        return following, Cycle(
            info.prior,
            info.posterior,
            self.comparable(truth),
            info.innovations,
            info.obs_weight,
            filt.localization is not None,
            lambda lead: self._ahead(filt, following, row, lead),
        )

    def _ahead(
        self, filt: EnsembleFilter, now: Realization, row: Array, lead: int
    ) -> Cycle:
        last = len(self.times) - 1

        def advance(now: Realization, row: Array) -> Realization:
            truth, _ = self.observe(now.truth, now.key, row)
            return Realization(
                cycle.forecast(filt, now.state, self.times[row]), truth, now.key
            )

        rows = jnp.minimum(row + 1 + jnp.arange(as_count(lead, "lead")), last)
        now = lax.scan(lambda now, row: (advance(now, row), None), now, rows[:-1])[0]
        sighting = self.observe(now.truth, now.key, rows[-1])[1]
        now = advance(now, rows[-1])
        obs = jnp.where(row + lead > last, jnp.nan, sighting.obs)
        sighting = Sighting(
            obs, scale_covariance(sighting.R, filt.R_scale), sighting.observe
        )
        ensemble = now.state.ensemble
        matrix = Layout.of(ensemble).flatten(ensemble)
        departures = depart(ensemble, sighting, masked_variables(matrix))
        whitened = whiten(departures)
        stats = summarize(
            departures,
            departures,
            whitened,
            pose(matrix, whitened, None),
            now.state.status.ok,
        )
        return Cycle(
            ensemble,
            ensemble,
            self.comparable(now.truth),
            stats,
            jnp.where(departures.present, 1, jnp.nan).astype(obs.dtype),
            filt.localization is not None,
            lambda more: self._ahead(filt, now, row + lead, more),
        )


class AbstractExperiment(eqx.Module):
    """A source of realizations for a filter to run on."""

    burn_in: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _plan(self, members: int) -> tuple[AbstractPlan, Ensemble]:
        """The plan, and the shapes of its ensemble."""


def prepare(
    filt: EnsembleFilter, experiment: AbstractExperiment, members: int
) -> tuple[EnsembleFilter, AbstractPlan, Layout]:
    """Check a filter against an experiment, and cast both."""
    check_is_filter(filt)
    filt._check_has_model("A study")
    if not isinstance(experiment, AbstractExperiment):
        raise TypeError(
            "experiment must be a Twin or a Record, such as srf.experiments.lorenz96(), "
            f"but is {type(experiment).__name__}."
        )
    plan, shapes = experiment._plan(as_count(members, "members", 2))
    filt._check_fits(shapes, plan.observations, plan.R_ndim, len(plan.times))
    plan.check_placement(filt.localization)
    return filt._for(shapes), plan, Layout.of(shapes)


def draw_members(
    initial: Callable[[PRNGKeyArray], State], key: PRNGKeyArray, members: int
) -> Ensemble:
    """A draw of `initial` for each member."""
    return jax.vmap(lambda key: draw_state(initial, key))(member_keys(key, members))


def draw_state(initial: Callable[[PRNGKeyArray], State], key: PRNGKeyArray) -> State:
    """One draw of `initial`, as strongly typed floats."""
    return as_state(initial(key))


def stays_finite(before: State, after: State) -> Array:
    """Whether a state is finite wherever it was not masked before."""
    sound = jax.tree.map(
        lambda a, b: jnp.all(jnp.isfinite(b) | jnp.isnan(a)), before, after
    )
    return jnp.stack(jax.tree.leaves(sound)).all()


def as_state(tree: Any) -> Any:
    """The leaves as strongly typed float arrays, as a scan's carry needs."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, float)), tree)


def as_burn_in(burn_in: int, cycles: int) -> int:
    """Check that a burn-in leaves something to score."""
    if as_count(burn_in, "burn_in", 0) >= cycles:
        raise ValueError(
            f"burn_in is {burn_in}, but there are only {cycles} cycles, which include it."
        )
    return int(burn_in)


def usual_burn_in(cycles: int) -> int:
    """400 cycles, as in the tabulated scores, or a fifth of a shorter run."""
    return min(400, cycles // 5)
