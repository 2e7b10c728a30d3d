"""The interface of an inflation scheme."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.ensembles import Layout
from .._base.leaves import Checked
from .._observations.whitening import Whitened


class Evidence(NamedTuple):
    """What an analysis had to work with."""

    #: The ensemble that entered the analysis, after any prior inflation.
    prior: Float[Array, "members state"]
    whitened: Whitened
    #: Sums values of the observations for each variable, weighted by any taper.
    local_sum: Callable[[Float[Array, " obs"]], Float[Array, " state"]]


class AbstractInflation(Checked):
    """Widens the ensemble before the analysis, after it, or both.

    Methods see the ensemble as a matrix, with bounded variables in transformed space.
    The filter keeps their result only for variables that an observation reached.
    """

    @property
    def _acts_before(self) -> bool:
        """whether `_before` does anything."""
        return False

    def _init(self, size: int, dtype: DTypeLike) -> Any:
        """What the scheme carries from cycle to cycle, at the start."""
        return None

    def _before(
        self,
        forecast: Float[Array, "members state"],
        carry: Any,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> Float[Array, "members state"]:
        """The ensemble that enters the analysis."""
        return forecast

    def _after(
        self,
        posterior: Float[Array, "members state"],
        carry: Any,
        evidence: Evidence,
        layout: Layout,
        key: PRNGKeyArray | None,
    ) -> tuple[Float[Array, "members state"], Any]:
        """The ensemble that starts the next forecast, and the next carry."""
        return posterior, carry
