"""The interface of an inflation scheme."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._parameters.leaves import Checked
from .._states.ensembles import Layout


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
