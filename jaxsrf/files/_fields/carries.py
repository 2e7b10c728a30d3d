"""The file in which inflation and quality control keep what they learn between analyses."""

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
            f"{scheme}_{field.name}": (field, slot)
            for scheme, slot in self.slots.items()
            for field in self.fields
        }

    def load(self) -> dict[str, float]:
        """Fill the inflation's slots, and return the quality control's carry by station."""
        if self.path is None or not self.path.exists():
            for field, slot in self._variables().values():
                for _, box in field.slabs(self.chunk_size):
                    shape = 1, *(x.stop - x.start for x in box)
                    field.scratch.write([slot], box, np.full(shape, np.nan))
            return {}
        with open_netcdf(self.path) as stored:
            self._check(stored)
            for name, (field, slot) in self._variables().items():
                for slab, box in field.slabs(self.chunk_size):
                    field.scratch.write([slot], box, stored[name].isel(slab).values[None])
            if self.control is None:
                return {}
            own = stored[self.control]
            return dict(zip(own["station"].values.tolist(), own.values, strict=True))

    def _check(self, stored: Any) -> None:
        if _VERSION not in stored.attrs:
            raise ValueError(f"state is {self.path}, which no analysis wrote as its state.")
        check_version(self.path, stored.attrs[_VERSION], FORMAT_VERSION)
        found = {k: [*x.sizes.items()] for k, x in stored.data_vars.items()}
        wanted = {
            name: [*field.sizes.items()] for name, (field, _) in self._variables().items()
        }
        if self.control is not None:
            wanted[self.control] = [("station", stored.sizes.get("station"))]
        if found != wanted:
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
            x.name: {k: np.asarray(c, np.float32) for k, c in x.grid.coords.items()}
            for x in self.fields
        }
        return digest(places)

    def save(self, path: Path, by_station: dict[str, float]) -> None:
        """Write a new file. NaN stands where no observation has reached yet."""
        with import_extra("netCDF4", "files").Dataset(path, "w") as file:
            file.setncatts({_VERSION: FORMAT_VERSION, _GRIDS: self._grids()})
            for name, (field, slot) in self._variables().items():
                for dim, size in field.sizes.items():
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                variable = file.createVariable(name, field.scratch.dtype, field.dims)
                for _, box in field.slabs(self.chunk_size):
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
