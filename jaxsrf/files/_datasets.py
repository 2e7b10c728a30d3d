"""Results as labelled xarray datasets, from the variables that each declares."""

import importlib.metadata
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, get_args

import jax
import numpy as np

from .._base.compiling import is_traced
from .._base.dates import dates_of
from .._base.descriptions import Variable, arrays_of, variables_of
from .._base.ensembles import Augmented, checked_names, dynamic_part
from .._base.inputs import import_extra
from .._base.status import Cause
from .._drivers.calibration.fit import Fit
from .._drivers.forecasting import Forecast
from .._drivers.hindcast import Hindcast, HindcastSeries
from .._drivers.run import Run
from .._drivers.studies import Studies
from .._drivers.study import Study
from .._observations.record import Observations

FORMAT_VERSION = 1

Saved: TypeAlias = Run | Forecast | Study | Studies | Hindcast | HindcastSeries | Fit
#: By name: axes, values and attributes, as xarray takes them.
Arrays: TypeAlias = dict[str, Any]

_OBSERVED = Variable("time observation", "observed value")
# With analysis_times, a variable by observation holds several rows side by side.
_WINDOW = Variable("time", "", leaf_axes="window_{}")


def _axes(name: str, variable: Variable, label: str, count: int) -> tuple[str, ...]:
    """The `count` axes of a variable's leaf: those declared, and then its own."""
    declared = variable.axes.split()
    if (
        (more := count - len(declared)) == 1
        and variable.leaf_axes == "variable"
        and not label
    ):
        return *declared, "variable"
    stem = (
        variable.leaf_axes if "{}" in variable.leaf_axes else "{}" if "{}" in name else name
    )
    stem = stem.format(label).strip("_") or "state"
    return *declared, *(f"{stem}_axis{i}" for i in range(more))


def declaration(name: str, outer: str, count: int) -> tuple[tuple[str, ...], type]:
    """The axes and the type of a saved variable whose first axis is `outer`."""
    known = [
        ("observed", _OBSERVED),
        ("model_time", Variable("time", "")),
        ("window_{}", _WINDOW),
    ]
    known += [pair for kind in get_args(Saved) for pair in variables_of(kind).items()]
    # A whole name comes before a leaf's, and one with a fixed ending before any other.
    known.sort(key=lambda pair: ("{}" in pair[0], pair[0].endswith("{}")))
    for template, variable in known:
        match = re.fullmatch(
            template.replace("{}_", "(?:(.*)_)?").replace("{}", "(.*)"), name
        )
        if match and variable.axes.split()[0] == outer:
            return _axes(
                template, variable, "".join(match.groups("")), count
            ), variable.dtype
    raise ValueError(f"No result has a variable {name!r} along {outer!r}.")


def to_dataset(
    result: Saved,
    data: Observations | None = None,
    *,
    names: Sequence[str] | None = None,
) -> Any:
    """A run, forecast, study, grid of studies, hindcast or fit as an `xarray.Dataset`.

    Args:
        result: what to convert. Its series keep their names, such as `dataset["mean"]`.
            Each named leaf of a pytree state gets its own, such as `"forcing_mean"`.
        data: the record, which gives the dates, the observed values and their names.
        names: a name for each variable of the flattened state, with or without its
            estimated constants. By default the record's, if it observes each one.
    """
    xarray = import_extra("xarray", "files")
    if not isinstance(result, Saved):
        raise TypeError(
            "result must be a Run, Forecast, Study, Studies, Hindcast or Fit, but is a "
            f"{type(result).__name__}."
        )
    if not isinstance(data, Observations | None):
        raise TypeError(
            f"data must be Observations or None, but is a {type(data).__name__}."
        )
    if names is not None and not isinstance(result, Run | Forecast | Fit):
        raise ValueError(
            f"names labels a state's variables, but a {type(result).__name__} has only "
            "scores."
        )
    if is_traced(result) or np.ndim(_vector_of(result)) != 1:
        raise ValueError(
            "result is traced or is a batch, but must be one finished result. Pick one "
            "with jax.tree.map(lambda x: x[i], result), outside jit."
        )
    variables, coords, attrs = _PARTS[type(result)](result, data, names)
    source = f"jaxsrf {importlib.metadata.version('jaxsrf')}"
    attrs = {"title": type(result).__name__} | attrs
    attrs |= {"Conventions": "CF-1.11", "source": source, "jaxsrf_format": FORMAT_VERSION}
    return xarray.Dataset(variables, coords, attrs)


def _vector_of(result: Saved) -> Any:
    """An array that has one axis, unless the result is a batch."""
    if isinstance(result, Hindcast | Studies):
        return (
            result.count[..., 0]
            if isinstance(result, Hindcast) and result.count.size
            else [0]
        )
    return next(
        getattr(result, x) for x in ("times", "diverged", "failed") if hasattr(result, x)
    )


def _array(
    name: str, variable: Variable, values: Any, label: str = "", words: str = ""
) -> Arrays:
    """One leaf, in a dtype that NetCDF has."""
    array = np.asarray(values)
    if array.dtype.kind not in "iub" and array.itemsize < 4:
        array = array.astype(np.float32)
    meaning = variable.meaning + f" of {words or label}" * bool(label)
    axes = _axes(name, variable, label, array.ndim)
    return {name.format(label).removeprefix("_"): (axes, array, {"long_name": meaning})}


def _declared(result: Any) -> Arrays:
    """The variables that are one array each."""
    found: Arrays = {}
    for name, variable, values in arrays_of(result):
        found |= {} if "{}" in name else _array(name, variable, values)
    return found


def _as_labels(names: Any, argument: str) -> np.ndarray:
    """Distinct names along an axis."""
    labels = [str(name) for name in ([names] if isinstance(names, str) else names)]
    if len(set(labels)) != len(labels):
        repeated = next(label for i, label in enumerate(labels) if label in labels[:i])
        raise ValueError(f"{argument} has {repeated!r} twice, but labels must be distinct.")
    return np.array(labels, object)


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


def _of_trees(result: Run | Forecast, joined: int) -> Arrays:
    """A variable for each leaf. The first `joined` leaves of a state become one."""
    found: Arrays = {}
    for name, variable, tree in arrays_of(result):
        if "{}" not in name:
            continue
        parts = list(zip(_leaf_labels(tree), jax.tree.leaves(tree), strict=True))
        if joined and variable.leaf_axes == "variable":
            leading = len(variable.axes.split())
            flat = [
                np.reshape(np.asarray(x), (*x.shape[:leading], -1))
                for _, x in parts[:joined]
            ]
            parts[:joined] = [("", np.concatenate(flat, axis=-1))]
        for label, leaf in parts:
            found |= _array(name, variable, leaf, label)
    return found


def _of_run(result: Run | Forecast, data: Observations | None, names: Any) -> Any:
    leaves, coords, joined = jax.tree.leaves(dynamic_part(result.mean)), dict[str, Any](), 0
    if names is None and data is not None and data.observe is None and len(leaves) == 1:
        names = data.names if leaves[0].shape[1:] == data.values.shape[1:] else None
    if names is not None:
        coords["variable"] = np.array(checked_names(names, result.mean, True), object)
        is_whole = len(coords["variable"]) > sum(leaf[0].size for leaf in leaves)
        joined = len(jax.tree.leaves(result.mean) if is_whole else leaves)
    variables, others = _of_trees(result, joined), _declared(result)
    if isinstance(result, Run) and result.innovations and result.analysis_residual is None:
        for name in "innovation", "innovation_variance", "obs_weight":
            _, values, meaning = others.pop(name)
            others |= _array(
                "window_{}",
                _WINDOW._replace(meaning=meaning["long_name"]),
                values,
                name,
                "a window",
            )
    times = np.asarray(result.times, np.float64)
    if data is not None:
        widths = {
            x.shape[-1] for axes, x, _ in others.values() if axes[-1] == "observation"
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
            variables |= _array("observed", _OBSERVED, observed)
        if fits and data.names is not None and (widths or seen.any()):
            coords["observation"] = _as_labels(data.names, "data.names")
    attrs = (
        {"log_likelihood": float(result.log_likelihood)} if isinstance(result, Run) else {}
    )
    coords |= _time_coordinates(times, data, result.levels)
    return variables | others, coords, attrs | {"status": str(result.status)}


def _time_coordinates(times: np.ndarray, data: Observations | None, levels: Any) -> Arrays:
    """The times, with their dates if the record has them, and any quantiles' levels."""
    coords: Arrays = {}
    if levels is not None:
        coords["level"] = "level", np.array(levels), {"long_name": "level of the quantile"}
    attrs = {"long_name": "time in the model's unit"}
    if data is not None and data.time_unit is not None:
        attrs["model_unit"] = data.time_unit
    if data is None or data.origin is None or data.time_unit is None:
        return coords | {"time": ("time", times, attrs)}
    attrs["origin"] = data.origin
    dates = dates_of(times, data.origin, data.time_unit, data.calendar)
    return coords | {
        "time": ("time", dates, {"standard_name": "time", "axis": "T"}),
        "model_time": ("time", times, attrs),
    }


def _of_study(study: Study, *_: Any) -> Any:
    variables, declared = _declared(study), variables_of(Study)
    variables["failure_cause"][2].update(
        flag_values=np.array(list(Cause), study.status.cause.dtype),
        flag_meanings=" ".join(cause.name.lower() for cause in Cause),
    )
    reserved = *declared, "realization", "cycle", "series", "time", "jaxsrf_format"
    safe = dict(
        zip(study.statistics, _identifiers(study.statistics, reserved), strict=True)
    )
    for template, scores in ("{}", study.statistics), ("{}_series", study.series or {}):
        for name, values in scores.items():
            variables |= _array(
                template, declared[template], values, safe.get(name, name), name
            )
    numbers = (
        "realization",
        np.arange(len(study.diverged)),
        {"standard_name": "realization"},
    )
    return variables, {"realization": numbers}, {"members": study.members}


def _of_studies(result: Studies, *_: Any) -> Any:
    """All are floats, and NaN where none ran. An axis of arrays is numbered."""
    found = {cell: _of_study(cell.study)[0] for cell in result.cells}
    described = {name: x for own in found.values() for name, x in own.items()}
    fixed = [name for name in result.axes if name not in result.names]
    names = fixed + _identifiers(result.names, [*described, *fixed, "realization"])
    coords = {
        name: np.arange(len(labels)) if any(map(np.ndim, labels)) else labels
        for name, labels in zip(names, result.axes.values(), strict=True)
    }
    variables: Arrays = {}
    tuned = sorted({k for x in result.cells for k, v in x.tuned.items() if not np.ndim(v)})
    for path, name in zip(tuned, _identifiers(f"tuned.{x}" for x in tuned), strict=True):
        scalars = {
            x: x.tuned[path] for x in result.cells if not np.ndim(x.tuned.get(path, []))
        }
        variables[name] = names, result.on_grid(scalars.get), {"long_name": "tuned value"}
    del described["seeds"]
    for name, (axes, _, attrs) in described.items():
        values = result.on_grid(
            {x: own[name][1] for x, own in found.items() if name in own}.get
        )
        meaning = {"long_name": attrs["long_name"]}
        variables[f"{name}_score" if name in coords else name] = (
            (*names, *axes),
            values,
            meaning,
        )
    return variables, coords | _of_study(result.cells[0].study)[1], {}


def _lead_coordinate(leads: Sequence[int]) -> Arrays:
    return {"lead": ("lead", np.array(leads), {"long_name": "lead in rows of the record"})}


def _of_hindcast(result: Hindcast, *_: Any) -> Any:
    coords = _lead_coordinate(result.leads)
    if result.names is not None:
        coords["observation"] = _as_labels(result.names, "data.names")
    return _declared(result), coords, {"band": result.band, "status": str(result.status)}


def _of_forecasts(result: HindcastSeries, data: Observations | None, _: Any) -> Any:
    variables, coords = _declared(result), _lead_coordinate(result.leads)
    times = np.asarray(result.times, np.float64)
    if data is not None:
        if data.values.shape != result.obs_mean.shape[::2]:
            raise ValueError(
                f"data has values of shape {data.values.shape}, but the forecasts are of "
                f"{result.obs_mean.shape[::2]}. Pass the record that they were scored on."
            )
        times = np.asarray(data.times)
        variables = _array("observed", _OBSERVED, data.values) | variables
        if data.names is not None:
            coords["observation"] = _as_labels(data.names, "data.names")
    coords |= _time_coordinates(times, data, result.levels)
    return variables, coords, {"title": "Forecasts by lead"}


def _of_fit(fit: Fit, data: Observations | None, names: Any) -> Any:
    variables = _declared(fit)
    labels = fit.labels() if names is None else checked_names(names, fit.prior)
    members = "member", np.arange(len(fit.failed)), {"long_name": "number of the member"}
    coords = {"member": members, "variable": np.array(labels, object)}
    if data is not None:
        if data.values.size != len(fit.obs):
            raise ValueError(
                f"data has {data.values.size} values, but its rows, end to end, must be "
                f"the fit's {len(fit.obs)} observations."
            )
        columns = data.names or range(data.values.shape[1])
        times = np.asarray(data.times).tolist()
        coords["observation"] = _as_labels(
            [f"{x} at {t!r}" for t in times for x in columns], "data"
        )
    return variables, coords, {"comment": " ".join(fit.doubts)} if fit.doubts else {}


#: Each gives the variables, the coordinates and the attributes.
_PARTS: dict[type, Callable[..., Any]] = {
    Run: _of_run,
    Forecast: _of_run,
    Study: _of_study,
    Studies: _of_studies,
    Hindcast: _of_hindcast,
    HindcastSeries: _of_forecasts,
    Fit: _of_fit,
}
