"""The public analysis of gridded members and a table of observations."""

import contextlib
import dataclasses
import math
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
from ..._base.labels import is_instance
from ..._base.parameters import (
    cast_leaves,
    check_leaves,
    check_part,
    replaced,
    static_functions,
)
from ..._base.random import as_key
from ..._filters.ensemble import EnsembleFilter
from ..._kernel.inflater import schemes
from ..._kernel.interfaces import AbstractQualityControl, check_is_local
from ..._kernel.transforms.base import AbstractTransform
from ..._kernel.transforms.two_step import AbstractTwoStep
from ..._observations.domains import AbstractDomain
from ..._parts.localization import Taper, checked_taper, gaspari_cohn
from .._csv import write_table
from .._netcdf import ONE_THREAD, open_netcdf
from .carries import StateFile
from .chunks import Chunks, carrying, for_all_variables, layout_of
from .field import Field
from .layers import layers_of, split_unit
from .matching import paths_among, read_all
from .members import Roll
from .outputs import TABLE, check_replaceable, destinations, files_of, publish, work_folder
from .passes import FieldMethod, assimilate
from .plan import Plan, Wishes, account_of, make_plan
from .sources import Member, files_in, list_members
from .times import as_moment
from .writing import updated_dataset, write_source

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
        skipped: the reason for each variable that was not analysed.
        account: what was understood: the time, and each variable's grid and levels.
    """

    ensemble: Any
    observations: Any
    fit: Any
    variables: tuple[str, ...]
    members: int
    left_out: dict[str, str]
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)
    account: str = ""

    def summary(self) -> dict[str, Any]:
        """What it analysed, and its `fit`, as the command prints them in JSON."""
        return {
            "variables": self.variables,
            "members": self.members,
            "left_out": self.left_out,
            "skipped": self.skipped,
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
    skip: str | Sequence[str] | None = None,
    grid: Any = None,
    time: Any = None,
    window: float | None = None,
    observed: Mapping[str, str] | None = None,
    deviations: Mapping[str, float] | None = None,
    transform: AbstractTransform | None = None,
    inflation: Any = None,
    quality_control: AbstractQualityControl | None = None,
    vertical_half_width: float | str | None = None,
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
    explain: Callable[[str], None] | None = None,
) -> FieldAnalysis:
    """Analyse gridded members with a table of observations, a chunk at a time, in float64.

    Args:
        ensemble: an xarray `Dataset` with a member dimension, the path of such a NetCDF
            file, or the paths of a file or a folder for each. They are never changed.
        observations: a `DataFrame` or a file, with the columns `variable`, `value`,
            `deviation` and one for each coordinate; and optionally `use`, `group`,
            `correlation` and `time`. Or an Argo file, a CF file of points or profiles, or
            DART's `obs_seq`; or a list of any of these.
        half_width: that of the localization, in kilometres on latitude and longitude. With
            None the analysis is global.
        output: for files, the folder that takes the members and `observations.csv`.
        variables: those to analyse; by default all that differ between members.
        skip: those to leave as they are. In both, `*` matches any text.
        grid: a file or a `Dataset` with the places and heights that the members lack.
        time: a date, or a number as the files hold it. It picks among several times, and
            dates members that have none.
        window: rows count as current within so many hours of that time; 3 by default.
        observed: for a quantity in an Argo, CF or DART file, the variable that it observes.
        deviations: for such a quantity, the standard deviation of its error.
        transform: as in `EnsembleFilter`; `ETKF()` by default.
        inflation: as in `EnsembleFilter`. A factor, weight or variance is one number, or a
            dictionary of them for some variables.
        quality_control: as in `EnsembleFilter`.
        vertical_half_width: such as "500m" or "100hPa", or a number in the unit of the
            observations' heights. With None, a column shares a solve.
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
        explain: called with the result's `account`, before the analysis.
    """
    parts = EnsembleFilter(None, transform, inflation, quality_control=quality_control)
    method = _method(parts, half_width, vertical_half_width, taper, superobservations, key)
    check_part("domain", domain, AbstractDomain, "Periodic(period)")
    if window is not None and (
        isinstance(window, str) or np.ndim(window) or not window >= 0
    ):
        raise ValueError(
            f"window must be a number of hours, zero or more, but is {window!r}."
        )
    most, now = as_count(chunk_size, "chunk_size"), as_moment(time)
    folder, kept_at = (None if x is None else as_path(x) for x in (output, state))
    wishes = Wishes(
        variables, skip, domain, vertical_half_width, window, observed, deviations,
        has_grid=grid is not None,
    )  # fmt: skip

    with contextlib.ExitStack() as stack:
        stack.enter_context(ONE_THREAD)
        everyone = list_members(ensemble, member_dim)
        targets = _targets(
            everyone, folder, paths_among(observations) + paths_among(grid), kept_at
        )
        tables, work = read_all(observations), stack.enter_context(work_folder(folder))
        if kept_at is not None:
            stack.enter_context(only_writer(kept_at))
        if grid is not None and not is_instance(grid, "xarray", "Dataset"):
            grid = stack.enter_context(open_netcdf(as_path(grid)))
        roll = Roll(everyone, skip_damaged, now, grid)
        steps = _Steps(progress, 3 * len(everyone))
        plan = make_plan(roll, tables, wishes, work, most, steps.tick)
        account = account_of(plan, len(roll.members), half_width)
        if explain is not None:
            explain(account)
        results, save_state = _analysed(
            method, plan, roll, len(everyone), bounds, kept_at, most, steps
        )
        frame = plan.stations.frame(
            results, plan.fields + [x.field for x in plan.sightings]
        )
        if folder is None:
            with roll.open(source := everyone[0].source) as (part,):
                analysed = updated_dataset(source, part, plan.varying, roll.slots, most)
        else:
            staged = _staged(roll, plan.varying, targets, work, most, steps.tick)
            analysed = list(dict.fromkeys(targets[x.source.origin] for x in roll.members))
            staged[folder / TABLE] = work / "table.partial"
            write_table(frame, work / "table.partial", _TABLE_VERSION)
        if kept_at is not None:
            save_state(stack.enter_context(atomic_path(kept_at)))
        if folder is not None:
            publish(folder, staged, work)
    fit = fit_of(plan.stations.variable.cells, plan.stations.value, results)
    names = tuple(dict.fromkeys(x.name for x in plan.varying))
    return FieldAnalysis(
        analysed, frame, fit, names, len(roll.members), roll.left_out, plan.skipped, account
    )


@dataclasses.dataclass
class _Steps:
    """Counts the members that are read, the chunks, and the members that are written."""

    progress: Callable[[int, int], None] | None
    total: int
    done: int = 0

    def tick(self) -> None:
        self.done += 1
        if self.progress is not None:
            self.progress(min(self.done, self.total), self.total)


def _analysed(
    method: FieldMethod, plan: Plan, roll: Roll, slots: int, bounds: Any,
    state: Path | None, most: int, steps: _Steps,
) -> tuple[dict[str, np.ndarray], Callable[[Path], None]]:  # fmt: skip
    """Analyse the scratch files. Returns columns of results, and what saves the state."""
    names = list(dict.fromkeys(x.name for x in plan.fields))
    limits = _limits(bounds, names)
    if isinstance(transform := method.transform, AbstractTwoStep):
        limits = _with_own_limits(transform, limits, names)
        method = method._replace(transform=replaced(transform, lower=None, upper=None))
    for field in plan.varying:
        if np.isfinite(declared := roll.shared_range(field.address)).any():
            low, high = np.clip(limits.get(field.name, (-np.inf, np.inf)), *declared)
            limits[field.name] = low, high
    layers = layers_of(plan.varying or plan.fields, plan.vertical, roll.slots)
    if method.taper and plan.vertical:
        widths = [*method.taper.widths, jnp.asarray(plan.vertical.half_width)]
        method = method._replace(taper=Taper(method.taper.function, widths))
    method = method._replace(inflation=for_all_variables(method.inflation, names))
    layout = layout_of(dict.fromkeys(names, 0) | layers[0].rows)
    positions = carrying(method.inflation, layout, slots, method.key)
    carries = _carries(method, positions, slots, state, plan.fields, most)
    chunks = Chunks(
        layers, names, roll.slots, list(carries.slots.values()), limits,
        method.transform.acts_everywhere, most,
    )  # fmt: skip
    passes = (1 + method.inflates_first) * len(chunks.chunks())
    steps.total = steps.done + passes + len(roll.members)
    results, by_station = assimilate(
        method, chunks, plan.stations, plan.network, (positions, carries.load()), steps.tick
    )
    if "assimilated" not in (fate := results["fate"]):
        fates = ", ".join(f"{n} {name}" for name, n in Counter(fate.tolist()).items())
        warn(f"No observation was assimilated ({fates}).")
    return results, lambda path: carries.save(path, by_station)


def _method(
    parts: EnsembleFilter, width: Any, depth: Any, taper: Any, cell: Any, key: Any
) -> FieldMethod:
    if depth is not None:
        split_unit(depth)
    for name, size in ("half_width", width), ("superobservations", cell):
        if size is not None and (
            isinstance(size, str) or np.ndim(size) or not 0 < size < math.inf
        ):
            raise ValueError(
                f"{name} must be one positive number or None, but is {size!r}."
            )
    if width is not None:
        check_is_local(parts.transform)
        function = static_functions(gaspari_cohn if taper is None else checked_taper(taper))
        taper = Taper(function, [jnp.asarray(width, float)])
    elif depth is not None or taper is not None:
        raise ValueError("vertical_half_width and taper need a half_width, but it is None.")
    own = cast_leaves((parts.transform, parts.inflation, parts.quality_control), np.float64)
    check_leaves(own)
    return FieldMethod(
        own[0], own[1], own[2], taper, cell, None if key is None else as_key(key)
    )


def _targets(
    members: list[Member], folder: Path | None, read: list[Path], state: Path | None
) -> dict[Path, Path]:
    if isinstance(members[0].source.origin, Path) == (folder is None):
        raise ValueError(
            f"output is {folder}, but must be a folder for an ensemble of files, and None "
            "for a Dataset, whose analysis is returned."
        )
    targets = {}
    if folder is not None:
        sources = members if members[0].source.dim is None else members[:1]
        targets = destinations([x.source.origin for x in sources], folder, read)
        check_replaceable(folder, [*files_of(targets), folder / TABLE])
    if state is not None:
        taken = [*read, *targets, *targets.values(), *([folder / TABLE] if folder else [])]
        if state.resolve() in [path.resolve() for path in taken]:
            raise ValueError(f"state is {state}, which is also an input or an output.")
        if folder is None or state.resolve().parent != folder.resolve():
            check_writable(state)
    return targets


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


def _with_own_limits(
    transform: AbstractTwoStep, limits: dict[str, tuple[float, float]], names: list[str]
) -> dict[str, tuple[float, float]]:
    """The narrower of these and the transform's: one number, or one for each name."""
    lower, upper = (
        x if isinstance(x, Mapping) else dict.fromkeys(names, x)
        for x in (transform.lower, transform.upper)
    )
    own = _limits({x: Clip(lower.get(x), upper.get(x)) for x in {*lower, *upper}}, names)
    return limits | {
        name: tuple(np.clip(limits.get(name, ends), *ends)) for name, ends in own.items()
    }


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


def _staged(
    roll: Roll, fields: list[Field], targets: dict[Path, Path], work: Path, most: int,
    tick: Callable[[], None],
) -> dict[Path, Path | None]:  # fmt: skip
    """For each file of the output its analysed copy, or None if its member was left out."""
    staged: dict[Path, Path | None] = dict.fromkeys(files_of(targets))
    for member in roll.members:
        if member.source.dim is None or member is roll.members[0]:
            source, copy = member.source, work / f"{member.slot}.partial"
            with roll.open(source) as parts:
                write_source(source, parts, fields, copy, most)
            for name in (x.relative_to(source.origin) for x in files_in(source.origin)):
                staged[targets[source.origin] / name] = copy / name
        tick()
    return staged
