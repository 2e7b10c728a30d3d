"""The spaces in which distances are measured."""

import abc
import dataclasses
from typing import Any, final

import numpy as np

from .._base.inputs import first_entry


class AbstractDomain(abc.ABC):
    """A space in which distances are measured, on the host and with NumPy.

    Coordinates are embedded as points that a k-d tree can search. The straight line between
    two points is their chord, which must grow with their distance in the domain.
    """

    @abc.abstractmethod
    def embed(self, coords: np.ndarray, name: str) -> np.ndarray:
        """The points for coordinates `(count, d)`. `name` is theirs, for any error."""

    def box(self, dimensions: int) -> np.ndarray | None:
        """The points' period along each axis, with 0 for none."""
        return None

    def to_chord(self, distance: float) -> float:
        """A distance in the domain, as a chord."""
        return distance

    def from_chord(self, chord: np.ndarray) -> np.ndarray:
        """Undo `to_chord`."""
        return chord


@final
@dataclasses.dataclass(frozen=True)
class Euclidean(AbstractDomain):
    """Straight-line distance in any number of dimensions."""

    def embed(self, coords: np.ndarray, name: str) -> np.ndarray:
        return coords


@final
@dataclasses.dataclass(frozen=True, init=False)
class Periodic(AbstractDomain):
    """A ring or torus: one `period` for all axes, or one each with None for no wrap."""

    period: tuple[float, ...]

    def __init__(self, period: Any) -> None:
        periods = [np.inf if p is None else float(p) for p in np.ravel(period)]
        if not periods or not all(p > 0 for p in periods):
            raise ValueError(f"period must be positive, but is {period}.")
        object.__setattr__(self, "period", tuple(periods))

    def box(self, dimensions: int) -> np.ndarray:
        if len(self.period) not in (1, dimensions):
            raise ValueError(
                f"period has {len(self.period)} entries, but the coordinates have "
                f"{dimensions} dimensions."
            )
        return np.broadcast_to(np.nan_to_num(self.period, posinf=0), dimensions)

    def embed(self, coords: np.ndarray, name: str) -> np.ndarray:
        box = self.box(coords.shape[-1])
        period = np.where(box > 0, box, 1)
        # Twice, since a tiny negative number wraps to the period itself.
        return np.where(box > 0, coords % period % period, coords)


@final
@dataclasses.dataclass(frozen=True)
class Sphere(AbstractDomain):
    """Great-circle distance in kilometres, from (latitude, longitude) in degrees."""

    radius: float = 6371.0

    def __post_init__(self) -> None:
        if not 0 < self.radius < np.inf:
            raise ValueError(f"radius must be positive, but is {self.radius}.")

    def embed(self, coords: np.ndarray, name: str) -> np.ndarray:
        if coords.shape[-1] != 2:
            raise ValueError(
                f"{name} has {coords.shape[-1]} columns, but Sphere needs two: "
                "latitude and longitude, in degrees."
            )
        if (bad := np.abs(coords) > [90, np.inf]).any():
            raise ValueError(
                f"{first_entry(name, coords, bad)}, but a latitude lies between -90 and "
                "90. The columns are (latitude, longitude)."
            )
        lat, lon = np.radians(coords[..., 0]), np.radians(coords[..., 1] % 360)
        axes = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        return np.stack(axes, axis=-1)

    def to_chord(self, distance: float) -> float:
        angle = distance / self.radius
        return float(2 * np.sin(angle / 2)) if angle < np.pi else np.inf

    def from_chord(self, chord: np.ndarray) -> np.ndarray:
        return 2 * self.radius * np.arcsin(np.minimum(chord / 2, 1))


def separation(a: np.ndarray, b: np.ndarray, box: np.ndarray | None) -> np.ndarray:
    """a − b for embedded points, the short way round a periodic axis."""
    gap = a - b
    return gap if box is None else gap - box * np.rint(gap / np.where(box > 0, box, 1))
