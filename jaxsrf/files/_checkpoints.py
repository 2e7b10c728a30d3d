"""Save a filter's state, a study or a calibration, and load it again."""

import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._calibration.calibrate import Calibration
from .._cycle.state import FilterState
from .._inputs.arrays import ENABLE_X64, widest_float
from .._studies.study import Study
from ._archive import DamageError, read_archive, write_archive
from ._atomic import PathLike
from ._fits import load_calibration, save_calibration
from ._trees import decode, encode


def save_checkpoint(
    path: PathLike, state_or_study: FilterState | Study | Calibration
) -> None:
    """Write a state, such as `run.state`, a study or a calibration, atomically."""
    if isinstance(state_or_study, Calibration):
        return save_calibration(path, state_or_study)
    if not isinstance(state_or_study, FilterState | Study):
        raise TypeError(
            "state_or_study must be a FilterState, such as run.state, a Study or a "
            f"Calibration, but is a {type(state_or_study).__name__}. For a run's series, "
            f"use save_results."
        )
    arrays: list[np.ndarray] = []
    write_archive(path, {"content": encode(state_or_study, arrays)}, arrays)


def load_checkpoint(path: PathLike, like: Any = None) -> Any:
    """The state or study in a checkpoint. `run_filter` goes on exactly from a state.

    The file of `resumable_run` gives its latest state, and that of `resumable_study` the
    realizations so far.

    Args:
        path: the file.
        like: a state or an ensemble that the saved ensemble must match in structure and
            shape. It is needed if the ensemble has classes of your own, since the file
            holds no code. If a filter's belief has them, it must be a state.
            A `Calibration` is loaded into a new one with the same arguments.
    """
    if isinstance(like, Calibration):
        return load_calibration(path, like)
    template = like
    if like is not None and not isinstance(like, FilterState | Study):
        template = types.SimpleNamespace(
            ensemble=like,
            example=like,
            belief=types.SimpleNamespace(ensemble=like, member=like),
        )
    with read_archive(path) as (manifest, load):
        if "calibration" in manifest:
            raise ValueError(f"{path} holds a Calibration. Pass a new one as like.")
        content = decode(manifest["content"], load, template, str(path))
        if not isinstance(content, FilterState | Study):
            raise DamageError(f"it holds a {type(content).__name__}")
    if like is not None and isinstance(content, Study) != isinstance(like, Study):
        raise ValueError(
            f"{path} holds a {type(content).__name__}, but like is a {type(like).__name__}."
        )
    if isinstance(content, Study):
        return content
    if like is not None and content.ensemble is not None:
        found, expected = (_shapes(x.ensemble) for x in (content, template))
        if found != expected:
            raise ValueError(
                f"{path} holds an ensemble of {found}, but like has {expected}."
            )
    return on_device(content, str(path))


def _shapes(ensemble: Any) -> dict[str, tuple[int, ...]]:
    leaves = jax.tree.leaves_with_path(ensemble)
    return {"shape" + jax.tree_util.keystr(path): np.shape(leaf) for path, leaf in leaves}


def on_device(state: FilterState, source: str) -> FilterState:
    """A loaded state as JAX arrays, unless that would round it."""

    def put(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf
        if jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype:
            raise ValueError(
                f"{source} holds {leaf.dtype}, which JAX would cut short. Run "
                f"{ENABLE_X64} first."
            )
        return jnp.asarray(leaf)

    placed: FilterState = jax.tree.map(put, state)
    return placed._replace(time=placed.time.astype(widest_float()))
