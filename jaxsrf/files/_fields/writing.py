"""Write the analysis into copies of the members, so that a model can restart from them."""

import contextlib
import errno
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.inputs import import_extra
from .._packing import is_packed, packed, valid_values, widened, with_attributes
from .field import Field
from .members import read_slab, slots_in
from .scratch import boxes
from .sources import Part, Source, files_in

#: If it finds this as it opens a file, netCDF4 rounds what it writes, fill values too.
_DIGITS = "least_significant_digit"
#: Attributes that hold the extremes of the values, each with which.
_EXTREMES: dict[str, Any] = {
    "actual_range": slice(2),
    "actual_min": 0,
    "actual_max": 1,
    "data_min": 0,
    "data_max": 1,
}


def _changes(
    source: Source, part: Part, field: Field, most: int
) -> Iterator[tuple[tuple[slice, ...], np.ndarray, np.ndarray, np.ndarray]]:
    """For each slab that changed: its index in the file, where, and the old and the new."""
    variable = part.variable(field.address.key)
    dims = [source.dim, *field.dims]
    order = [dims.index(dim) for dim in variable.dims]
    for slab, box in field.slabs(most):
        old, new = (
            read_slab(variable, field, slab),
            field.scratch.read(slots_in(source, slab), box),
        )
        if source.dim not in variable.dims:
            old, new = (x[0].transpose([i - 1 for i in order]) for x in (old, new))
        else:
            old, new = old.transpose(order), new.transpose(order)
        if (changed := (new != old) & ~np.isnan(old)).any():
            index = tuple((slab | part.picked)[dim] for dim in variable.dims)
            yield index, changed, old, new


def _widening(source: Source, part: Part, field: Field, most: int) -> dict[str, Any]:
    """The attributes that must change for the variable to hold its analysis."""
    variable, ends, sample = part.variable(field.address.key), list[float](), None
    if is_packed(variable) or any(str(x).startswith("valid_") for x in variable.attrs):
        for _, changed, old, new in _changes(source, part, field, most):
            ends, sample = [*ends, new[changed].min(), new[changed].max()], old
    return (
        {}
        if sample is None
        else widened(variable, sample, np.array([min(ends), max(ends)]))
    )


def write_source(
    source: Source, parts: list[Part], fields: list[Field], copy: Path, most: int
) -> None:
    """Copy a member's file or folder, and change the copy."""
    copies = {x: copy / x.relative_to(source.origin) for x in files_in(source.origin)}
    for path, own in copies.items():
        own.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, own)
    for part in parts:
        if part.file and (held := [x for x in fields if x.address.part_in(parts) is part]):
            with _editing(copies[part.file], part) as file:
                for field in held:
                    _write(source, part, field, file[field.name], most)


@contextlib.contextmanager
def _editing(path: Path, part: Part) -> Iterator[Any]:
    """The file, whose variables take and give the numbers as they are stored."""
    try:
        # The NetCDF library names the dimensions of plain HDF5 so, and cannot write it.
        if any(str(dim).startswith("phony_dim") for dim in part.whole.dims):
            with import_extra("h5py", "hdf5").File(path, "r+") as file:
                yield file
            return
        library = import_extra("netCDF4", "files")
        rounded = [
            part.group + k for k, x in part.whole.variables.items() if _DIGITS in x.encoding
        ]
        with library.Dataset(path, "r+") as file:
            for x in file.variables.values():
                fill = np.asarray(vars(x).get("_FillValue", 0))
                # Such a fill marks no value, and the library writes no file that has it.
                if (
                    fill.dtype.kind == "f"
                    and np.dtype(x.dtype).kind in "iu"
                    and np.isnan(fill)
                ):
                    x.delncattr("_FillValue")
            for name in rounded:
                file[name].renameAttribute(_DIGITS, _DIGITS.upper())
        with library.Dataset(path, "r+") as file:
            file.set_auto_maskandscale(False)
            yield file
            for name in rounded:
                file[name].renameAttribute(_DIGITS.upper(), _DIGITS)
    except RuntimeError as error:  # as netCDF4 reports a full disk
        raise OSError(
            errno.EIO, f"cannot write the analysis of {part.file} ({error})"
        ) from None


def _set(stored: Any, name: str, value: Any) -> None:
    """Set an attribute of netCDF4's or h5py's variable, or with None delete it."""
    if hasattr(stored, "setncattr"):
        stored.delncattr(name) if value is None else stored.setncattr(name, value)
    else:
        stored.attrs.pop(name) if value is None else stored.attrs.create(name, value)


def _write(source: Source, part: Part, field: Field, stored: Any, most: int) -> None:
    whole, changes = (
        part.whole.variables[field.address.key],
        _widening(source, part, field, most),
    )
    target, is_changed = with_attributes(whole, changes), False
    chunks = [whole.encoding.get("preferred_chunks", {}).get(dim, 1) for dim in whole.dims]
    everywhere = list(boxes(whole.shape, chunks, most))
    sums = _checksums(stored) if "checksum" in whole.attrs else []
    for name, value in changes.items():
        _set(stored, name, value)
    for box in everywhere if changes else ():
        raw, values = stored[box], valid_values(whole[box])
        # What the old range masked needs a fill, and a fill stays as it is.
        anew = ~np.isnan(whole[box].values) & (
            np.isnan(values) | ("scale_factor" in changes)
        )
        raw[anew] = packed(target, values[anew])
        stored[box] = raw
    for index, changed, _, new in _changes(source, part, field, most):
        raw, is_changed = stored[index], True
        raw[changed] = packed(target, new[changed])
        stored[index] = raw
    if is_changed and sums:
        stated, pairs = (
            str(whole.attrs["checksum"]).strip(),
            zip(sums, _checksums(stored), strict=True),
        )
        renewed = {new for old, new in pairs if old.strip() == stated.upper()}
        _set(stored, "checksum", renewed.pop() if len(renewed) == 1 else None)
    if is_changed and (named := _EXTREMES.keys() & whole.attrs.keys()):
        ends = _extremes(target, (stored[box] for box in everywhere))
        for name in named:
            kind = np.asarray(whole.attrs[name]).dtype
            own = (
                ends
                if kind.kind == "f" or not is_packed(target)
                else np.sort(packed(target, ends))
            )
            _set(stored, name, own.astype(kind)[_EXTREMES[name]])


def _checksums(stored: Any) -> list[str]:
    """Those of FMS, which MOM6 checks: over all the values, or all but a staggered edge."""
    values = stored[...]
    bits = values.astype(values.dtype.newbyteorder("=")).view(f"i{values.itemsize}")
    regions = [bits, bits[..., :-1], bits[..., 1:]]
    regions += [bits[..., :-1, :], bits[..., 1:, :]] if bits.ndim > 1 else []
    return [f"{int(x.sum(dtype=np.int64)) % 2**64:16X}" for x in regions]


def _extremes(variable: Any, slabs: Iterator[np.ndarray]) -> np.ndarray:
    """The least and the greatest value that these stored numbers stand for."""
    xarray, found = import_extra("xarray", "files"), []
    coding = "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"
    attrs = variable.attrs | {k: x for k, x in variable.encoding.items() if k in coding}
    for raw in slabs:
        own = xarray.Dataset({"x": ("entry", raw.ravel(), attrs)})
        decoded = xarray.decode_cf(own, decode_times=False, decode_timedelta=False)["x"]
        decoded.encoding = variable.encoding
        found += [f.reduce(valid_values(decoded)) for f in (np.fmin, np.fmax)]
    return np.array([np.fmin.reduce(found), np.fmax.reduce(found)])


def updated_dataset(
    source: Source, part: Part, fields: list[Field], slots: list[int], most: int
) -> Any:
    """A copy of the members' Dataset that holds the analysis, and only these members."""
    dataset = part.whole.copy()
    for field in fields:
        own = with_attributes(
            dataset.variables[field.name], changes := _widening(source, part, field, most)
        )
        values = np.array(valid_values(dataset[field.name]) if changes else own)
        for index, changed, _, new in _changes(source, part, field, most):
            values[index][changed] = new[changed]
        own = own.copy(data=values)
        own.attrs.pop("checksum", None)
        ends = np.array([np.nanmin(values), np.nanmax(values)])
        own.attrs |= {k: ends[i] for k, i in _EXTREMES.items() if k in own.attrs}
        dataset[field.name] = own
    return dataset if len(slots) == len(source.slots) else dataset.isel({source.dim: slots})
