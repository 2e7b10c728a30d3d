"""Results as labelled xarray datasets."""

import functools
import importlib.metadata
import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from .._calibration.fit import Fit
from .._cycle.state import Cause
from .._inputs.extras import import_extra
from .._observations.record import Observations
from .._runs.forecasting import Forecast
from .._runs.hindcast_results import Hindcast, HindcastSeries
from .._runs.kalman import KalmanRun
from .._runs.results import Run
from .._states.ensembles import Augmented, dynamic_part
from .._studies.benchmark import Benchmark
from .._studies.study import Study
from .._studies.sweep import Sweep
from ._coordinates import Parts, Series, as_labels, level_coordinate, time_coordinates
from ._fits import of_fit
from ._grids import of_benchmark, of_sweep, on_grid
from ._hindcasts import OF_HINDCAST_SERIES, of_hindcast, of_hindcast_series

FORMAT_VERSION = 1
Result: TypeAlias = (
    Run | Forecast | KalmanRun | Study | Sweep | Benchmark | Hindcast | HindcastSeries | Fit
)

_OF_STATE = {
    "mean": "ensemble mean",
    "spread": "ensemble standard deviation",
    "quantiles": "ensemble quantiles",
    "ensembles": "ensemble members",
}
_OF_OBSERVATIONS = {
    "observed": "observed value",
    "obs_mean": "mean predicted observation",
    "obs_quantiles": "quantiles of the predicted observation",
    "innovation": "observation less mean forecast",
    "innovation_variance": "expected variance of the innovation",
    "analysis_residual": "observation less mean analysis",
    "obs_weight": "weight given by quality control",
}
_OF_STUDY = {
    "rmse": "time mean of the root mean square error of the analysis mean",
    "spread": "time mean of the root mean variance of the analysis",
    "diverged": "whether the filter failed or its error passed the threshold",
    "failure_cause": "why the filter failed",
    "failure_cycle": "cycle of the failure, or -1",
    "seeds": "data of the realization's random key",
}
_INNER_AXES = {"quantiles": "level", "ensembles": "member"}


def axes_of(name: str, outer: str, count: int) -> tuple[str, ...]:
    """A variable's axes. They follow from its name, so that CSV can omit them."""
    if outer == "member":
        return (outer, "observation" if "predicted" in name else "variable")[:count]
    if outer == "lead":
        return outer, "observation"
    if name in OF_HINDCAST_SERIES:
        return outer, "lead", *["level"] * (count > 3), "observation"
    stem, _, quantity = name.rpartition("_")
    if outer == "realization":
        inner, stem = (["cycle"], stem) if quantity == "series" else ([], name)
    else:
        inner = [_INNER_AXES[quantity]] if quantity in _INNER_AXES else []
        stem = stem if quantity in _OF_STATE else name
    count -= 1 + len(inner)
    if outer == "time" and name in _OF_OBSERVATIONS:
        return outer, *inner, "observation"
    if not stem and count == 1:
        return outer, *inner, "variable"
    return outer, *inner, *(f"{stem or 'state'}_axis{i}" for i in range(count))


def to_dataset(
    result: Result,
    data: Observations | None = None,
    *,
    names: Sequence[str] | None = None,
) -> Any:
    """A run, forecast, study, sweep, benchmark, hindcast or fit as an `xarray.Dataset`.

    Args:
        result: what to convert. Its series keep their names, such as `dataset["mean"]`.
            Each named leaf of a pytree state gets its own, such as `"forcing_mean"`.
        data: the record, which gives the dates, the observed values and their names.
        names: a name for each variable of the flattened state, with or without its
            estimated constants. By default the record's, if it observes each one.
    """
    xarray = import_extra("xarray", "files")
    if not isinstance(result, Result):
        raise TypeError(
            "result must be a Run, Forecast, Study, Sweep, Benchmark, Hindcast or Fit, but "
            f"is a {type(result).__name__}."
        )
    if not isinstance(data, Observations | None):
        raise TypeError(
            f"data must be Observations or None, but is a {type(data).__name__}."
        )
    if isinstance(result, Fit):
        return xarray.Dataset(*of_fit(result, data, names)).assign_attrs(_provenance())
    if names is not None and not isinstance(result, Run | Forecast | KalmanRun):
        raise ValueError(
            f"names labels a state's variables, but a {type(result).__name__} has only "
            "scores."
        )
    if isinstance(result, Sweep | Benchmark):
        return xarray.Dataset(*_of_grid(result))
    if isinstance(result, Hindcast):
        along: Any = result.status.cause[..., None]
    else:
        along = result.diverged if isinstance(result, Study) else result.times
    if (
        any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(result))
        or along.ndim != 1
    ):
        raise ValueError(
            "result is traced or is a batch, but must be one finished result. Pick one "
            "with jax.tree.map(lambda x: x[i], result), outside jit."
        )
    if isinstance(result, Study):
        outer, (series, coords, attrs) = "realization", _of_study(result)
    elif isinstance(result, Hindcast):
        outer, (series, coords, attrs) = "lead", of_hindcast(result)
    elif isinstance(result, HindcastSeries):
        outer, (series, coords, attrs) = "time", of_hindcast_series(result, data)
    else:
        outer, (series, coords, attrs) = "time", _of_run(result, data, names)
    variables = {
        name: (
            axes_of(name, outer, np.ndim(values)),
            _plain(values),
            {"long_name": meaning},
        )
        for name, (values, meaning) in series.items()
    }
    dataset = xarray.Dataset(variables, coords, attrs | _provenance())
    if isinstance(result, Study):
        dataset["failure_cause"].attrs |= {
            "flag_values": np.array(list(Cause), dataset["failure_cause"].dtype),
            "flag_meanings": " ".join(cause.name.lower() for cause in Cause),
        }
    return dataset


def _provenance() -> dict[str, Any]:
    return {
        "Conventions": "CF-1.11",
        "source": f"jaxsrf {importlib.metadata.version('jaxsrf')}",
        "jaxsrf_format": FORMAT_VERSION,
    }


def _of_grid(result: Sweep | Benchmark) -> tuple[dict[str, Any], ...]:
    """Variables, coordinates and attributes. All are floats, and NaN where none ran."""
    first = (result.points if isinstance(result, Sweep) else result.cells)[0].study
    taken = *_of_study(first)[0], "realization", "members"
    naming = functools.partial(_identifiers, reserved=taken)
    axes, studies, tuned = (
        of_sweep(result, naming)
        if isinstance(result, Sweep)
        else of_benchmark(result, naming)
    )
    found = {index: _of_study(study)[0] for index, study in studies.items()}
    meanings = {name: x[1] for own in found.values() for name, x in own.items()}
    variables = {
        name: (tuple(axes), x, {"long_name": "tuned value"}) for name, x in tuned.items()
    }
    for name in (name for name in meanings if name != "seeds"):
        arrays = {index: own[name][0] for index, own in found.items() if name in own}
        values = on_grid(arrays, tuple(map(len, axes.values())))
        dims = *axes, *axes_of(name, "realization", values.ndim - len(axes))
        name = f"{name}_score" if name in axes else name
        variables[name] = dims, values, {"long_name": meanings.get(name, name)}
    coords = axes | _of_study(first)[1]
    return variables, coords, {"title": type(result).__name__} | _provenance()


def _plain(values: Any) -> np.ndarray:
    """In a dtype that NetCDF has."""
    array = np.asarray(values)
    is_half = array.dtype.kind not in "iub" and array.itemsize < 4
    return array.astype(np.float32) if is_half else array


def _identifiers(labels: Iterable[str], reserved: Iterable[str] = ()) -> list[str]:
    """Distinct names that NetCDF accepts and that no spreadsheet takes for formulas."""
    taken, names = set(reserved), []
    for label in labels:
        name = re.sub(r"\W+", "_", label).strip("_")[:100]
        name = name if name[:1].isalpha() else f"part_{name}".rstrip("_")
        while name in taken or name.endswith("_series"):
            name += "_"
        taken.add(name)
        names.append(name)
    return names


def _leaf_labels(tree: Any) -> list[str]:
    """A label for each leaf: its path, or nothing for a state that is one array."""
    parts = tree if isinstance(tree, Augmented) else [tree]
    paths = [
        jax.tree_util.keystr(path, simple=True, separator="_") or default
        for part, default in zip(parts, ("", "constants"), strict=False)
        for path, _ in jax.tree.leaves_with_path(part)
    ]
    labels = _identifiers(paths, ("obs", "state"))
    return [label if path else "" for path, label in zip(paths, labels, strict=True)]


def _of_state(result: Any, names: np.ndarray | None) -> Series:
    labels, leaves = _leaf_labels(result.mean), jax.tree.leaves(result.mean)
    joined = 0
    if names is not None:
        dynamic = jax.tree.leaves(dynamic_part(result.mean))
        sizes = {
            sum(leaf[0].size for leaf in part): len(part) for part in (dynamic, leaves)
        }
        if len(names) not in sizes:
            raise ValueError(
                f"names has {len(names)} entries, but the state has "
                f"{' or, with its constants, '.join(map(str, sizes))} variables."
            )
        joined = sizes[len(names)]
    series: Series = {}
    for quantity, meaning in _OF_STATE.items():
        parts = jax.tree.leaves(getattr(result, quantity, None))
        lead = 2 if quantity in _INNER_AXES else 1
        if parts and joined:
            flat = [
                np.reshape(np.asarray(p), (*p.shape[:lead], -1)) for p in parts[:joined]
            ]
            series[quantity] = np.concatenate(flat, axis=-1), meaning
        for label, part in zip(labels[joined:], parts[joined:], strict=False):
            name = f"{label}_{quantity}" if label else quantity
            series[name] = part, f"{meaning} of {label}" if label else meaning
    return series


def _of_observations(result: Any) -> Series:
    found = {name: getattr(result, name, None) for name in _OF_OBSERVATIONS}
    series: Series = {}
    if (innovations := getattr(result, "innovations", None)) is not None:
        found |= {
            "innovation": innovations.residual,
            "innovation_variance": innovations.variance,
        }
        series = {
            "obs_count": (innovations.count, "number of observations used"),
            "chi_square": (innovations.chi_square, "chi-square of the innovations"),
            "log_likelihood": (
                innovations.log_likelihood,
                "log density of the observations",
            ),
        }
    # With analysis_times, these hold several rows of the record side by side.
    in_windows = innovations is not None and result.analysis_residual is None
    return {
        f"window_{name}" if in_windows and name != "obs_quantiles" else name: (
            values,
            meaning,
        )
        for name, meaning in _OF_OBSERVATIONS.items()
        if (values := found[name]) is not None
    } | series


def _of_run(result: Any, data: Observations | None, names: Sequence[str] | None) -> Parts:
    leaves = jax.tree.leaves(dynamic_part(result.mean))
    if names is None and data is not None and data.observe is None and len(leaves) == 1:
        names = data.names if leaves[0].shape[1:] == data.values.shape[1:] else None
    labels = None if names is None else as_labels(names, "names")
    series, of_observations = _of_state(result, labels), _of_observations(result)
    coords: dict[str, Any] = {} if labels is None else {"variable": labels}
    times = np.asarray(result.times, np.float64)

    if data is not None:
        widths = {
            v.shape[-1]
            for name, (v, _) in of_observations.items()
            if name in _OF_OBSERVATIONS
        }
        fits = widths <= {data.values.shape[1]}
        if not fits and not isinstance(result, Forecast):
            raise ValueError(
                f"data has {data.values.shape[1]} columns, but the run observed "
                f"{widths.pop()}. Pass the record that was assimilated."
            )
        # The run's times may have been rounded to float32.
        rounded = np.asarray(data.times, result.times.dtype)
        rows = np.minimum(
            np.searchsorted(rounded, np.asarray(result.times)), len(rounded) - 1
        )
        seen = rounded[rows] == np.asarray(result.times)
        times = np.where(seen, np.asarray(data.times)[rows], times)
        if fits and seen.any():
            observed = np.where(seen[:, None], np.asarray(data.values)[rows], np.nan)
            series["observed"] = observed, _OF_OBSERVATIONS["observed"]
        if fits and data.names is not None and (widths or seen.any()):
            coords["observation"] = as_labels(data.names, "data.names")

    series |= of_observations
    saved = getattr(result, "saved", None)
    for label, leaf in zip(_leaf_labels(saved), jax.tree.leaves(saved), strict=True):
        series[f"{label}_saved".lstrip("_")] = leaf, f"saved series {label}".strip()
    if getattr(result, "levels", None) is not None:
        coords |= level_coordinate(result.levels)
    attrs: dict[str, Any] = {"title": "Forecast" if isinstance(result, Forecast) else "Run"}
    if not isinstance(result, Forecast):
        attrs["log_likelihood"] = float(result.log_likelihood)
    if not isinstance(result, KalmanRun):
        attrs["status"] = str(result.status)
    return series, coords | time_coordinates(times, data), attrs


def _of_study(study: Study) -> Parts:
    found = study.rmse, study.spread, study.diverged, study.status.cause, study.status.cycle
    series: Series = {
        name: (values, meaning)
        for (name, meaning), values in zip(
            _OF_STUDY.items(), (*found, study.seeds), strict=True
        )
        if values is not None
    }
    reserved = *_OF_STUDY, "realization", "cycle", "series", "time", "jaxsrf_format"
    safe = dict(
        zip(study.statistics, _identifiers(study.statistics, reserved), strict=True)
    )
    for name, values in study.statistics.items():
        series[safe[name]] = values, f"time mean of {name}"
    for name, values in (study.series or {}).items():
        series[f"{safe.get(name, name)}_series"] = values, f"{name} at each cycle"
    coords = {
        "realization": (
            "realization",
            np.arange(len(study.diverged)),
            {"standard_name": "realization"},
        )
    }
    return series, coords, {"title": "Study", "members": study.members}
