"""Observations as they are distributed: Argo and CF files, and DART's sequences.

Each is read as a DataFrame with a row for each value, under the file's own names.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.inputs import import_extra
from ..._observations.conventions import attribute, role_of, with_coordinates
from .._columns import check_bytes, check_size
from .._packing import valid_values
from .._series import texts_of
from .heights import METRES, scale_of
from .times import labels_of
from .units import unit_named

DEPTH, HEIGHT, PRESSURE = "depth (m)", "height (m)", "pressure (hPa)"
#: Mostly what a model's cell cannot represent, since the instruments are far better.
_ARGO = {"TEMP": 0.5, "PSAL": 0.1}
_GOOD_VALUES, _GOOD_PLACES = ["1", "2"], ["1", "2", "5", "8"]
_GOOD_FLAG = re.compile(r"(probably_)?(good|pass|correct|ok)")
_DART_MISSING, _DART_WORST_FLAG = -888888, 3
_DART_SURFACE = re.compile(r"SFC|SURFACE|_METER_|METAR")
#: The standard name and unit of DART's types, by how their names end.
_DART_TYPES = {
    r"(SFC|SURFACE)_PRESSURE": ("surface_air_pressure", "Pa"),
    r"(FLOAT|ARGO|CTD|XBT|MBT|APB|BOTTLE|GLIDER|MOORING|DRIFTER)_TEMPERATURE": (
        "sea_water_temperature",
        "degC",
    ),
    r"SALINITY": ("sea_water_salinity", "kg/kg"),
    r"TEMPERATURE": ("air_temperature", "K"),
    r"U_WIND_COMPONENT": ("eastward_wind", "m/s"),
    r"V_WIND_COMPONENT": ("northward_wind", "m/s"),
    r"SPECIFIC_HUMIDITY": ("specific_humidity", "kg/kg"),
}


def depth_at(decibars: Any, latitude: Any) -> Any:
    """In metres, from the sea's pressure (Saunders 1981)."""
    gravity = (5.92 + 5.25 * np.sin(np.radians(latitude)) ** 2) * 1e-3
    return (1 - gravity) * decibars - 2.21e-6 * decibars**2


def potential_temperature(t: Any, salinity: Any, decibars: Any) -> Any:
    """At the surface, from that in situ in °C (Bryden 1973)."""
    p, s = decibars / 10, salinity - 35
    first = 3.6504e-4 + t * (8.3198e-5 + t * (-5.4065e-7 + t * 4.0274e-9))
    first += s * (1.7439e-5 - 2.9778e-7 * t)
    second = 8.9309e-7 + t * (-3.1628e-8 + t * 2.1987e-10) - 4.1057e-9 * s
    return t - p * (first + p * (second + p * (-1.6056e-10 + 5.0484e-12 * t)))


def _rows(columns: dict[str, Any], kept: Any) -> Any:
    """From `Variable`s, spread over the dimensions of the values, and constants."""
    sizes = kept.sizes
    flat = {
        name: np.ravel(x.set_dims(sizes).transpose(*sizes).values)
        if hasattr(x, "dims")
        else x
        for name, x in columns.items()
    }
    return import_extra("pandas", "files").DataFrame(flat)[np.ravel(kept.values)]


def _valid(variable: Any) -> Any:
    return variable.to_base_variable().copy(data=valid_values(variable)).astype(float)


def _texts(variable: Any) -> Any:
    texts = np.reshape(texts_of(np.ravel(variable.values)), variable.shape)
    return variable.to_base_variable().copy(data=texts)


def _among(flags: Any, good: list[Any]) -> Any:
    return flags.to_base_variable().copy(data=np.isin(flags.values, good))


def _dates(time: Any) -> Any:
    values, own = np.ravel(time.values), np.full(time.size, "", object)
    known = values == values
    flat = type(time)(values[known], name=time.name, attrs=time.attrs)
    own[known] = (known.any() and labels_of(flat)) or values[known]
    return time.variable.to_base_variable().copy(data=own.reshape(time.shape))


def is_argo(dataset: Any) -> bool:
    """Whether it is a file of Argo profiles."""
    return {"DATA_MODE", "JULD", "PRES", "PRES_QC", "POSITION_QC"} <= set(dataset.variables)


def read_argo(dataset: Any) -> list[Any]:
    """The adjusted values where the data mode says so, and else the raw ones."""
    own = dataset.variables
    is_raw = _texts(own["DATA_MODE"]) == "R"

    def chosen(name: str, read: Any, suffix: str = "") -> Any:
        raw, adjusted = (read(own[name + x + suffix]) for x in ("", "_ADJUSTED"))
        return raw.where(is_raw, adjusted).transpose(*raw.dims)

    lat, pressure = _valid(own["LATITUDE"]), chosen("PRES", _valid)
    is_placed = _among(chosen("PRES", _texts, "_QC"), _GOOD_VALUES)
    for name in "POSITION_QC", "JULD_QC":
        is_placed = is_placed & _among(_texts(own[name]), _GOOD_PLACES)
    shared = {
        "float": _texts(own["PLATFORM_NUMBER"]), "time": _dates(dataset["JULD"]),
        "lat": lat, "lon": _valid(own["LONGITUDE"]), DEPTH: depth_at(pressure, lat),
    }  # fmt: skip
    found = []
    for name in (x for x in _ARGO if x in own):
        value, is_good = (
            chosen(name, _valid),
            _among(chosen(name, _texts, "_QC"), _GOOD_VALUES),
        )
        columns = {
            "value": value,
            "deviation": _ARGO[name],
            "is_good": is_placed & is_good,
            "is_aloft": False,
        }
        found.append(_rows(_described(name, own[name]) | shared | columns, value.notnull()))
    return found


def _described(name: Any, variable: Any) -> dict[str, str]:
    meaning, unit = attribute(variable, "standard_name"), attribute(variable, "units")
    return {"observed": str(name), "standard_name": meaning, "units": unit}


def read_features(dataset: Any, source: str) -> list[Any]:
    """CF's points, time series, profiles and trajectories, in arrays or ragged."""
    dataset = with_coordinates(_unragged(dataset))
    roles: dict[str | None, Any] = {}
    for name, x in dataset.variables.items():
        is_level = attribute(x, "axis") == "Z" or str(name).lower() in ("depth", "z")
        role = role_of(name, x, name in dataset.coords or is_level)
        if role and (role not in roles or attribute(x, "standard_name") == "time"):
            roles[role] = dataset[name]
    if not {"latitude", "longitude"} <= set(roles):
        raise ValueError(
            f"{source} is no table with the variables variable, value and deviation, and "
            "has no latitude and longitude, as an Argo or a CF file of points or "
            "profiles has."
        )
    shared = {"time": _dates(roles["T"])} if "T" in roles else {}
    shared |= {
        k: _valid(roles[x].variable) for k, x in (("lat", "latitude"), ("lon", "longitude"))
    }
    if "Z" in roles:
        level, scale = _valid(roles["Z"].variable), scale_of(roles["Z"])
        if scale.kind.lower() in ("dbar", "decibar", "decibars"):
            shared[DEPTH] = depth_at(level, shared["lat"])
        elif scale.is_physical:
            name = (
                PRESSURE if scale.kind != METRES else DEPTH if scale.factor < 0 else HEIGHT
            )
            shared[name] = level * abs(scale.factor)
    aids = " ".join(attribute(x, "ancillary_variables") for x in dataset.variables.values())
    taken = {*aids.split(), *(x.name for x in roles.values())}
    spanned, found = {*shared["lat"].dims, *shared["lon"].dims}, []
    for name, x in dataset.data_vars.variables.items():
        if name in taken or x.dtype.kind != "f" or not spanned <= set(x.dims) or not x.ndim:
            continue
        check_size(source, x.size, len(shared))
        columns = {k: own for k, own in shared.items() if set(own.dims) <= set(x.dims)}
        columns |= {"value": _valid(x), "deviation": np.nan, "is_good": True}
        columns["is_aloft"] = PRESSURE in columns
        for key in attribute(x, "ancillary_variables").split():
            if (aid := dataset.variables.get(key)) is None:
                continue
            if attribute(aid, "standard_name").endswith("standard_error"):
                own, wanted = (unit_named(attribute(y, "units")) for y in (aid, x))
                factor = own.size / wanted.size if own.kind == wanted.kind else 1
                columns["deviation"] = _valid(aid) * factor
            columns["is_good"] = columns["is_good"] & _is_good(aid)
        found.append(_rows(_described(name, x) | columns, columns["value"].notnull()))
    return found


def _is_good(flags: Any) -> Any:
    """By CF's meanings of the flags' values or bits."""
    words = attribute(flags, "flag_meanings").lower().split()
    codes = np.ravel(flags.attrs.get("flag_masks", flags.attrs.get("flag_values", [])))
    good = [code for code, x in zip(codes, words, strict=False) if _GOOD_FLAG.match(x)]
    if "flag_masks" not in flags.attrs:
        return _among(flags, good) if good else True
    bad = sum({int(code) for code in codes if code not in good})
    return flags.to_base_variable().fillna(bad).astype(int) & bad == 0


def _unragged(dataset: Any) -> Any:
    """With each feature's variables repeated for its samples."""
    for name in list(dataset.variables):
        x = dataset.variables[name]
        if "sample_dimension" in x.attrs:
            counts = np.nan_to_num(x.values).astype(int)
            features, samples = x.dims[0], x.attrs["sample_dimension"]
            index = np.repeat(np.arange(len(counts)), counts)
            dataset = dataset.isel({samples: slice(len(index))})
        elif "instance_dimension" in x.attrs:
            features, samples, index = (
                x.attrs["instance_dimension"],
                x.dims[0],
                x.values.astype(int),
            )
        else:
            continue
        picks = import_extra("xarray", "files").Variable(samples, index)
        dataset = dataset.drop_vars(name).compute().isel({features: picks})
    return dataset


def is_sequence(path: Path) -> bool:
    """Whether it starts as DART's `obs_seq` does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b"obs_sequence" in file.read(24)


def read_sequence(path: Path) -> list[Any]:
    """One of DART's, in text. The forward operators that it may hold are not used."""
    check_bytes(str(path), path.stat().st_size)
    text = path.read_bytes().decode("latin-1")
    if "\0" in text[:24]:
        raise ValueError(
            f"{path} is a binary obs_seq. Have DART's obs_sequence_tool write it as text."
        )
    header, *blocks = re.split(r"(?m)^ *OBS +\d+\s*$", text)
    try:
        types = dict(re.findall(r"(?m)^ *(\d+) +([A-Z]\w*)\s*$", header))
        copies, flags, count = (
            int(re.findall(rf"\b{x}: *(\d+)", header)[0])
            for x in ("num_copies", "num_qc", "num_obs")
        )
        names = header.strip().lower().splitlines()[-1 - flags - copies :][:copies]
        measured = next((i for i, x in enumerate(names) if "observation" in x), 0)
        if len(blocks) != count or not copies:
            raise ValueError(
                f"it has {len(blocks)} of {count} observations, with {copies} values each"
            )
        rows = [
            _sequence_row(x.strip().splitlines(), types, measured, copies, flags)
            for x in blocks
        ]
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"{path} is cut short, or no obs_seq with values ({error})."
        ) from None
    return [import_extra("pandas", "files").DataFrame(rows)]


def _sequence_row(
    lines: list[str], types: dict[str, str], measured: int, copies: int, flags: int
) -> dict[str, Any]:
    lines = [line.strip() for line in lines]
    numbers = [float(x) for x in lines[: copies + flags]]
    form, place, _, kind = lines[lines.index("obdef") + 1 :][:4]
    name, (seconds, days) = types.get(kind, kind), map(int, lines[-2].split())
    meaning, unit = next(
        (x for end, x in _DART_TYPES.items() if re.search(f"{end}$", name)), ("", "")
    )
    time = np.datetime64("1601-01-01") + np.timedelta64(days * 86_400 + seconds, "s")
    row: dict[str, Any] = {
        "observed": name,
        "standard_name": meaning,
        "units": unit,
        "time": str(time),
    }
    if form != "loc3d":
        raise ValueError(f"its places are {form}, and only loc3d is read")
    lon, lat, level, measure = map(float, place.split())
    row |= {"lat": np.degrees(lat).clip(-90, 90), "lon": np.degrees(lon)}
    if meaning == "sea_water_salinity" and numbers[measured] > 1:
        row["units"] = "psu"
    if _DART_SURFACE.search(name):
        measure = -1
    if measure == 2:
        row[PRESSURE] = level / 100
    elif measure == 3:
        row |= {DEPTH: abs(level)} if meaning.startswith("sea_") else {HEIGHT: level}
    return row | {
        "is_aloft": measure > 0 and not meaning.startswith("sea_"),
        "value": np.nan if numbers[measured] == _DART_MISSING else numbers[measured],
        "deviation": max(float(lines[-1]), 0) ** 0.5,
        "is_good": max(numbers[copies:], default=0) <= _DART_WORST_FLAG,
    }
