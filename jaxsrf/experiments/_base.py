"""What an experiment is: a source of first members, of rows and perhaps of a truth."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._inputs.arrays import as_count
from .._observations.observation import Observation
from .._random.keys import member_keys
from .._states.ensembles import Ensemble, State, as_arrays, warn_of_counters
from .._states.view import View


class AbstractSource(eqx.Module):
    """An experiment, checked and cast. A feed reads it as it does a record's `Rows`."""

    times: Array
    t0: Array
    burn_in: Any  # a NumPy integer, so that a new one never recompiles
    threshold: Array
    members: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    R_ndim: int = eqx.field(static=True)
    #: Whether a cycle can have no forecast, as when the first time is t0.
    may_stand: bool = eqx.field(static=True)
    #: Whether divergence is judged by the truth's climate, for want of a threshold.
    by_climate: bool = eqx.field(static=True, default=False, kw_only=True)

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, view: View | None) -> tuple[State | None, Ensemble]:
        """The truth, if there is one, and the members at `t0`."""

    @abc.abstractmethod
    def at(self, row: Array, view: View | None, truth: Any, key: Any) -> Observation:
        """The observations of one row, given the truth at its time."""

    @abc.abstractmethod
    def observed(self) -> tuple[Any, Any]:
        """The operator, and a table that is NaN where an observation is missing."""

    def advance(self, truth: Any, key: Any, row: Array) -> tuple[Any, Any]:
        """The truth at a row from that at the row before, and whether it is sound."""
        return truth, True

    def factorized(self) -> Self:
        """Before a scan: the source with a constant R factorized."""
        return self

    def hiding_from(self, row: int) -> Self:
        """The source without the data from `row` on, if all realizations share them."""
        return self

    def comparable(self, truth: Any) -> Any:
        """The truth in the form of the filter's state."""
        return truth


class AbstractExperiment(eqx.Module):
    """A source of realizations for a filter to run on."""

    burn_in: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _source(self, members: int, view: View | None) -> tuple[AbstractSource, Ensemble]:
        """The source, and the shapes of its ensemble."""

    @abc.abstractmethod
    def _exact_times(self, analysis_times: Any) -> Any:
        """The times of its rows, once they are known to allow these analysis times."""

    @abc.abstractmethod
    def _makers(self) -> Any:
        """What decides its truths and observations, and so whether studies are paired."""

    @property
    def _draws_members(self) -> bool:
        return True


def draw_members(
    initial: Callable[[PRNGKeyArray], State],
    key: PRNGKeyArray,
    members: int,
    view: View | None,
) -> Ensemble:
    """A draw of `initial` for each member."""
    return jax.vmap(lambda key: as_state(initial(key), view))(member_keys(key, members))


def as_state(tree: Any, view: View | None) -> Any:
    """The leaves as arrays: in their own dtypes under a view, and otherwise as floats."""
    if view is None:
        warn_of_counters(tree, "state")
        tree = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, float)), tree)
    return as_arrays(tree)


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
