"""Names for the variables of a state, from their places in it."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .ensembles import Augmented, dynamic_part


def place_names(series: Any) -> Iterator[str]:
    """A name such as "wind[2]" for each variable of a series of states, in flat order."""
    yield from _by_place(dynamic_part(series), "state")
    if isinstance(series, Augmented):
        yield from _by_place(series.constants, "constants")


def _by_place(series: Any, root: str) -> Iterator[str]:
    for path, leaf in jax.tree.leaves_with_path(series):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or root
        shape = np.shape(leaf)[1:]
        if math.prod(shape) == 1:
            yield stem
        else:
            yield from (f"{stem}{list(index)}" for index in np.ndindex(shape))
