"""The file in which inflation and quality control keep what they learn between analyses."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.atomic import check_version
from ..._base.compiling import compiled
from ..._base.digests import digest
from ..._base.inputs import import_extra
from ..._kernel.step import Carries, Method, prepare_for_any_state
from ..._kernel.transforms.etkf import ETKF
from ..._observations.observation import Observation
from .._netcdf import open_netcdf
from .field import Field
from .scratch import Box, boxes

# Version 1 did not say which grid it was learnt on.
FORMAT_VERSION = 2
_VERSION, _GRIDS = "jaxsrf_state_format", "jaxsrf_grids"


class StateFile(NamedTuple):
    """What lasts from one analysis to the next.

    Attributes:
        slots: for each inflation scheme with a carry, its name and its scratch slot.
        control: the name of the quality control, if it has a carry.
    """

    path: Path | None
    fields: list[Field]
    slots: dict[str, int]
    control: str | None
    chunk_size: int

    def _variables(self) -> dict[str, tuple[Field, int]]:
        return {
            "_".join([scheme, *field.name.split("/"), *[f"tile{tile}"] * bool(tile)]): (
                field,
                slot,
            )
            for scheme, slot in self.slots.items()
            for field in self.fields
            for tile in [field.address.tile]
        }

    def _boxes(self, field: Field) -> Iterator[Box]:
        return boxes(field.scratch.shape, [1] * len(field.dims), self.chunk_size)

    def load(self) -> dict[str, float]:
        """Fill the inflation's slots, and return the quality control's carry by station."""
        for field, slot in self._variables().values():
            for box in self._boxes(field):
                shape = 1, *(x.stop - x.start for x in box)
                field.scratch.write([slot], box, np.full(shape, np.nan))
        if self.path is None or not self.path.exists():
            return {}
        with open_netcdf(self.path) as stored:
            self._check(stored)
            for name, (field, slot) in self._variables().items():
                for box in self._boxes(field) if name in stored else ():
                    field.scratch.write([slot], box, stored[name][box].values[None])
            if self.control is None:
                return {}
            own = stored[self.control]
            return dict(zip(own["station"].values.tolist(), own.values, strict=True))

    def _check(self, stored: Any) -> None:
        if _VERSION not in stored.attrs:
            raise ValueError(f"state is {self.path}, which no analysis wrote as its state.")
        check_version(self.path, stored.attrs[_VERSION], FORMAT_VERSION)
        found = {k: x.shape for k, x in stored.data_vars.items()}
        wanted = {
            name: field.scratch.shape for name, (field, _) in self._variables().items()
        }
        if self.control is not None:
            wanted[self.control] = (stored.sizes.get("station"),)
        # The fields may differ, as long as the parts are the same.
        parts = [
            {str(name).partition("_")[0] for name in x}
            for x in (found, wanted, found.keys() & wanted.keys())
        ]
        if not parts[0] == parts[1] == parts[2] or any(
            found.get(k, x) != x for k, x in wanted.items()
        ):
            raise ValueError(
                f"{self.path} holds {found}, but this analysis carries {wanted}. Keep the "
                "grids and the options as they were, or name a new state file."
            )
        if stored.attrs.get(_GRIDS, self._grids()) != self._grids():
            raise ValueError(
                f"{self.path} was learnt on a grid with other coordinates. Name a new "
                "state file for these members."
            )

    def _grids(self) -> str | None:
        """A digest of the fields' places, to the digits that files commonly keep."""
        places = {
            str(x.address): [
                np.asarray(own, np.float32)
                for own in (*x.grid.coords.values(), x.coordinates.vertical)
                if own is not None
            ]
            for x in self.fields
        }
        return digest(places)

    def save(self, path: Path, by_station: dict[str, float]) -> None:
        """Write a new file. NaN stands where no observation has reached yet."""
        with import_extra("netCDF4", "files").Dataset(path, "w") as file:
            file.setncatts({_VERSION: FORMAT_VERSION, _GRIDS: self._grids()})
            for name, (field, slot) in self._variables().items():
                dims = []
                for dim, size in field.sizes.items():  # files may differ in a dimension
                    is_taken = len(file.dimensions.get(dim, range(size))) != size
                    dims.append(f"{dim}_{size}" if is_taken else dim)
                    if dims[-1] not in file.dimensions:
                        file.createDimension(dims[-1], size)
                variable = file.createVariable(name, field.scratch.dtype, dims)
                for box in self._boxes(field):
                    variable[box] = field.scratch.read([slot], box)[0]
            if self.control is not None:
                file.createDimension("station", len(by_station))
                names = file.createVariable("station", str, "station")
                names[:] = np.array(list(by_station), object)
                file.createVariable(self.control, "f8", "station")[:] = [
                    *by_station.values()
                ]


def weigh(
    control: Any, stations: list[str], observation: Observation, kept: dict[str, float]
) -> tuple[np.ndarray, dict[str, float]]:
    """The weights of a quality control, and its carry wherever that is not as at first."""
    start = carry = jax.device_get(control.start(len(stations)))
    if start is not None:
        if getattr(start, "shape", None) != (len(stations),):
            raise ValueError(
                f"{type(control).__name__} carries {start!r}, but here a quality control "
                "may carry only None, or a number for each observation."
            )
        carry = np.array(list(map(kept.get, stations, start)), start.dtype)
    weight, carry = jax.device_get(_weighed(control, observation, carry))
    if start is not None:
        now = set(stations)
        kept = {station: value for station, value in kept.items() if station not in now}
        kept |= {stations[i]: carry[i] for i in np.flatnonzero(carry != start)}
    return np.asarray(weight), kept


@compiled
def _weighed(control: Any, observation: Observation, carry: Any) -> tuple[Array, Any]:
    method = Method(ETKF(), quality_control=control)
    step = prepare_for_any_state(method, observation, Carries(quality_control=carry), None)
    return jnp.nan_to_num(step.obs_weight), step.carries.quality_control
