"""The public analysis of gridded members and a table of observations."""

import contextlib
import dataclasses
import itertools
import math
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, final

import jax.numpy as jnp
import numpy as np

from ..._base.atomic import PathLike, as_path, atomic_path, check_writable, only_writer
from ..._base.bounds import Clip
from ..._base.compiling import in_float64, standard_promotion
from ..._base.descriptions import Result, Table
from ..._base.inputs import as_count, import_extra, warn
from ..._base.parameters import cast_leaves, check_leaves, check_part, static_functions
from ..._base.random import as_key
from ..._filters.ensemble import EnsembleFilter
from ..._kernel.interfaces import AbstractQualityControl, check_is_local
from ..._kernel.step import schemes
from ..._kernel.transforms.base import AbstractTransform
from ..._observations.domains import AbstractDomain
from ..._parts.localization import Taper, checked_taper, gaspari_cohn
from .._columns import as_names, find
from .._csv import write_table
from .carries import StateFile
from .chunks import Chunks, FieldMethod, assimilate, carrying, for_all_variables, layout_of
from .field import Field, find_fields, gridded, heights_in_one_unit, layers_of
from .members import (
    TABLE,
    Member,
    Roll,
    destinations,
    list_members,
    publish,
    updated_dataset,
    work_folder,
    write_member,
)
from .stations import Network, Stations

COMPARED = "assimilated", "withheld"
_FIT = {
    "variable": "Variable",
    "fate": "Observations",
    "count": "Count",
    "background_bias": "Background bias",
    "background_rmse": "Background RMSE",
    "background_spread": "Background spread",
    "analysis_bias": "Analysis bias",
    "analysis_rmse": "Analysis RMSE",
    "analysis_spread": "Analysis spread",
}
_WILD = 100
_TABLE_VERSION = 1


@final
@dataclasses.dataclass(frozen=True, repr=False)
class FieldAnalysis(Result):
    """The result of `analyse_fields`. It prints as its `fit`.

    Attributes:
        ensemble: the analysed `Dataset`, or the paths of the files that were written.
        observations: the table as a `DataFrame`, with the members' mean and spread at each
            row (`background`, `background_spread`, `analysis`, `analysis_spread`), the
            quality control's `weight`, and its `fate`.
        fit: a `DataFrame` of the bias (mean less value), RMSE and spread, for each
            variable's assimilated rows and its withheld ones.
        variables: those that were analysed.
        members: how many took part.
        left_out: the reason for each member that did not.
    """

    ensemble: Any
    observations: Any
    fit: Any
    variables: tuple[str, ...]
    members: int
    left_out: dict[str, str]

    def summary(self) -> dict[str, Any]:
        """What it analysed, and its `fit`, as the command prints them in JSON."""
        return {
            "variables": self.variables,
            "members": self.members,
            "left_out": self.left_out,
            "fates": self.observations["fate"].value_counts().to_dict(),
            "fit": self.fit.to_dict("records"),
        }

    def table(self) -> Table:
        fates = self.summary()["fates"]
        notes = [f"Rows {fate}: {n}." for fate, n in fates.items() if fate not in COMPARED]
        notes += [f"Left out: {name}." for name in self.left_out]
        shown = [key for key in _FIT if not key.endswith("bias")]
        return Table(
            f"Analysis of {', '.join(self.variables)} in {self.members} members",
            [_FIT[key] for key in shown],
            list(self.fit[shown].itertuples(index=False)),
            notes,
        )


def fit_of(variable: np.ndarray, value: np.ndarray, results: dict[str, np.ndarray]) -> Any:
    """The `fit` of a `FieldAnalysis`."""
    rows = []
    for name in np.unique(variable).tolist():
        for fate in COMPARED:
            if (own := (variable == name) & (results["fate"] == fate)).any():
                rows.append([name, fate, int(own.sum())])
                for stage in ("background", "analysis"):
                    error, spread = (
                        (results[stage] - value)[own],
                        results[f"{stage}_spread"][own],
                    )
                    rows[-1] += [
                        error.mean(),
                        *np.sqrt(np.mean([error**2, spread**2], axis=1)),
                    ]
    return import_extra("pandas", "files").DataFrame(rows, columns=list(_FIT))


@in_float64
@standard_promotion
def analyse_fields(
    ensemble: Any,
    observations: Any,
    half_width: float | None = None,
    output: PathLike | None = None,
    *,
    variables: str | Sequence[str] | None = None,
    transform: AbstractTransform | None = None,
    inflation: Any = None,
    quality_control: AbstractQualityControl | None = None,
    vertical_half_width: float | None = None,
    taper: Callable[[Any], Any] | None = None,
    domain: AbstractDomain | None = None,
    bounds: Mapping[str, Clip] | None = None,
    superobservations: float | None = None,
    state: PathLike | None = None,
    skip_damaged: bool = False,
    member_dim: str | None = None,
    chunk_size: int = 2**22,
    key: Any = None,
    progress: Callable[[int, int], None] | None = None,
) -> FieldAnalysis:
    """Analyse gridded members with a table of observations, a chunk at a time, in float64.

    Args:
        ensemble: an xarray `Dataset` with a member dimension, the path of such a NetCDF
            file, or the paths of a file for each member. They are never changed.
        observations: a `DataFrame` or a file, with the columns `variable`, `value`,
            `deviation` and one for each coordinate; and optionally `use`, `group` and
            `correlation`.
        half_width: that of the localization, in kilometres on latitude and longitude. With
            None the analysis is global.
        output: for files, the folder that takes the members and `observations.csv`.
        variables: those to analyse; by default all the floats on a horizontal grid.
        transform: as in `EnsembleFilter`; `ETKF()` by default.
        inflation: as in `EnsembleFilter`. A factor, weight or variance is one number, or a
            dictionary of them for some variables.
        quality_control: as in `EnsembleFilter`.
        vertical_half_width: in the unit of the levels. With None, a column shares a solve.
        taper: as in `Localization`.
        domain: such as `Periodic(period)`, for coordinates other than latitude and
            longitude.
        bounds: a `Clip` for some variables, by name.
        superobservations: average each variable's observations over cells of this size, in
            the unit of `half_width`.
        state: a file in which adaptive inflation and `Reject` keep what they learn. It is
            read if it exists, and then replaced. It is refused on another grid, and while
            another analysis is using it.
        skip_damaged: leave out members that are missing or damaged, with a warning.
        member_dim: the name of the member dimension, unless it is a usual one.
        chunk_size: how many values, over all the members, it holds at once.
        key: needed by random transforms and `Additive`.
        progress: called as `progress(done, total)`.
    """
    parts = EnsembleFilter(None, transform, inflation, quality_control=quality_control)
    method = _method(parts, half_width, vertical_half_width, taper, superobservations, key)
    check_part("domain", domain, AbstractDomain, "Periodic(period)")
    most = as_count(chunk_size, "chunk_size")
    everyone = list_members(ensemble, member_dim)
    folder, kept_at = (None if x is None else as_path(x) for x in (output, state))
    targets = _targets(everyone, folder, observations, kept_at)
    stations, roll = Stations.read(observations), Roll(everyone, skip_damaged)

    is_kept = contextlib.nullcontext() if kept_at is None else only_writer(kept_at)
    with work_folder(folder) as work, is_kept:
        typical = roll.typical()
        fields, names = _fields(typical, variables, stations, domain, work)
        limits, network = _limits(bounds, names), Network.of(stations, fields)
        heights = None if vertical_half_width is None else heights_in_one_unit(fields)
        layers = layers_of(fields[: len(names)], heights)
        layout = layout_of(dict.fromkeys(names, 0) | layers[0].rows)
        method = method._replace(inflation=for_all_variables(method.inflation, names))
        positions = carrying(method.inflation, layout, len(everyone), method.key)
        carries = _carries(
            method, positions, len(everyone), kept_at, fields[: len(names)], most
        )
        plan = Chunks(
            layers, names, [x.slot for x in roll.members], list(carries.slots.values()),
            limits, method.transform.acts_everywhere, most,
        )  # fmt: skip
        done = itertools.count(1)
        total = 2 * len(everyone) + (1 + method.inflates_first) * len(plan.chunks())

        def tick() -> None:
            if progress is not None:
                progress(min(next(done), total), total)

        by_station = carries.load()
        roll.load(fields, most, tick)
        if typical.name in roll.left_out:  # its coordinates may be what was wrong
            fields, _ = _fields(roll.members[0], names, stations, domain, work)
            network = Network.of(stations, fields)
            heights = heights and heights_in_one_unit(fields)
            layers = layers_of(fields[: len(names)], heights)
        plan = plan._replace(layers=layers, members=[x.slot for x in roll.members])
        results, by_station = assimilate(
            method, plan, stations, network, (positions, by_station), tick
        )
        _warn_of_rows(stations, results)
        frame, fields = stations.frame(results, fields), fields[: len(names)]
        if folder is None:
            staged, analysed = {}, updated_dataset(roll.members, fields, most)
        else:
            staged = _staged(roll.members, fields, targets, work, most, tick)
            analysed = [target for target, path in staged.items() if path is not None]
            staged[folder / TABLE] = work / "table.partial"
            write_table(frame, work / "table.partial", _TABLE_VERSION)
        if kept_at is None:
            publish(staged, work)
        else:
            with atomic_path(kept_at) as temporary:
                carries.save(temporary, by_station)
                publish(staged, work)
    fit = fit_of(stations.variable.cells, stations.value, results)
    return FieldAnalysis(
        analysed, frame, fit, tuple(names), len(roll.members), roll.left_out
    )


def _method(
    parts: EnsembleFilter, width: Any, depth: Any, taper: Any, cell: Any, key: Any
) -> FieldMethod:
    sizes = {"half_width": width, "vertical_half_width": depth, "superobservations": cell}
    for name, size in sizes.items():
        if size is not None and (
            isinstance(size, str) or np.ndim(size) or not 0 < size < math.inf
        ):
            raise ValueError(
                f"{name} must be one positive number or None, but is {size!r}."
            )
    if width is not None:
        check_is_local(parts.transform)
        function = static_functions(gaspari_cohn if taper is None else checked_taper(taper))
        taper = Taper(
            function, [jnp.asarray(x, float) for x in (width, depth) if x is not None]
        )
    elif depth is not None or taper is not None:
        raise ValueError("vertical_half_width and taper need a half_width, but it is None.")
    own = cast_leaves((parts.transform, parts.inflation, parts.quality_control), np.float64)
    check_leaves(own)
    return FieldMethod(
        own[0], own[1], own[2], taper, cell, None if key is None else as_key(key)
    )


def _targets(
    members: list[Member], folder: Path | None, table: Any, state: Path | None
) -> dict[Path, Path]:
    if isinstance(members[0].source, Path) == (folder is None):
        raise ValueError(
            f"output is {folder}, but must be a folder for an ensemble of files, and None "
            "for a Dataset, whose analysis is returned."
        )
    read = [as_path(table)] if isinstance(table, str | os.PathLike) else []
    targets = {} if folder is None else destinations(members, folder, read)
    if state is not None:
        taken = [*read, *targets, *targets.values(), *([folder / TABLE] if folder else [])]
        if state.resolve() in [path.resolve() for path in taken]:
            raise ValueError(f"state is {state}, which is also an input or an output.")
        if folder is None or state.resolve().parent != folder.resolve():
            check_writable(state)
    return targets


def _fields(
    member: Member, wanted: Any, stations: Stations, domain: Any, work: Path
) -> tuple[list[Field], list[str]]:
    """The fields to analyse and then those only observed; and the former's names."""
    with member.open() as dataset:
        known = list(map(str, dataset.data_vars))
        if wanted is not None:
            found = find(known, as_names(wanted, "variables"), "variables", member.name)
            names = [known[i] for i in dict.fromkeys(found)]
        elif not (names := gridded(dataset)):
            raise ValueError(
                f"{member.name} has no variable of floats with horizontal coordinates. "
                f"Give "
                'the coordinates CF attributes, such as units = "degrees_north" or axis = '
                '"X".'
            )
        both = list(dict.fromkeys(names + stations.observed(known)))
        return find_fields(dataset, both, domain, work), names


def _limits(bounds: Any, names: list[str]) -> dict[str, tuple[float, float]]:
    if isinstance(bounds, Mapping) and (unknown := set(bounds) - set(names)):
        raise ValueError(
            f"bounds names {unknown.pop()!r}, but only these are analysed: "
            f"{', '.join(names)}."
        )
    if not isinstance(bounds or {}, Mapping) or not all(
        isinstance(x, Clip) and not np.ndim(x.lower) + np.ndim(x.upper)
        for x in (bounds or {}).values()
    ):
        raise ValueError(
            f"bounds is {bounds!r}, but must map some of {', '.join(names)} to a Clip of "
            "two numbers."
        )
    return {name: (float(x.lower), float(x.upper)) for name, x in (bounds or {}).items()}


def _carries(
    method: FieldMethod, positions: tuple[int, ...], first: int, path: Path | None,
    fields: list[Field], most: int,
) -> StateFile:  # fmt: skip
    names = [type(schemes(method.inflation)[i]).__name__ for i in positions]
    names = [name + str(i + 1) * (name in names[:i]) for i, name in enumerate(names)]
    if names and path is None:
        warn(f"{names[0]} learns from one analysis to the next, but state is None.")
    control = method.quality_control
    remembers = control is not None and control.start(1) is not None
    slots = {name: first + i for i, name in enumerate(names)}
    return StateFile(
        path, fields, slots, type(control).__name__ if remembers else None, most
    )


def _warn_of_rows(stations: Stations, results: dict[str, np.ndarray]) -> None:
    if "assimilated" not in (fate := results["fate"]):
        fates = ", ".join(f"{n} {name}" for name, n in Counter(fate.tolist()).items())
        warn(f"No observation was assimilated ({fates}).")
    expected = np.hypot(results["background_spread"], stations.deviation)
    innovation = abs(stations.value - results["background"]) * (results["weight"] == 1)
    if (wild := innovation > _WILD * expected).any():
        problem = (
            f"is observed over {_WILD} standard deviations from the background, and was "
            "assimilated. Check the unit, empty a missing value, or use quality control."
        )
        warn(str(stations.variable.fault(wild.argmax(), problem)))


def _staged(
    members: list[Member], fields: list[Field], targets: dict[Path, Path], work: Path,
    most: int, tick: Callable[[], None],
) -> dict[Path, Path | None]:  # fmt: skip
    """For each target its analysed file, or None if that member was left out."""
    staged: dict[Path, Path | None] = dict.fromkeys(targets.values())
    cut: Counter[str] = Counter()
    for member in members:
        copy = staged[targets[member.source]] = work / f"{member.source.name}.partial"
        cut += write_member(member, fields, copy, most)
        tick()
    for name, count in cut.items():
        warn(
            f"{count} analysed values of {name!r} lie outside its valid range or what its "
            "packing can hold, and were moved to the nearest that fits."
        )
    return staged
