"""Report the observations that a masked variable takes away."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._inputs.arrays import concrete
from .._inputs.warning import warn
from .._states.ensembles import Ensemble
from .interpolation import Interpolation


def warn_if_mask_spreads(observe: Callable[[Any], Any], ensemble: Ensemble) -> None:
    """Warn if a concrete mask would make sound observations pass for missing ones."""
    leaves, structure = jax.tree.flatten(ensemble)
    known = [concrete(leaf) if eqx.is_inexact_array(leaf) else None for leaf in leaves]
    member = [leaf[0] for leaf in known if leaf is not None]
    masks = [np.isnan(leaf) for leaf in member]
    # A member that is wholly NaN has failed, which its status reports.
    if len(member) < len(leaves) or not any(map(np.any, masks)) or all(map(np.all, masks)):
        return

    def predict(fill: float) -> Any:
        filled = [jnp.where(m, fill, x) for m, x in zip(masks, member, strict=True)]
        return concrete(observe(jax.tree.unflatten(structure, filled)))

    predicted = predict(np.nan)
    if predicted is None or not (lost := np.isnan(predicted)).any():
        return
    # An observation of a masked variable depends on it, and is rightly left out.
    spoilt = lost if lost.all() else lost & (predict(1.0) == predict(2.0))
    if spoilt.any():
        warn(
            f"observe returns NaN for {lost.sum()} of {lost.size} observations, so they "
            "count as missing. The state has masked (NaN) variables, and 0 × NaN is NaN. "
            "Pass indices or the matrix itself, or apply jnp.nan_to_num to the member "
            "inside observe."
        )


def warn_if_on_land(observe: Interpolation, fields: Ensemble) -> None:
    """Warn of places within the grid that a concrete mask leaves without a value."""
    leaves = jax.tree.leaves((observe, fields))
    if not all(eqx.is_array(x) and concrete(x) is not None for x in leaves):
        return
    member = jax.tree.map(lambda leaf: np.asarray(leaf)[0], fields)
    with jax.ensure_compile_time_eval():
        lost = np.asarray(jnp.isnan(observe(member)) & observe.inside)
    if lost.any():
        warn(
            f"{lost.sum()} of {lost.size} places lie where the field is masked (NaN), and "
            f"so are left out. The first is observation {np.argwhere(lost)[0, -1]}."
        )
