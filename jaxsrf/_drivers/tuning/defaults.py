"""The loss that `tune` lowers unless it is given one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import losses
from ..._base.ensembles import dynamic_part
from ..._base.parameters import parts_of
from ..._filters.cycle import Cycle
from ..._filters.filter import AbstractFilter
from ..._parts.learned import LearnedCorrection
from ..experiments import AbstractExperiment, Twin
from ..monte_carlo import monte_carlo
from .window import Loss


def usual_loss(
    filt: AbstractFilter, experiment: AbstractExperiment, members: int, key: Any
) -> Loss:
    """The likelihood on a record. In a twin the RMSE or, for a correction, a proper score.

    A correction could buy a lower RMSE with a spread that means nothing. Each field is then
    scored in units of the untrained filter's spread, so that none outweighs the others.
    """
    if not isinstance(experiment, Twin):
        return losses.innovation_nll
    if not (getattr(filt, "correction", None) or parts_of(filt, LearnedCorrection)):
        return losses.rmse
    state = experiment._prepare(members, filt.view)[2]
    if filt.view is None and len(_fields(state)) == 1:
        return losses.fair_crps
    study = monte_carlo(filt, experiment, members, 2, key, statistics={"spreads": _spreads})
    spreads = np.fmin.reduce(study.statistics["spreads"])
    return functools.partial(_by_field, tuple(np.where(spreads > 0, spreads, 1).tolist()))


def _fields(tree: Any) -> list[Array]:
    return jax.tree.leaves(dynamic_part(tree))


def _spreads(cycle: Cycle) -> Array:
    return jnp.stack([jnp.nanmean(x) for x in _fields(cycle.spread)])


def _by_field(units: tuple[float, ...], cycle: Cycle) -> Array:
    fields = zip(_fields(cycle.posterior), _fields(cycle.truth), units, strict=True)
    scores = [losses.fair_crps(Cycle.of(x, truth)) / unit for x, truth, unit in fields]
    return jnp.mean(jnp.stack(scores))
