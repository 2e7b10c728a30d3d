"""One cycle of an experiment, as statistics and losses see it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cycle.estimate import StateEstimate, needed
from .._kernel.statistics import Innovations
from .._observations.observation import Observation
from .._states.ensembles import Ensemble, State, dynamic_part, repeated

Statistic = TypeVar("Statistic")

_OF_MOMENTS: list[Any] = []


class _Fields(NamedTuple):
    prior: Ensemble
    posterior: Ensemble
    truth: State | None
    innovations: Innovations | None
    obs_weight: Float[Array, " obs"] | None
    localized: bool
    ahead: Callable[[int], "Cycle"]


class Cycle(_Fields):
    """What a loss may look at, in the view. A field is None if the filter has none.

    Attributes:
        prior: the ensemble that met the observations.
        posterior: the analysed ensemble, before posterior inflation.
        truth: the true state, or None for a `Record`.
        innovations: the statistics of the prior against the observations.
        obs_weight: the weight that quality control gave each observation.
        localized: whether the filter is localized.
        ahead: `ahead(lead)` is the `Cycle` that many observation times later, had the
            filter assimilated nothing more. Its prior and posterior are that forecast.
    """

    # The last two stand beside the tuple, since programs unpack that.
    def __new__(
        _cls,
        prior: Ensemble,
        posterior: Ensemble,
        truth: State | None,
        innovations: Innovations | None,
        obs_weight: Any,
        localized: bool,
        ahead: Callable[[int], "Cycle"],
        estimate: StateEstimate | None = None,
        observation: Observation | None = None,
    ) -> Self:
        cycle = super().__new__(
            _cls, prior, posterior, truth, innovations, obs_weight, localized, ahead
        )
        vars(cycle).update(estimate=estimate, observation=observation)
        return cycle

    @property
    def observation(self) -> Observation | None:
        """The observations of this time, with the errors that the filter assumes."""
        return vars(self).get("observation")

    @property
    def estimate(self) -> StateEstimate:
        """The filter's own estimate, whose `mean` and `spread` every filter has."""
        found: StateEstimate | None = vars(self).get("estimate")
        return found or StateEstimate.of(self.posterior, innovations=self.innovations)


@final
class OfCycle(eqx.Module):
    """Makes a function of a `Cycle`, such as a loss, a statistic of a study."""

    function: Callable[[Cycle], Any]


def evaluate(statistic: Any, cycle: Cycle) -> Any:
    """A statistic's value, whichever of the two signatures it has."""
    if isinstance(statistic, OfCycle):
        return statistic.function(cycle)
    if any(statistic is known for known in _OF_MOMENTS):
        return statistic(cycle.prior, cycle.estimate, cycle.truth)
    name = getattr(statistic, "__name__", type(statistic).__name__)
    return statistic(
        cycle.prior,
        needed(cycle.posterior, "an ensemble", f"The statistic {name}"),
        cycle.truth,
    )


def of_moments(statistic: Statistic) -> Statistic:
    """Mark a statistic that reads only `moments`, and so serves any filter."""
    _OF_MOMENTS.append(statistic)
    return statistic


def moments(posterior: Ensemble | StateEstimate) -> tuple[Ensemble, Float[Array, " state"]]:
    """The mean, as an ensemble of one, and each variable's standard deviation."""
    estimate = (
        posterior if isinstance(posterior, StateEstimate) else StateEstimate.of(posterior)
    )
    return repeated(estimate.mean, 1), as_matrix(repeated(estimate.spread, 1))[0]


def as_matrix(ensemble: Ensemble) -> Float[Array, "members state"]:
    """The members side by side, without any estimated constants."""
    leaves = jax.tree.leaves(dynamic_part(ensemble))
    return jnp.concatenate([jnp.reshape(x, (len(x), -1)) for x in leaves], axis=1)


def beside_truth(
    ensemble: Ensemble, truth: State | None
) -> tuple[Float[Array, "members state"], Float[Array, " state"]]:
    """The members as a matrix, and the truth as a row that matches."""
    if truth is None:
        raise ValueError(
            "This statistic or loss needs the truth, but a Record has none. Use a Twin, or "
            "one that needs only observations, such as srf.losses.innovation_nll."
        )
    found = jax.tree.map(jnp.shape, dynamic_part(truth))
    expected = jax.tree.map(lambda x: jnp.shape(x)[1:], dynamic_part(ensemble))
    if found != expected:
        raise ValueError(
            f"The truth has shape {found}, but a member has {expected}. Give the Twin a "
            "function `resolved` that takes its truth to the filter's state."
        )
    return as_matrix(ensemble), as_matrix(
        jax.tree.map(lambda x: jnp.asarray(x)[None], truth)
    )[0]
