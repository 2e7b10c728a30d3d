"""The loss of a filter on an experiment, as a function of unconstrained parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._localization.localization import with_reach
from .._parameters.leaves import cast_leaves
from .._parameters.picking import replace_leaves
from .._states.ensembles import Layout
from .._studies.devices import as_mesh, choose_batch_size
from .._studies.monte_carlo import Job
from ..diagnostics import Cycle, OfCycle
from .parameters import Coordinates
from .policy import TuningPolicy

Loss = Callable[[Cycle], Array]

_SMALL_NETWORK = 64  # observations: listing them all is cheaper than compiling again


@dataclasses.dataclass
class Objective:
    """What the gradients and the studies of one tuning share."""

    job: Job  # its statistics are `statistics_of(loss)`
    loss: Loss
    coordinates: Coordinates
    layout: Layout
    devices: Any
    policy: TuningPolicy
    realizations: int
    most: float  # realizations of a study
    cycles: int = 0  # that have run so far

    def __post_init__(self) -> None:
        self.mesh, self.each = as_mesh(self.devices), self.job.footprint(self.layout)
        self.batch_size = choose_batch_size(None, self.realizations, self.each, self.mesh)

    def reaching(self, free: np.ndarray) -> Job:
        """The job, with its neighbour lists rebuilt if the half-widths have left them."""
        positions = self.coordinates.positions
        if any(name.endswith("half_width") for name in self.coordinates.names):
            values = list(self.coordinates.named(free).values())
            filt = replace_leaves(self.job.filt, positions, values)
            small = self.job.plan.feed.rows.width <= _SMALL_NETWORK
            if with_reach(filt, np.inf if small else 1) is not filt:
                filt = cast_leaves(
                    with_reach(filt, np.inf if small else 2), self.layout.dtype
                )
                self.job = dataclasses.replace(self.job, filt=filt)
        return self.job


def statistics_of(loss: Loss) -> dict[str, OfCycle]:
    """What a study must keep of each cycle."""
    return {
        "loss": OfCycle(jax.tree_util.Partial(_scalar, loss)),
        "sensitivity": OfCycle(_sensitivity),
    }


def _scalar(loss: Loss, cycle: Cycle) -> Array:
    if (value := jnp.asarray(loss(cycle))).ndim:
        raise ValueError(f"loss returned shape {value.shape}, but must return a scalar.")
    return value


def _sensitivity(cycle: Cycle) -> Array:
    """The rise of the negative log-likelihood for a relative rise of the forecast error."""
    if cycle.innovations is None or cycle.observation is None:
        return jnp.ones(())
    return jnp.nansum(1 - cycle.observation.error.variances / cycle.innovations.variance)
