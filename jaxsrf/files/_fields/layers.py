"""The sites of an analysis: the levels of fields that share a solve, and their heights."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._observations.conventions import role_of
from ..._observations.grid import Grid
from ..._parts.search import Places
from .field import Field
from .heights import (
    Columns,
    Formula,
    Profile,
    Scale,
    has_heights,
    profile_of,
    scale_in,
    scale_of,
)
from .scratch import Box, Scratch


class Layer(NamedTuple):
    """The levels of some fields that lie on one horizontal grid, and at one height.

    The height is one number or one for each column. With no vertical localization it is
    None, and the layer has all the levels.
    """

    grid: Grid
    height: Any
    parts: dict[str, tuple[Scratch, slice]]

    @property
    def rows(self) -> dict[str, int]:
        """How many variables each field has at a site."""
        return {k: x.shape[0] * (z.stop - z.start) for k, (x, z) in self.parts.items()}

    @property
    def sites(self) -> int:
        """The number of its columns."""
        return next(iter(self.parts.values()))[0].shape[-1]

    def places(self, columns: slice) -> Places:
        """Those of some sites."""
        coords = self.grid.places(np.arange(columns.start, columns.stop))[:, :-1]
        points = self.grid.domain.embed(coords, "The grid")
        if self.height is None:
            return Places(points, None)
        return Places(
            points, np.broadcast_to(self.height, self.sites)[columns].astype(float)
        )

    def _boxes(self, columns: slice) -> Iterator[tuple[Scratch, Box]]:
        return ((x, (slice(0, x.shape[0]), z, columns)) for x, z in self.parts.values())

    def read(self, slots: list[int], columns: slice) -> np.ndarray:
        """`(slots, rows, sites)` in float64."""
        shape = len(slots), -1, columns.stop - columns.start
        parts = [x.read(slots, box).reshape(shape) for x, box in self._boxes(columns)]
        return np.concatenate(parts, axis=1, dtype=np.float64)

    def write(self, slots: list[int], columns: slice, values: np.ndarray) -> None:
        """Undo `read`."""
        parts = np.split(values, np.cumsum(list(self.rows.values()))[:-1], axis=1)
        for (scratch, box), part in zip(self._boxes(columns), parts, strict=True):
            scratch.write(slots, box, part)

    def chunks(self, slots: int, most: int) -> list[slice]:
        """Runs of sites that have about `most` values over so many slots."""
        step = max(1, most // (slots * sum(self.rows.values())))
        return [slice(i, min(i + step, self.sites)) for i in range(0, self.sites, step)]


class Vertical(NamedTuple):
    """How heights are measured for the localization.

    Attributes:
        half_width: in the unit of `scale.kind`.
        profiles: for each field's address, its heights; or None if it is level with all.
    """

    scale: Scale
    half_width: float
    profiles: dict[Any, Profile | None]


def vertical_of(
    width: Any,
    observed: list[tuple[Field, Scale]],
    fields: list[Field],
    formulas: list[Formula],
) -> Vertical:
    """From `vertical_half_width`. A bare number is in the unit of the observed heights."""
    size, unit = split_unit(width)
    deep = [x for x in fields if x.levels > 1]
    if not (deep := [x for x in deep if has_heights(x)] or deep):
        raise ValueError("vertical_half_width needs levels, but the variables have none.")
    addresses = {x.address for x in deep}
    observed = [x for x in observed if x[0].address in addresses]
    main = max([x for x, _ in observed] or deep, key=lambda x: x.levels)
    scales = {x._replace(factor=abs(x.factor)) for _, x in observed}
    scales = {scale_in(unit)} if unit else scales or {scale_of(main.coordinates.vertical)}
    if len(scales) > 1:
        raise ValueError(
            f"The observations' heights are in {' and '.join(sorted(map(str, scales)))}. "
            'Give vertical_half_width a unit, as in "500m" or "100hPa".'
        )
    scale, profiles = scales.pop(), dict[Any, Profile | None]()
    for field in deep:
        own, level = profile_of(field, scale.kind, formulas), field.coordinates.vertical
        is_marked = scale_of(level).is_physical or role_of(level.name, level) == "Z"
        if not scale.kind and own is not None:
            own = _beside(field, main, own)
        elif own is None and (field is main or is_marked):
            raise ValueError(
                f"vertical_half_width is in {scale}, but the levels of {field.name!r} are "
                f"in {scale_of(level)}, and nothing in the members relates the two. Give "
                'it in another unit, add the heights as grid="mesh.nc", or pass '
                f'skip="{field.name}".'
            )
        profiles[field.address] = own
    # A lone level, such as 2 m, has no fixed height among levels that follow the terrain.
    if scale.kind and not any(isinstance(x, Formula) for x in profiles.values()):
        lone = (x for x in fields if x.levels == 1)
        profiles |= {x.address: profile_of(x, scale.kind, []) for x in lone}
    return Vertical(scale, size * abs(scale.factor), profiles)


def split_unit(width: Any) -> tuple[float, str]:
    """A number, and the unit of height or pressure that may follow it."""
    parts = (
        re.fullmatch(r"(.*?) ?([a-zA-Z]*)", width.strip())
        if isinstance(width, str)
        else None
    )
    number, unit = parts.groups() if parts else (width, "")
    try:
        if (
            not np.ndim(number)
            and 0 < float(number) < np.inf
            and (not unit or scale_in(unit).is_physical)
        ):
            return float(number), unit
    except (TypeError, ValueError):
        pass
    raise ValueError(
        "vertical_half_width must be one positive number, or one with a unit such as "
        f'"500m" or "100hPa", but is {width!r}.'
    )


def _beside(field: Field, main: Field, own: Any) -> Columns | None:
    """Levels with no unit count only if they are the main field's, or lie between those."""
    more, numbers = field.levels - main.levels, np.ravel(own.heights)
    is_counted = np.array_equal(numbers, np.arange(field.levels) + numbers[0])
    if abs(more) > 1:
        return None
    return Columns(own.heights - is_counted * more / 2, own.ends)


def layers_of(
    fields: list[Field], vertical: Vertical | None, slots: list[int]
) -> list[Layer]:
    """The layers, each with its fields in the order of their names, as in a pytree."""
    layers: dict[tuple[object, ...], Layer] = {}
    means: dict[tuple[int, ...], np.ndarray] = {}
    for field in sorted(fields, key=lambda field: field.name):
        profile = vertical and vertical.profiles.get(field.address)
        heights: Any = [None if vertical is None else np.nan]
        if isinstance(profile, Formula):
            if (own := (id(profile), id(field.grid), field.levels)) not in means:
                means[own] = _mean_heights(profile, field, slots)
            heights = means[own]
        elif profile:
            heights = np.ravel(profile.heights).tolist()
        for i, height in enumerate(heights):
            level = (own, i) if isinstance(profile, Formula) else repr(height)
            key = id(field.grid), field.address.tile, level
            layer = layers.setdefault(key, Layer(field.grid, height, {}))
            rows = slice(i, i + 1) if len(heights) > 1 else slice(0, field.levels)
            layer.parts[field.name] = field.in_columns, rows
    return list(layers.values())


def _mean_heights(formula: Formula, field: Field, slots: list[int]) -> np.ndarray:
    """`(levels, columns)` for the members' mean. A staggered column takes its nearest's."""
    from scipy.spatial import KDTree

    def read(term: Field) -> np.ndarray:
        box = tuple(slice(0, n) for n in term.in_columns.shape)
        total = sum(term.in_columns.read([slot], box)[0, 0].astype(float) for slot in slots)
        if term.grid is field.grid:
            return np.asarray(total / len(slots))
        own, wanted = (
            x.domain.embed(x.places()[:, :-1], "") for x in (term.grid, field.grid)
        )
        return np.asarray(total / len(slots))[:, KDTree(own).query(wanted)[1]]

    return np.nan_to_num(formula.columns(field.levels, read).heights)
