"""What an analysis has understood of its members and observations, before it works."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.inputs import warn
from ..._observations.domains import Sphere
from .field import NO_PLACES, Catalogue, Field, holds_floats
from .heights import Formula, formulas_in, has_heights
from .layers import Vertical, vertical_of
from .matching import one_table
from .members import Roll
from .network import Network
from .sources import Address
from .stations import Sighting, Stations
from .times import USUAL_WINDOW, Moment, off_time

_SAME = "the same in all members"


class Wishes(NamedTuple):
    """The arguments of `analyse_fields` that say what to read, and how."""

    variables: Any
    skip: Any
    domain: Any
    vertical_half_width: Any
    window: float | None
    observed: Any
    deviations: Any
    has_grid: bool


class Plan(NamedTuple):
    """Members that are in the scratch files, and observations that are ready to be located.

    Attributes:
        fields: those that were chosen, and `varying` those of them that differ.
        skipped: the reason for each variable that is not analysed.
        notes: how the observations were matched to variables, and what stands for land.
    """

    fields: list[Field]
    varying: list[Field]
    skipped: dict[str, str]
    stations: Stations
    sightings: list[Sighting]
    network: Network
    vertical: Vertical | None
    time: Moment | None
    notes: list[str]


def make_plan(
    roll: Roll,
    tables: list[Any],
    wishes: Wishes,
    work: Path,
    most: int,
    tick: Callable[[], None],
) -> Plan:
    """Read the members in the light of a typical one."""
    typical = roll.typical()
    with roll.open(typical.source) as parts:
        catalogue = Catalogue(typical, parts, wishes.domain, work)
        fields, others, skipped = _chosen(catalogue, wishes)
        table, excluded, notes = one_table(
            tables, catalogue, wishes.observed, wishes.deviations
        )
        stations, formulas = Stations.of(table, excluded, catalogue), formulas_in(catalogue)
        sightings = stations.sightings(catalogue, fields, formulas)
        needed = {x.address: x for x in (*fields, *(x.field for x in sightings))}
        vertical, profiles = None, [x.profile for x in sightings]
        if (width := wishes.vertical_half_width) is not None:
            scales = [(x.field, x.scale) for x in sightings]
            vertical = vertical_of(width, scales, list(needed.values()), formulas)
            profiles += vertical.profiles.values()
        needed |= {
            y.address: y for x in profiles if isinstance(x, Formula) for y in x.fields
        }
    roll.load(list(needed.values()), list(others), most, tick)
    if typical.name in roll.left_out:  # its coordinates may be what was wrong
        return make_plan(roll, tables, wishes, work, most, tick)
    time = roll.settle_time([x for x in fields if roll.differs(x.address)])
    varying = [x for x in fields if roll.differs(x.address)]
    skipped |= {x.name: _SAME for x in fields if x.name not in {y.name for y in varying}}
    skipped |= _passed_over(roll, others)
    window = USUAL_WINDOW if wishes.window is None else wishes.window
    off = off_time(table, time, window) & (excluded == "")
    if off.any() and wishes.window is None:
        warn(
            f"{off.sum()} of {len(off)} rows lie over {window:g} hours from "
            f"{time and time.label}, and are left out. To take more, pass the hours, as "
            "in window=120."
        )
    stations = stations._replace(excluded=np.where(off, "other time", excluded))
    if fields[0].coordinates.is_on_sphere and not isinstance(fields[0].grid.domain, Sphere):
        warn(
            "The members are on latitude and longitude, which wrap by themselves. With a "
            "period or domain, distances are in degrees and not in kilometres."
        )
    network = Network.of(sightings, len(off), fields[0], vertical, roll.slots, most)
    land = network.find_land(roll.slots, most)
    notes += [f"Where {name} is {value:g}, that is land" for name, value in land.items()]
    return Plan(
        fields, varying, skipped, stations, sightings, network, vertical, time, notes
    )


def _chosen(
    catalogue: Catalogue, wishes: Wishes
) -> tuple[list[Field], dict[Address, tuple[str, bool]], dict[str, str]]:
    """The fields; the others, with their flaws and whether they are state; the skipped."""
    named = (
        None if wishes.variables is None else catalogue.named(wishes.variables, "variables")
    )
    unwanted = catalogue.named(wishes.skip, "skip") if wishes.skip else []
    wanted = [x for x in named or catalogue.addresses if x not in unwanted]
    skipped = {x.name: "not asked for" for x in catalogue.addresses if x not in wanted}
    flaws = {x: flaw for x in wanted if not named and (flaw := catalogue.why_not_field(x))}
    if not (fields := [catalogue.field(x) for x in wanted if x not in flaws]):
        raise ValueError(f"skip is {wishes.skip!r}, which leaves no variable to analyse.")
    places = Counter((x.name, id(x.grid)) for x in fields if wishes.has_grid)
    for (name, _), count in places.items():
        if count > 1:
            raise ValueError(
                f"{count} files of a member have {name!r}, but grid gives the places of "
                "one. Give each tile its own coordinates."
            )
    # An integer or a word with no place is a counter or a label, and no part of the state.
    others = {
        x: (flaw, flaw != NO_PLACES or holds_floats(catalogue.variable(x)))
        for x, flaw in flaws.items()
    }
    return fields, others, skipped


def _passed_over(roll: Roll, others: dict[Address, tuple[str, bool]]) -> dict[str, str]:
    """The reason for each of these, unless some are state that differs between members."""
    lost = {
        x.name: flaw
        for x, (flaw, is_state) in others.items()
        if is_state and roll.differs(x)
    }
    if lost:
        listed = "; ".join(f"{name!r} {flaw}" for name, flaw in list(lost.items())[:8])
        advice = (
            'Name a file with their places as grid="mesh.nc", or leave'
            if NO_PLACES in lost.values()
            else "Leave"
        )
        raise ValueError(
            f"Some variables differ between the members, but cannot be analysed: {listed}. "
            f'{advice} them as they are with skip="{",".join(lost)}".'
        )
    return {x.name: "a counter or a label" if roll.differs(x) else _SAME for x in others}


def account_of(plan: Plan, members: int, half_width: float | None) -> str:
    """The plan, in a few lines."""
    when = f"at {plan.time.label}" if plan.time else "with no common time"
    lines: dict[str, dict[str, None]] = defaultdict(dict)
    for field in plan.varying:
        lines[_whereabouts(field, plan)][field.name] = None
    for name, reason in plan.skipped.items():
        lines[f"skipped ({reason})"][name] = None
    reach = "The analysis is global."
    if half_width is not None:
        first = plan.fields[0]
        unit = (
            "km"
            if isinstance(first.grid.domain, Sphere)
            else first.coordinates.horizontal[0].attrs.get("units")
        )
        reach = (
            f"The half-width is {half_width:g} {unit or 'in the unit of the coordinates'}"
        )
        if plan.vertical:
            scale = plan.vertical.scale._replace(factor=1.0)
            reach += f", and {plan.vertical.half_width:g} {scale} up and down"
        reach += "."
    return "\n".join(
        [
            f"{members} members, {when}.",
            *(f"  {', '.join(names)}: {text}" for text, names in lines.items()),
            *(f"{note}." for note in plan.notes),
            reach,
        ]
    )


def _whereabouts(field: Field, plan: Plan) -> str:
    names = " and ".join(str(x.name) for x in field.coordinates.horizontal)
    text = f"{' × '.join(map(str, field.grid.shape))} nodes at {names}"
    if field.levels > 1:
        level = field.coordinates.vertical
        kind = f"levels in {level.attrs['units']}" if level.attrs.get("units") else "levels"
        kind = kind if has_heights(field) else "layers"
        text += f"; {field.levels} {kind} along {level.name}"
        own = [x.profile for x in plan.sightings if x.field is field]
        own += [plan.vertical.profiles.get(field.address)] if plan.vertical else []
        terms = dict.fromkeys(
            y.name for x in own if isinstance(x, Formula) for y in x.fields
        )
        text += f", with heights from {', '.join(terms)}" * bool(terms)
        text += ", not localized up and down" * bool(plan.vertical and own[-1] is None)
    if size := math.prod(field.sizes[dim] for dim in field.entries) - 1:
        text += f"; {size + 1} entries along {' and '.join(field.entries)}"
    return text
