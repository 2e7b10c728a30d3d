"""The heights of a field's levels: along an axis, or by a formula in each column."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base.inputs import import_extra
from ..._observations.conventions import attribute
from .field import Catalogue, Field
from .places import between
from .units import unit_named

METRES, HECTOPASCALS = "m", "hPa"
_GRAVITY = 9.80665
_DENSITY = 1035.0  # of the sea, for layers whose thickness is a mass
_NO_HEIGHTS = re.compile(r"soil|snow|grnd|(^|[\W_]|n)cat|tile|pft|band|species|class")
SURFACE_LAYER = 10.0  # metres
#: Variables that hold the height or the pressure of each cell, by standard or usual name.
_UPWARDS = {
    "altitude", "geopotential_height", "height_above_mean_sea_level", "air_pressure",
    "zgrid", "zMid", "z_mc", "z_ifc", "z_rho", "z_w", "pressure", "pres",
}  # fmt: skip
#: Pairs that add up to it, in WRF and MPAS.
_SUMS = {
    ("PH", "PHB"): (METRES, 1 / 9.81),
    ("PH_2", "PHB"): (METRES, 1 / 9.81),
    ("P", "PB"): (HECTOPASCALS, 0.01),
    ("pressure_p", "pressure_base"): (HECTOPASCALS, 0.01),
}
_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
_OTHER_NAMES = {"ocean_sigma/general_coordinate": "ocean_sigma_coordinate"}  # of FVCOM
#: cf_xarray names its result after these, and raises without them.
_TERMS = {
    "eta": "sea_surface_height_above_geoid",
    "depth": "sea_floor_depth_below_geoid",
    "zlev": "altitude",
    "orog": "surface_altitude",
    "ztop": "altitude_at_top_of_atmosphere_model",
}


class Scale(NamedTuple):
    """Numbers times `factor` are metres upwards, hectopascals, or in the unit `kind`."""

    kind: str
    factor: float = 1.0

    @property
    def is_physical(self) -> bool:
        """Whether it is a height or a pressure."""
        return self.kind in (METRES, HECTOPASCALS)

    def __str__(self) -> str:
        size = f"{abs(self.factor):g} " * (abs(self.factor) != 1)
        return size + (self.kind or "levels")


def scale_in(unit: str, is_down: bool = False) -> Scale:
    """That of a unit's name."""
    kind, size, _ = unit_named(unit)
    if kind == "Pa":
        return Scale(HECTOPASCALS, size / 100)
    return (
        Scale(METRES, -size if is_down else size)
        if kind == METRES
        else Scale("" if kind == "1" else unit)
    )


def scale_of(coordinate: Any) -> Scale:
    """That of a vertical coordinate."""
    names = f"{coordinate.name} {attribute(coordinate, 'standard_name')}".lower()
    direction = attribute(coordinate, "positive").lower()
    if coordinate.name == "nav_lev" and not attribute(coordinate, "units"):  # of NEMO
        return Scale(METRES, -1.0)
    is_depth = "depth" in names and np.nanmax(coordinate.values) > 0
    return scale_in(
        attribute(coordinate, "units"), direction == "down" or (is_depth and not direction)
    )


def has_heights(field: Field) -> bool:
    """Whether its levels lie in the air or the sea, and are not soil or categories."""
    level = field.coordinates.vertical
    words = [
        field.level_dim,
        *(attribute(level, x) for x in ("long_name", "standard_name")),
    ]
    return not _NO_HEIGHTS.search(" ".join(map(str, words)).lower())


class Columns(NamedTuple):
    """The heights `(levels, places)`, and `(2, places)` those between which they serve."""

    heights: np.ndarray
    ends: np.ndarray
    is_logarithmic: bool = False

    @np.errstate(all="ignore")  # a layer may have no thickness, and land no height
    def index_of(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fractional level of each height, and whether it lies in the column."""
        low, high = np.fmin(*self.ends), np.fmax(*self.ends)
        rounding = 5e-7 * np.maximum(abs(low), abs(high))
        inside = (wanted >= low - rounding) & (wanted <= high + rounding)
        if (count := len(self.heights)) == 1:
            return np.zeros(len(wanted)), inside
        own, wanted = (
            np.log(x) if self.is_logarithmic else x for x in (self.heights, wanted)
        )
        sign = -1 if np.nansum(np.diff(own, axis=0)) < 0 else 1
        own = np.broadcast_to(sign * own, (count, len(wanted)))
        passed = np.where(
            own <= sign * wanted, np.arange(count, dtype=np.int16)[:, None], 0
        )
        below = np.minimum(passed.max(axis=0), count - 2)
        first, second = (own[below + i, np.arange(len(wanted))] for i in (0, 1))
        return below + np.nan_to_num((sign * wanted - first) / (second - first)).clip(
            0, 1
        ), inside

    def at(self, index: np.ndarray) -> np.ndarray:
        """Undo `index_of`."""
        own = np.broadcast_to(self.heights, (len(self.heights), len(index)))
        low, high = (
            own[f(index).astype(int), np.arange(len(index))] for f in (np.floor, np.ceil)
        )
        return np.asarray(low + index % 1 * (high - low))


def axis_of(field: Field) -> Columns:
    """Its levels' own coordinate. A depth's top cell reaches the surface."""
    scale = scale_of(level := field.coordinates.vertical)
    heights = np.ravel(level).astype(float) * scale.factor
    steps = np.diff(heights)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(
            f"The levels {level.name!r} must rise or fall, but are {level.values}."
        )
    edges = heights if field.level_bounds is None else field.level_bounds * scale.factor
    ends = np.array([edges.min(), edges.max()])
    top = abs(steps[0 if steps[0] < 0 else -1]) if steps.size else SURFACE_LAYER
    if scale.kind == METRES and field.level_bounds is None and 0 < -ends[1] <= top:
        ends[1] = 0
    return Columns(heights[:, None], ends[:, None])


class Formula(NamedTuple):
    """Heights that differ from column to column, as a function of fields and constants."""

    kind: str
    terms: dict[str, Any]
    function: Callable[[dict[str, Any]], Any]
    dim: str
    levels: int

    @property
    def fields(self) -> list[Field]:
        """The terms that are fields."""
        return [x for x in self.terms.values() if isinstance(x, Field)]

    def columns(self, levels: int, read: Callable[[Field], np.ndarray]) -> Columns:
        """For a field with so many levels. `read` gives a term as `(levels, places)`."""
        xarray, terms = import_extra("xarray", "files"), {}
        for name, term in self.terms.items():
            if isinstance(term, Field):
                values = xarray.DataArray(read(term), dims=(self.dim, "place"))
                term = values if term.levels > 1 else values[0]
            terms[name] = term.assign_attrs(standard_name=_TERMS.get(name, ""))
        own = self.function(terms).transpose(self.dim, "place").values
        more = levels - self.levels
        heights = between(own, np.arange(levels) - more / 2) if more else own
        outer = own if more < 0 else between(own, np.array([-0.5, self.levels - 0.5]))
        both = np.concatenate([heights, outer])
        ends = np.stack([np.fmin.reduce(both), np.fmax.reduce(both)])
        if self.kind == METRES and not (heights > SURFACE_LAYER).any():
            ends[1] = ends[1].clip(0)  # the top cell of the sea reaches its surface
        return Columns(heights, ends, self.kind == HECTOPASCALS)


Profile: TypeAlias = Columns | Formula


def _recipes(dataset: Any) -> Iterator[tuple[Scale, dict[str, str], Any]]:
    """Each way to heights that a file offers: its scale, its terms' names, its function."""
    forms = import_extra("cf_xarray.parametric", "files").TRANSFORM_FROM_STDNAME
    for name, x in dataset.variables.items():
        meaning, unit = attribute(x, "standard_name"), attribute(x, "units")
        terms = dict(re.findall(r"(\w+): *(\S+)", attribute(x, "formula_terms")))
        if name in ("s_rho", "s_w") and not terms and "Vtransform" in dataset:  # of ROMS
            meaning = f"ocean_s_coordinate_g{int(dataset['Vtransform'])}"
            terms = {
                "s": name,
                "C": f"Cs_{name[2]}",
                "eta": "zeta",
                "depth": "h",
                "depth_c": "hc",
            }
        elif name == "hyam" and not attribute(dataset[x.dims[0]], "formula_terms"):
            meaning = _HYBRID  # as CAM has it, or else as CDO does
            terms = {"a": name, "b": "hybm", "p0": "P0", "ps": "PS"}
            terms = terms if "P0" in dataset else {"ap": name, "b": "hybm", "ps": "aps"}
        meaning = _OTHER_NAMES.get(meaning, meaning)
        if meaning in forms and terms:
            terms = {
                k.lower(): name if f"{own} values" == name else own
                for k, own in terms.items()
            }
            pressure = dataset.variables.get(terms.get("ps", terms.get("p0")))
            unit = "m" if pressure is None else attribute(pressure, "units") or "Pa"
            yield (
                scale_in(unit),
                terms,
                lambda own, f=forms[meaning]: f.from_terms(own).decode(),
            )
        elif name == "layerThickness" or (
            name == "h" and "thick" in attribute(x, "long_name").lower()
        ):
            yield (
                Scale(METRES, 1 / _DENSITY if "kg" in unit else 1),
                {"h": name},
                lambda own: own["h"] / 2 - own["h"].cumsum(own["h"].dims[0]),
            )
        elif meaning == "geopotential":
            yield Scale(METRES, 1 / _GRAVITY), {"z": name}, _total
        elif {name, meaning} & _UPWARDS or meaning == "depth":
            yield (
                scale_in(unit or ("m" if name[0] == "z" else ""), meaning == "depth"),
                {"z": name},
                _total,
            )
    for names, scale in _SUMS.items():
        yield Scale(*scale), dict(zip(names, names, strict=True)), _total


def _total(terms: dict[str, Any]) -> Any:
    return sum(terms.values())


def _scaled(function: Any, factor: float, terms: dict[str, Any]) -> Any:
    return factor * function(terms)


def formulas_in(catalogue: Catalogue) -> list[Formula]:
    """Those whose terms the member has."""
    found = []
    for number, dataset in enumerate(catalogue.datasets):
        for scale, names, function in _recipes(dataset):
            terms = {k: _term(catalogue, number, name) for k, name in names.items()}
            if not scale.is_physical or any(x is None for x in terms.values()):
                continue
            fields = [x for x in terms.values() if isinstance(x, Field)]
            dims = {x.level_dim for x in fields if x.levels > 1}
            dims |= {d for x in terms.values() if not isinstance(x, Field) for d in x.dims}
            if fields and len(dims) == 1:
                dim, scaled = (
                    str(dims.pop()),
                    functools.partial(_scaled, function, scale.factor),
                )
                found.append(Formula(scale.kind, terms, scaled, dim, dataset.sizes[dim]))
    return found


def _term(catalogue: Catalogue, number: int, name: str) -> Any:
    """A field, a DataArray of constants, or None if it is absent or neither."""
    if name not in catalogue.datasets[number].variables:
        return None
    address = catalogue.address_of(number, name)
    if catalogue.why_not_field(address) is None:
        field = catalogue.field(address)
        return None if field.coordinates.others else field
    own = catalogue.variable(address).squeeze()
    return type(own)(own.values, dims=own.dims) if own.ndim < 2 else None


def is_nominal(level: Any) -> bool:
    """Whether an axis only labels levels that follow the terrain."""
    words = " ".join(attribute(level, x) for x in ("standard_name", "long_name")).lower()
    return bool(attribute(level, "formula_terms") or re.search("hybrid|sigma", words))


def profile_of(field: Field, kind: str, formulas: list[Formula]) -> Profile | None:
    """Its heights of this kind. A formula comes first, since an axis may be nominal."""
    if field.coordinates.vertical is None:
        return None
    fitting = [
        x
        for x in formulas
        if x.kind == kind and field.levels > 1 and has_heights(field)
        if abs(x.levels - field.levels) <= 1
        if x.dim == field.level_dim or not scale_of(field.coordinates.vertical).is_physical
    ]

    def merit(x: Formula) -> tuple[bool, ...]:
        return x.fields[0].address.tile == field.address.tile, x.dim == field.level_dim

    if fitting:
        return max(fitting, key=merit)
    return axis_of(field) if scale_of(field.coordinates.vertical).kind == kind else None
