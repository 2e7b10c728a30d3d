"""Save a filter's state, a study or a calibration, and load it again."""

import types
from typing import Any

import jax
import numpy as np

from .._base.atomic import PathLike, only_writer
from .._drivers.archive import (
    DamageError,
    decode,
    encode,
    on_device,
    read_archive,
    write_archive,
)
from .._drivers.calibration.calibrate import Calibration, inputs_of_calibration
from .._drivers.calibration.rounds import Round
from .._drivers.migrations import stored_inputs
from .._drivers.study import Study
from .._filters.state import FilterState

_RESUMED = {
    "benchmark": "the cells of a sweep or a benchmark",
    "tuning": "the steps of tune",
}


def save_checkpoint(
    path: PathLike, state_or_study: FilterState | Study | Calibration
) -> None:
    """Write a state, such as `run.state`, a study or a calibration, atomically."""
    if not isinstance(state_or_study, FilterState | Study | Calibration):
        raise TypeError(
            "state_or_study must be a FilterState, such as run.state, a Study or a "
            f"Calibration, but is a {type(state_or_study).__name__}. For a run's series, "
            f"use save_results."
        )
    manifest: dict[str, Any] = {}
    content: Any = state_or_study
    if isinstance(content, Calibration):
        manifest = {
            "job": "calibration",
            "inputs": {"": inputs_of_calibration(content).fingerprint()},
        }
        content = {
            name: jax.tree.leaves(x) for name, x in content._progress._asdict().items()
        }
    arrays: list[np.ndarray] = []
    manifest["content"] = encode(content, arrays)
    with only_writer(path):
        write_archive(path, manifest, arrays)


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
        return _load_calibration(path, like)
    template = like
    if like is not None and not isinstance(like, FilterState | Study):
        template = types.SimpleNamespace(
            ensemble=like,
            example=like,
            belief=types.SimpleNamespace(ensemble=like, member=like),
        )
    with read_archive(path) as (manifest, load):
        if _holds_calibration(manifest):
            raise ValueError(f"{path} holds a Calibration. Pass a new one as like.")
        if held := _RESUMED.get(manifest.get("job", "")):
            raise ValueError(
                f"{path} holds {held}. To get them, repeat that call with this checkpoint."
            )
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


def _holds_calibration(manifest: dict[str, Any]) -> bool:
    return manifest.get("job") == "calibration" or "calibration" in manifest


def _load_calibration(path: PathLike, like: Calibration) -> Calibration:
    """`like`, at the round that the file holds."""
    with read_archive(path) as (manifest, load):
        if not _holds_calibration(manifest):
            raise ValueError(f"like is a Calibration, but {path} holds none.")
        inputs_of_calibration(like).check(stored_inputs(manifest)[""], path)
        leaves = decode(manifest["content"], load, None, str(path))
        parts = (
            jax.tree.unflatten(jax.tree.structure(part), jax.device_put(leaves[name]))
            for name, part in like._progress._asdict().items()
        )
        return like._at(Round(*parts))
