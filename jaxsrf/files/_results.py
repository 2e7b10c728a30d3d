"""Save results as CF NetCDF or CSV, and load them again."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._base.atomic import PathLike, as_path, atomic_path, check_version, check_writable
from .._base.dates import dates_of, full_unit, microseconds_in
from .._base.inputs import import_extra
from .._observations.record import Observations
from ._csv import read_csv, write_csv
from ._datasets import FORMAT_VERSION, Saved, to_dataset
from ._netcdf import ONE_THREAD, SIGNATURES, open_netcdf

_NETCDF_SUFFIXES = ".nc", ".nc4", ".netcdf"
_LABELLED_AXES = "variable", "observation"
_CF_UNITS = "seconds", "minutes", "hours", "days"


def _checked_path(path: PathLike) -> Path:
    """Refuse a path that results could not be saved to."""
    suffix = as_path(path).suffix.lower()
    if suffix not in (*_NETCDF_SUFFIXES, ".csv"):
        raise ValueError(
            f"path is {str(path)!r}, but must end in .nc for NetCDF or in .csv."
        )
    import_extra("xarray", "files")
    if suffix != ".csv":
        import_extra("netCDF4", "files")
    check_writable(path)
    return as_path(path)


def save_results(
    path: PathLike,
    result: Saved,
    data: Observations | None = None,
    *,
    names: Sequence[str] | None = None,
) -> None:
    """Write `to_dataset(result, data, names=names)` as CF NetCDF (.nc) or CSV (.csv).

    The file appears whole or not at all. To go on with a run later, save a checkpoint.
    """
    path = _checked_path(path)
    dataset = to_dataset(result, data, names=names)
    if path.suffix.lower() == ".csv" and "members" in dataset.dims:
        raise ValueError(
            f"path is {str(path)!r}, but a grid of studies has several axes, and "
            "needs .nc. For a table, use to_dataset(result).to_dataframe()."
        )
    with atomic_path(path) as temporary:
        if path.suffix.lower() == ".csv":
            write_csv(dataset, temporary, str(path))
        else:
            _write_netcdf(dataset, temporary, None if data is None else data.calendar)


def load_results(path: PathLike) -> Any:
    """The `xarray.Dataset` in a file of `save_results`. CSV keeps no attributes."""
    path = as_path(path)
    with path.open("rb") as file:
        if not file.read(4).startswith(SIGNATURES):
            return read_csv(path)
    with open_netcdf(path) as dataset:
        if "jaxsrf_format" not in dataset.attrs:
            raise ValueError(
                f"{path} was not written by save_results: it has no attribute "
                "'jaxsrf_format'. For a record of observations, use read_observations."
            )
        check_version(path, dataset.attrs["jaxsrf_format"], FORMAT_VERSION)
        return _restored(dataset.load())


def _write_netcdf(dataset: Any, path: Path, calendar: str | None) -> None:
    # In CF an axis's own coordinate holds numbers, and names go in a variable beside it.
    for axis in _LABELLED_AXES:
        if axis in dataset.coords:
            labels = axis, dataset[axis].values, {"long_name": f"name of the {axis}"}
            dataset = dataset.drop_vars(axis).assign_coords({f"{axis}_name": labels})
    if "model_time" in dataset.coords:
        times = dataset["model_time"]
        # CF's months and years are not a calendar's, so longer units are written as days.
        own = full_unit(times.attrs["model_unit"]) or ""
        unit = own if own in _CF_UNITS else "seconds" if own.endswith("seconds") else "days"
        attrs = dataset["time"].attrs | {
            "units": f"{unit} since {times.attrs['origin'].replace('T', ' ')}",
            "calendar": calendar or "proleptic_gregorian",
        }
        scale = microseconds_in(own, calendar) / microseconds_in(unit)
        dataset = dataset.assign_coords(time=("time", times.values * scale, attrs))
    encoding = {name: {"_FillValue": None} for name in dataset.coords}
    with ONE_THREAD:
        dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)


def _restored(dataset: Any) -> Any:
    for axis in _LABELLED_AXES:
        if (name := f"{axis}_name") in dataset.coords:
            labels = dataset[name].values.astype(object)
            dataset = dataset.drop_vars(name).assign_coords({axis: labels})
    if "model_time" in dataset.coords:
        times, attrs = dataset["model_time"], dict(dataset["time"].attrs)
        calendar = attrs.pop("calendar")
        del attrs["units"]
        calendar = None if calendar == "proleptic_gregorian" else calendar
        dates = dates_of(
            times.values, times.attrs["origin"], times.attrs["model_unit"], calendar
        )
        dataset = dataset.assign_coords(time=("time", dates, attrs))
    return dataset.drop_encoding()
