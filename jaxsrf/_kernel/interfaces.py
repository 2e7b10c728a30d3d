"""The interfaces of the parts that surround the transform in an analysis."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.ensembles import Layout
from .._base.parameters import Checked, check_part, parts_of
from .._observations.observation import Observation
from .neighbourhood import Neighbourhood
from .transforms.base import AbstractTransform


class AbstractLocalization(Checked):
    """Decides, at each analysis, which observations each variable sees."""

    def start(self, ensemble: Array, layout: Layout, key: PRNGKeyArray | None) -> Any:
        """What it carries from cycle to cycle, at the start."""
        return None

    @abc.abstractmethod
    def neighbourhood(
        self,
        background: Array,
        S: Array,
        observation: Observation,
        carry: Any,
        layout: Layout,
    ) -> tuple[Neighbourhood, Any]:
        """The neighbourhood, as from `Neighbourhood.of`, and the next carry.

        `background` is `(members, n)`, and `S` is as in `Problem`, before any inflation.
        """

    def check_record(self, observe: Any, values: Any, cycles: int | None) -> None:
        """Raise unless it serves these rows for so many cycles; None is one analysis."""


def check_localization(localization: Any, transform: AbstractTransform) -> None:
    """Raise unless this is None, or a localization that the transform allows."""
    example = "Localization(state_coords, obs_coords, half_width)"
    check_part("localization", localization, AbstractLocalization, example)
    if localization is not None:
        check_is_local(transform)


def check_is_local(transform: AbstractTransform) -> None:
    """Raise unless the transform can solve at each site apart."""
    if reason := transform.why_not_local():
        raise ValueError(
            f"{type(transform).__name__} cannot be localized: {reason}. Use ETKF(), "
            "Serial(), DEnKF() or Stochastic()."
        )


def is_localized(filt: Any) -> bool:
    """Whether a filter holds a localization."""
    return bool(parts_of(filt, AbstractLocalization))


class Evidence(NamedTuple):
    """What an analysis had to work with.

    Attributes:
        prior: `(members, n)` the ensemble that entered it, after any prior inflation.
        S: as in `Problem`.
        s: as in `Problem`.
        present: as in `Problem`.
        local_sum: takes a value for each observation to their sum for each variable,
            weighted by any taper.
    """

    prior: Float[Array, "members state"]
    S: Float[Array, "members obs"]
    s: Float[Array, " obs"]
    present: Bool[Array, " obs"]
    local_sum: Callable[[Float[Array, " obs"]], Float[Array, " state"]]


class AbstractInflation(Checked):
    """Widens the ensemble before the analysis, after it, or both.

    Methods see the view as a matrix, with bounded variables in transformed space.
    The filter keeps their result only for variables that an observation reached.
    """

    #: Whether finite members stay finite, which saves a pass over them in each cycle.
    _stays_finite: ClassVar[bool] = False
    #: Whether it compares each member with its own prior.
    _pairs_members: ClassVar[bool] = False

    @property
    def acts_before(self) -> bool:
        """Whether `before` does anything. By default, whether it is defined."""
        return type(self).before is not AbstractInflation.before

    def start(self, ensemble: Array, layout: Layout, key: PRNGKeyArray | None) -> Any:
        """What the scheme carries from cycle to cycle, at the start."""
        return None

    def before(
        self,
        forecast: Float[Array, "members state"],
        carry: Any,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> Float[Array, "members state"]:
        """The ensemble that enters the analysis."""
        return forecast

    def after(
        self,
        posterior: Float[Array, "members state"],
        carry: Any,
        evidence: Evidence,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> tuple[Float[Array, "members state"], Any]:
        """The ensemble that starts the next forecast, and the next carry."""
        return posterior, carry


class AbstractQualityControl(Checked):
    """Gives each observation a weight in [0, 1] that divides its error variance."""

    def start(self, count: int) -> Any:
        """What it carries from cycle to cycle, at the start, for so many observations."""
        return None

    @abc.abstractmethod
    def weigh(
        self,
        innovation: Float[Array, " obs"],
        background_variance: Float[Array, " obs"],
        error_variance: Float[Array, " obs"],
        present: Bool[Array, " obs"],
        carry: Any,
    ) -> tuple[Float[Array, " obs"], Any]:
        """The weights, and the next carry. A missing observation has an innovation of 0."""
