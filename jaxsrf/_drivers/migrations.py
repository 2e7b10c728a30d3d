"""How checkpoints of versions 1 and 2 recorded their inputs, so that their jobs resume.

Their digests took in the path of each number, which is why old names of fields stand here.
"""

import collections
import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._base.random import is_key
from .._filters.state import FilterState
from .._kernel.interfaces import is_localized
from .._observations.errors import BlockCovariance
from .._observations.record import Observations
from .study import Study


def stored_inputs(manifest: dict[str, Any]) -> dict[str, Any]:
    """The fingerprint of each label in a file of any version."""
    if manifest.get("version", 3) >= 3:
        return dict(manifest.get("inputs", {}))
    digests, found = manifest.get("calibration") or manifest["inputs"], {}
    for label in manifest.get("cells", [""]):
        ending = f" of {label}" * bool(label)
        own = {k.removesuffix(ending): x for k, x in digests.items() if k.endswith(ending)}
        if "realizations or tune" in own:  # its third word was a digest of code
            own["realizations or tune"] = " ".join(own["realizations or tune"].split()[:2])
        own["the ensemble"] = own.pop("the ensemble, t0 or key", None)
        found[label] = {"version": manifest["version"], "digests": own}
    return found


def older_run_inputs(
    filt: Any, start: FilterState, record: Observations, save: Any, stored: dict[str, Any]
) -> dict[str, str]:
    """Those of `resumable_run`."""
    found = _of_filter(filt, stored) | {"data": older_data_digest(record)}
    if "t0 or key" in stored["digests"]:
        found["t0 or key"] = _of_values((start.time, start.key))
    return found | {
        "the ensemble": _of_state(start),
        "save": f"{save.every} {save.innovations} {save.ensembles} {save.quantiles}",
        "save.fn": _of_values(save),
    }


def older_data_digest(record: Observations) -> str:
    """That of a cast record."""
    return _of_values(_fields(rows=_rows(record), times=record.times))


def older_study_inputs(
    job: Any,
    experiment: Any,
    first: int,
    count: int | None,
    tune: Any,
    stored: dict[str, Any],
) -> dict[str, str]:
    """Those of `resumable_study` or, given a `count`, of a benchmark's cell."""
    record, start, twin = job.source.record, job.start, job.source.truth_model
    threshold = np.asarray(
        np.inf if job.threshold is None else job.threshold[0], job.layout.dtype
    )
    own = {"times": record.times, "t0": start.t0, "burn_in": np.int32(experiment.burn_in)}
    own["threshold"] = threshold
    if twin is None:
        own |= {"rows": _rows(record), "initial": start.initial}
    else:
        own |= {"model": twin.model, "initial": start.initial, "ensemble": start.ensemble}
        own |= {"resolved": start.resolved, "R": record.R, "operator": record.observe}
        own["noise_scale"] = twin.noise_scale
    found = {"members": str(job.members)} | _of_filter(job.filt, stored)
    if (
        job.lag
        or job.source.windows is not None
        or "lag or analysis_times" in stored["digests"]
    ):
        found["lag or analysis_times"] = f"{job.lag} {_of_values(job.source.times)}"
    if count is not None:
        policy = tune and tune.get("policy") and dataclasses.asdict(tune["policy"])
        found["realizations or tune"] = (
            f"{count} {tune and _of_values(tune | {'policy': policy})}"
        )
    return found | {
        "the experiment": _of_values(_fields(**own)),
        "key or first": f"{first} {_of_values(job.key)}",
        "statistics or series": f"{sorted(job.statistics)} {job.series}",
    }


def judged_anew(job: Any, study: Study) -> Study:
    """An older study under today's rule for divergence, which knows of the spread."""
    if job.threshold is None:
        return study
    is_honest = study.status.ok & (study.samples("rmse") <= job.threshold[1] * study.spread)
    return dataclasses.replace(study, diverged=study.diverged & ~is_honest)


def older_calibration_inputs(problem: Any, _stored: dict[str, Any]) -> dict[str, str]:
    """Those of a `Calibration`."""
    observation, error = problem.observation, problem.observation.error
    blocks = (
        (error._matrices(), error._index) if isinstance(error, BlockCovariance) else None
    )
    arrays = {
        "ensemble": problem.prior,
        "obs": observation.values,
        "R": [observation.variances, getattr(error, "matrix", None), blocks],
        "bounds": problem.bounds,
        "key": problem.key,
    }
    parts = {
        "kind of bounds": problem.bounds,
        "transform": problem.transform,
        "localization": problem.localization,
        "scheme": (problem.scheme, problem.totals, problem.most),
        "log_scale": observation.observe,
    }
    digests = {name: _of_values(jax.tree.leaves(x)) for name, x in arrays.items()}
    return digests | {name: " ".join(_settings(x)) for name, x in parts.items()}


def _settings(part: Any) -> Iterator[str]:
    """The classes in a part and its single numbers, static or not."""
    for node in jax.tree.leaves(part, is_leaf=dataclasses.is_dataclass):
        if dataclasses.is_dataclass(node):
            yield type(node).__name__
            yield from _settings([getattr(node, x.name) for x in dataclasses.fields(node)])
        elif eqx.is_array_like(node) and not np.ndim(node) and not is_key(node):
            yield f"{float(node):.6g}"


def _of_filter(filt: Any, stored: dict[str, Any]) -> dict[str, str]:
    # Version 1 took in neighbour lists that are no longer built.
    is_lost = stored["version"] == 1 and is_localized(filt)
    return {} if is_lost else {"the filter": _of_values(filt)}


def _rows(record: Observations) -> Any:
    return _fields(
        **{x: getattr(record, x) for x in ("times", "values", "R", "observe", "use")}
    )


def _fields(**fields: Any) -> Any:
    return collections.namedtuple("Fields", fields)(**fields)


def _of_values(tree: Any) -> str:
    found = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        if eqx.is_array(leaf):
            array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            found.update(
                f"{jax.tree_util.keystr(path)};{array.dtype}{array.shape}".encode()
            )
            found.update(array.tobytes())
        elif eqx.is_array_like(leaf):
            found.update(f"{jax.tree_util.keystr(path)};{leaf};".encode())
    return found.hexdigest()


def _of_state(state: FilterState) -> str:
    state = state.replace(status=dataclasses.replace(state.status, place=None))
    names = "ensemble", "time", "cycle", "forecasts", "key", "status", "inflation"
    strikes = np.zeros(0, np.int32) if state.strikes is None else state.strikes
    named = [
        state.ensemble,
        state.inflation,
        state.strikes,
        getattr(state.belief, "cause", None),
        getattr(state.belief, "place", None),
    ]
    known = set(map(id, jax.tree.leaves(named)))
    rest = [leaf for leaf in jax.tree.leaves(state.belief) if id(leaf) not in known]
    fields = _fields(
        **{name: getattr(state, name) for name in names}, strikes=strikes, rest=rest
    )
    return _of_values(fields)
