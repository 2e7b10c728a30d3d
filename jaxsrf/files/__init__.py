"""Records from files, results to files, and checkpoints."""

from .._base.atomic import atomic_path, check_writable
from .._drivers.resumable import resumable_run, resumable_study
from ._checkpoints import load_checkpoint, save_checkpoint
from ._datasets import to_dataset
from ._filters import load_filter, save_filter
from ._reading import read_observations
from ._results import load_results, save_results

__all__ = [
    "atomic_path",
    "check_writable",
    "load_checkpoint",
    "load_filter",
    "load_results",
    "read_observations",
    "resumable_run",
    "resumable_study",
    "save_checkpoint",
    "save_filter",
    "save_results",
    "to_dataset",
]
