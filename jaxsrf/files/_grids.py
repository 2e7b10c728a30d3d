"""Sweeps and benchmarks, whose studies lie on a grid, as the parts of a dataset."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._studies.benchmark import Benchmark
from .._studies.study import Study
from .._studies.sweep import Sweep

Grid = tuple[dict[str, Any], dict[tuple[int, ...], Study], dict[str, np.ndarray]]


def of_sweep(result: Sweep, identifiers: Callable[..., list[str]]) -> Grid:
    """The axes, and the study at each index. An axis of arrays is numbered."""
    axes: dict[str, Any] = {"members": list(result.members)}
    for name, values in zip(identifiers(result.names), result.values, strict=True):
        axes[name] = values if values.ndim == 1 else np.arange(len(values))
    indices = np.ndindex(*map(len, axes.values()))
    return axes, {i: p.study for i, p in zip(indices, result.points, strict=True)}, {}


def of_benchmark(result: Benchmark, identifiers: Callable[..., list[str]]) -> Grid:
    """The same, and the tuned numbers. A filter with no members stands at every size."""
    sizes = sorted({cell.members for cell in result.cells if cell.members}) or [0]
    axes = {"filter": result.filters, "experiment": result.experiments, "members": sizes}
    cells = {
        (result.filters.index(c.filter), result.experiments.index(c.experiment), k): c
        for c in result.cells
        for k, size in enumerate(sizes)
        if c.members in (None, size)
    }
    names = sorted({name for cell in result.cells for name in cell.tuned})
    shape, tuned = tuple(map(len, axes.values())), {}
    for name, safe in zip(names, identifiers(f"tuned.{x}" for x in names), strict=True):
        numbers = {i: c.tuned[name] for i, c in cells.items() if name in c.tuned}
        if scalars := {i: x for i, x in numbers.items() if not np.ndim(x)}:
            tuned[safe] = on_grid(scalars, shape)
    labels = {name: list(values) for name, values in axes.items()}
    return labels, {index: cell.study for index, cell in cells.items()}, tuned


def on_grid(arrays: Mapping[Any, Any], shape: tuple[int, ...]) -> np.ndarray:
    """One array from those at these indices, with NaN elsewhere and past their ends."""
    own = np.max([np.shape(x) for x in arrays.values()], axis=0).astype(int)
    grid = np.full((*shape, *own), np.nan)
    for index, values in arrays.items():
        grid[index + tuple(map(slice, np.shape(values)))] = values
    return grid
