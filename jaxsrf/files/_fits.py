"""A calibration's result as a dataset, and its checkpoint between rounds."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._calibration.calibrate import Calibration
from .._calibration.fit import Fit
from .._calibration.rounds import Progress
from .._observations.record import Observations
from .._states.ensembles import Layout
from ._archive import read_archive, write_archive
from ._atomic import PathLike
from ._coordinates import as_labels
from ._fingerprints import of_values
from ._trees import decode, encode, is_key


def of_fit(fit: Fit, data: Observations | None, names: Any) -> tuple[dict[str, Any], ...]:
    """Variables, coordinates and attributes."""
    prior, (lower, upper) = fit.samples(prior=True), fit.band()
    labels = as_labels(fit.labels() if names is None else names, "names")
    if len(labels) != prior.shape[1]:
        raise ValueError(
            f"names has {len(labels)} entries, but the fit has {prior.shape[1]} parameters."
        )
    runs = slice(int(fit.rounds) + 1)
    series = {
        "posterior": (
            "member variable",
            Layout.of(fit.prior).flatten(fit.ensemble),
            "posterior members",
        ),
        "prior": ("member variable", prior, "prior members"),
        "failed_in": ("member", fit.failed_in, "run in which the member failed, or -1"),
        "predicted": ("member observation", fit.predicted, "predictions of the posterior"),
        "prior_predicted": (
            "member observation",
            fit.prior_predicted,
            "those of the prior",
        ),
        "observed": ("observation", fit.obs, "observed value"),
        "lower": ("observation", lower, "lower end of the 95% predictive band"),
        "upper": ("observation", upper, "upper end of the 95% predictive band"),
        "misfit": ("round", fit.misfit[runs], "mean chi-square for each observation"),
        "used": ("round", fit.used[runs], "share of the data that had been used"),
    }
    variables = {
        name: (dims.split(), np.asarray(values), {"long_name": meaning})
        for name, (dims, values, meaning) in series.items()
    }
    attrs = {"title": "Fit"} | ({"comment": " ".join(fit.doubts)} if fit.doubts else {})
    members = "member", np.arange(len(prior)), {"long_name": "number of the member"}
    coords = {"member": members, "variable": labels}
    if data is not None:
        if data.values.size != len(fit.obs):
            raise ValueError(
                f"data has {data.values.size} values, but its rows, end to end, must be "
                f"the fit's {len(fit.obs)} observations."
            )
        columns = data.names or range(data.values.shape[1])
        times = np.asarray(data.times).tolist()
        coords["observation"] = as_labels(
            [f"{x} at {t!r}" for t in times for x in columns], "data"
        )
    return variables, coords, attrs


def _inputs(loop: Calibration) -> dict[str, Any]:
    """What must be the same for a checkpoint to be taken up."""
    setup, error = loop._setup, loop._setup.observation.error
    arrays = {
        "ensemble": setup.prior,
        "obs": setup.observation.values,
        "R": [
            error.variances,
            getattr(error, "matrix", None),
            getattr(error, "correlations", None),
            getattr(error, "index", None),
        ],
        "bounds": setup.bounds,
        "key": setup.key,
    }
    parts = {
        "kind of bounds": setup.bounds,
        "transform": setup.transform,
        "localization": setup.localization,
        "scheme": (setup.scheme, setup.totals, setup.most),
        "log_scale": setup.observation.observe,
    }
    digests = {name: of_values(jax.tree.leaves(x)) for name, x in arrays.items()}
    return digests | {name: " ".join(_settings(x)) for name, x in parts.items()}


def _settings(part: Any) -> Iterator[str]:
    """The classes in a part and its single numbers, static or not."""
    for node in jax.tree.leaves(part, is_leaf=dataclasses.is_dataclass):
        if dataclasses.is_dataclass(node):
            yield type(node).__name__
            yield from _settings([getattr(node, x.name) for x in dataclasses.fields(node)])
        elif eqx.is_array_like(node) and not np.ndim(node) and not is_key(node):
            yield f"{float(node):.6g}"


def save_calibration(path: PathLike, loop: Calibration) -> None:
    """Write its progress, and digests of its inputs."""
    arrays: list[np.ndarray] = []
    leaves = {name: jax.tree.leaves(x) for name, x in loop._progress._asdict().items()}
    write_archive(
        path, {"content": encode(leaves, arrays), "calibration": _inputs(loop)}, arrays
    )


def load_calibration(path: PathLike, like: Calibration) -> Calibration:
    """`like`, at the round that the file holds."""
    with read_archive(path) as (manifest, load):
        if "calibration" not in manifest:
            raise ValueError(f"like is a Calibration, but {path} holds none.")
        if other := [
            k for k, x in _inputs(like).items() if manifest["calibration"][k] != x
        ]:
            raise ValueError(
                f"{path} was made with another {', '.join(other)}. Pass the arguments that "
                "it began with, or name a new file."
            )
        leaves = decode(manifest["content"], load, None, str(path))
        parts = (
            jax.tree.unflatten(jax.tree.structure(part), jax.device_put(leaves[name]))
            for name, part in like._progress._asdict().items()
        )
        return like._at(Progress(*parts))
