"""Working copies of the members on disk, read and written in boxes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

Box: TypeAlias = tuple[slice, ...]


class Scratch(NamedTuple):
    """Arrays of one shape in numbered slots, such as a field of each member.

    Several threads may write apart. It is not mapped, since mapped pages count as memory.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def _runs(self, slot: int, box: Box) -> tuple[list[int], int]:
        """Where each unbroken stretch of the box starts, in bytes, and its entries."""
        cut = [i for i, x in enumerate(box) if x.stop - x.start < self.shape[i]]
        last = max(cut, default=0)
        starts = np.array([slot])
        for axis, size in enumerate(self.shape):
            own = np.arange(box[axis].start, box[axis].stop)
            starts = np.add.outer(starts * size, own if axis < last else own[:1]).ravel()
        length = math.prod(x.stop - x.start for x in box[last:])
        return (starts * self.dtype.itemsize).tolist(), length

    def read(self, slots: Sequence[int], box: Box) -> np.ndarray:
        """The box in each of these slots."""
        values = np.empty((len(slots), *(x.stop - x.start for x in box)), self.dtype)
        with self.path.open("rb") as file:
            for slot, own in zip(slots, values, strict=True):
                starts, length = self._runs(slot, box)
                for start, run in zip(starts, own.reshape(-1, length), strict=True):
                    file.seek(start)
                    if file.readinto(run.data) != run.nbytes:
                        raise OSError(f"{self.path} is cut short.")
        return values

    def write(self, slots: Sequence[int], box: Box, values: np.ndarray) -> None:
        """Replace the box in each of these slots."""
        with self.path.open("r+b") as file:
            for slot, own in zip(slots, values, strict=True):
                starts, length = self._runs(slot, box)
                runs = np.ascontiguousarray(own, self.dtype).reshape(-1, length)
                for start, run in zip(starts, runs, strict=True):
                    file.seek(start)
                    file.write(run.data)

    def take(self, slot: int, entries: np.ndarray, most: int) -> np.ndarray:
        """These rising entries of the flattened array, read so many at a time."""
        if not len(entries):
            return np.zeros(0, self.dtype)
        flat = self._replace(shape=(math.prod(self.shape),))
        parts = np.split(entries, np.flatnonzero(np.diff(entries // most)) + 1)
        return np.concatenate(
            [flat.read([slot], (slice(x[0], x[-1] + 1),))[0, x - x[0]] for x in parts]
        )


def boxes(shape: Sequence[int], unit: Sequence[int], most: int) -> Iterator[Box]:
    """Tile an array with boxes of whole units, of at most `most` entries if a unit fits."""
    sides = list(map(min, unit, shape))
    for axis in reversed(range(len(shape))):
        sides[axis] = min(shape[axis], sides[axis] * max(1, most // math.prod(sides)))
    return itertools.product(
        *(
            [slice(start, min(start + side, size)) for start in range(0, size, side)]
            for size, side in zip(shape, sides, strict=True)
        )
    )
