"""Open a NetCDF file, once it is known to be whole."""

import contextlib
import math
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .._base.inputs import import_extra
from ._columns import check_size

SIGNATURES = b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"
#: The NetCDF library crashes if two threads enter it, even with different files.
ONE_THREAD = threading.RLock()
_TYPE_SIZES = 0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8


def is_netcdf(path: Path) -> bool:
    """Whether this is a file that starts as NetCDF or HDF5 does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4).startswith(SIGNATURES)


@contextlib.contextmanager
def open_netcdf(path: Path) -> Iterator[Any]:
    """The file as a lazy dataset, unpacked and masked, whose times are still numbers."""
    with open_groups(path) as groups:
        yield groups[""]


@contextlib.contextmanager
def open_groups(path: Path) -> Iterator[dict[str, Any]]:
    """The same for each group, by a prefix such as "ocean/". The root's is empty."""
    xarray, library = (import_extra(name, "files") for name in ("xarray", "netCDF4"))
    try:
        with ONE_THREAD, library.Dataset(path.resolve()) as file:
            _check_whole(path, file)
            groups, waiting = {}, [file]
            while waiting:
                waiting += (group := waiting.pop(0)).groups.values()
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*(multiple fill|non-conforming)")
                    groups[f"{group.path}/".lstrip("/")] = xarray.open_dataset(
                        xarray.backends.NetCDF4DataStore(group),
                        decode_times=False, decode_timedelta=False, cache=False,
                    )  # fmt: skip
            yield groups
    except (OSError, RuntimeError, EOFError) as error:
        # The library's own codes are negative. Any other is a fault of the machine.
        if isinstance(error, OSError) and (error.errno or 0) >= 0:
            raise
        raise ValueError(f"{path} is cut short, damaged or not NetCDF ({error}).") from None


def _check_whole(path: Path, file: Any) -> None:
    """xarray loads each axis at once, and a classic file reads as zeros past its end."""
    for name in file.dimensions.keys() & file.variables.keys():
        check_size(str(path), len(file.dimensions[name]), 1)
    if not file.data_model.startswith("NETCDF3"):
        return
    with path.open("rb") as header:
        starts = _starts(header)
    variables = list(file.variables.values())
    by_record = [bool(x.ndim) and x.get_dims()[0].isunlimited() for x in variables]
    pairs = list(zip(variables, by_record, strict=True))
    sizes = [math.prod(x.shape[own:]) * x.dtype.itemsize for x, own in pairs]
    padding = 4 if sum(by_record) > 1 else 1
    record = sum(n + -n % padding for n, own in zip(sizes, by_record, strict=True) if own)
    for (x, own), start, size in zip(pairs, starts, sizes, strict=True):
        end = start + size + (record * (x.shape[0] - 1) if own else 0)
        if x.size and path.stat().st_size < end:
            raise EOFError(f"it has {path.stat().st_size} bytes of at least {end}")


def _starts(header: BinaryIO) -> list[int]:
    """Where each variable of a classic file starts, which the library does not tell."""
    version = header.read(4)[-1]

    def number(size: int = 8 if version == 5 else 4) -> int:
        return int.from_bytes(header.read(size))

    def skip(size: int) -> None:
        header.seek(size + -size % 4, 1)

    def entries() -> Iterator[None]:
        number(4)
        for _ in range(number()):
            skip(number())  # its name
            yield

    def skip_attributes() -> None:
        for _ in entries():
            skip(_TYPE_SIZES[number(4)] * number())

    number()
    for _ in entries():
        number()
    skip_attributes()
    starts = []
    for _ in entries():
        for _ in range(number()):
            number()
        skip_attributes()
        number(4), number()
        starts.append(number(4 if version == 1 else 8))
    return starts
