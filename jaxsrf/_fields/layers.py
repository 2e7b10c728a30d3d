"""Split the fields into chunks of sites. All the variables at a site share one solve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._grids.grid import Grid
from .._localization.search import Places
from .field import Field
from .scratch import Box, Scratch


class Layer(NamedTuple):
    """The levels of some fields that lie on one horizontal grid, and at one height.

    With no vertical localization, that is all their levels, and the height is None.
    """

    grid: Grid
    height: float | None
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
        heights = None if self.height is None else np.full(len(coords), self.height)
        return Places(self.grid.domain.embed(coords, "The grid"), heights)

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


def heights_in_one_unit(fields: list[Field]) -> dict[str, np.ndarray]:
    """Each field's heights. One level in another unit, such as 2 m among hPa, is NaN."""
    of_levels = {x.name: x.height_unit for x in fields if len(x.heights) > 1}
    if len(set(of_levels.values())) != 1:
        raise ValueError(
            "vertical_half_width needs levels, all in one unit, but the variables have "
            f"{of_levels or 'none'}."
        )
    return {
        x.name: x.heights if x.height_unit in of_levels.values() else np.array([np.nan])
        for x in fields
    }


def layers_of(fields: list[Field], heights: dict[str, np.ndarray] | None) -> list[Layer]:
    """The layers, each with its fields in the order of their names, as in a pytree."""
    layers: dict[tuple[object, ...], Layer] = {}
    for field in sorted(fields, key=lambda field: field.name):
        spanned = {dim for x in field.coordinates.horizontal for dim in x.dims}
        across = field.grid.horizontal, field.dims[-len(spanned) :]
        levels: list[tuple[float | None, slice]] = [(None, slice(0, len(field.heights)))]
        if heights is not None:
            levels = [
                (z, slice(i, i + 1)) for i, z in enumerate(heights[field.name].tolist())
            ]
        for height, own in levels:
            layer = layers.setdefault((across, repr(height)), Layer(field.grid, height, {}))
            layer.parts[field.name] = field.in_columns, own
    return list(layers.values())
