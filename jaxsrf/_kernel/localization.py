"""The interface of a localization."""

import abc
from typing import Any

from jaxtyping import Array, PRNGKeyArray

from .._observations.innovation import Innovation
from .._observations.observation import Observation
from .._parameters.leaves import Checked, check_part, parts_of
from .._states.ensembles import Layout
from .._transforms.base import AbstractTransform
from .neighbourhood import Everywhere, Neighbourhood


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


def localize(
    localization: AbstractLocalization | None,
    background: Array,
    innovation: Innovation,
    observation: Observation,
    carry: Any,
    layout: Layout,
) -> tuple[Everywhere | Neighbourhood, Any]:
    """The neighbourhood of one analysis. After this, no code asks whether it is local."""
    if localization is None:
        return Everywhere(), None
    if not observation.error.keeps_places:
        raise ValueError(
            "R is a dense covariance, but localization needs independent errors: "
            "whitening would mix observations from different places. Pass variances, or "
            "a BlockCovariance for groups that each lie in one place."
        )
    return localization.neighbourhood(background, innovation.S, observation, carry, layout)


def is_localized(filt: Any) -> bool:
    """Whether a filter holds a localization."""
    return bool(parts_of(filt, AbstractLocalization))
