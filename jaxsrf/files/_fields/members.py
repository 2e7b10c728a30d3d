"""Copy the members to the scratch files, and find those that are damaged or stale."""

import itertools
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from ..._base.inputs import warn
from ..._observations.conventions import ACROSS, role_of
from .._packing import declared_range, valid_values
from .field import Field
from .sources import Address, Member, Part, Source
from .times import Moment, matching, moments_of


class Survey(NamedTuple):
    """What was found in one member.

    Attributes:
        shared: a checksum of each thing that all members must have alike.
        content: one of each variable, until two members are known to differ in it.
        ranges: the valid range of each field.
        times: the time of each field, where its file has one.
    """

    shared: dict[str, Any]
    content: dict[Address, int]
    ranges: dict[Address, np.ndarray]
    times: dict[Address, Moment]


class Roll:
    """The members that are still sound, and why each of the others was left out."""

    def __init__(
        self, members: list[Member], skip_damaged: bool, time: Moment | None, grid: Any
    ) -> None:
        self.members, self.left_out = members, dict[str, str]()
        self._skip_damaged, self._time, self._grid = skip_damaged, time, grid
        self._surveys: dict[int, Survey] = {}

    @property
    def slots(self) -> list[int]:
        """Those of the sound members."""
        return [x.slot for x in self.members]

    def open(self, source: Source) -> AbstractContextManager[list[Part]]:
        """The parts of a source, at the time of the analysis and on its grid."""
        return source.open(self._time, self._grid)

    def _inspect(self, look: Callable[[Source], Any]) -> dict[int, Any]:
        """What `look` finds in each source, by slot. One in which it raises is damaged."""
        found, reasons = dict[int, Any](), {}
        for _, own in itertools.groupby(self.members, lambda x: id(x.source)):
            source = (members := list(own))[0].source
            try:
                found |= dict.fromkeys(source.slots, look(source))
            except ValueError as error:
                if source.dim is not None:
                    raise
                reasons[members[0].name] = str(error)
        self._leave_out(reasons, self._skip_damaged)
        return found

    def _leave_out(self, reasons: dict[str, str], may_go_on: bool) -> None:
        self.members = [x for x in self.members if x.name not in reasons]
        self.left_out |= reasons
        listed = " ".join(list(reasons.values())[:5])
        listed += f" So are {len(reasons) - 5} more." * (len(reasons) > 5)
        if len(self.members) < 2:
            raise ValueError(
                f"A spread needs 2 sound members, but there are {len(self.members)}. "
                f"{listed}"
            )
        if reasons and not may_go_on:
            raise ValueError(f"{listed} To go on without, pass skip_damaged=True.")
        for reason in reasons.values():
            warn(f"{reason} It is left out.")

    def typical(self) -> Member:
        """The first member that has the commonest variables and shapes."""

        def outline(source: Source) -> Any:
            with source.groups() as files:
                return frozenset(
                    (name, key, x.dims, x.shape)
                    for _, groups in files
                    for name, group in groups.items()
                    for key, x in group.variables.items()
                )

        outlines = self._inspect(outline)
        usual = _commonest([outlines[slot] for slot in self.slots])
        return next(x for x in self.members if outlines[x.slot] == usual)

    def load(
        self,
        fields: list[Field],
        others: list[Address],
        most: int,
        tick: Callable[[], None],
    ) -> None:
        """Copy the fields, and look at the others. Masks and grids must be all alike."""
        seen: dict[Address, set[int]] = defaultdict(set)

        def copy(source: Source) -> None:
            surveys = {slot: Survey({}, {}, {}, {}) for slot in source.slots}
            with self.open(source) as parts:
                for field in fields:
                    _copy(source, parts, field, surveys, len(seen[field.address]) < 2, most)
                _look_around(source, parts, fields, others, surveys)
            for slot, survey in surveys.items():
                self._surveys[slot] = survey
                for address, checksum in survey.content.items():
                    seen[address].add(checksum)
                tick()

        self._inspect(copy)
        shared, reasons = (
            [self._surveys[slot].shared for slot in self.slots],
            dict[str, str](),
        )
        for what in dict.fromkeys(itertools.chain(*shared)):
            usual = _commonest([own.get(what) for own in shared])
            for member, own in zip(self.members, shared, strict=True):
                if own.get(what) != usual:
                    problem = own[what] if isinstance(own.get(what), ValueError) else None
                    reasons.setdefault(
                        member.name,
                        f"{member.name} {problem or f'differs from the others in {what}'}.",
                    )
        self._leave_out(reasons, self._skip_damaged)

    def differs(self, address: Address) -> bool:
        """Whether a variable that was loaded is not the same in all members."""
        found = {self._surveys[slot].content.get(address) for slot in self.slots}
        return len(found) > 1 or None in found

    def shared_range(self, address: Address) -> np.ndarray:
        """The valid range of a field, if all members declare the same."""
        ranges = np.array([self._surveys[slot].ranges[address] for slot in self.slots])
        is_shared = np.isclose(ranges, ranges[0], 1e-4, 0).all(axis=0)
        return np.where(is_shared, ranges[0], [-np.inf, np.inf])

    def settle_time(self, fields: list[Field]) -> Moment | None:
        """The time of these fields, without members from another.

        Members from many dates are a climatology, which has only the time that is given.
        """
        asked, surveys = (
            self._time,
            {x.name: self._surveys[x.slot].times for x in self.members},
        )
        labels = {
            name: {own[x.address].label: x for x in fields if x.address in own}
            for name, own in surveys.items()
        }
        counts = Counter(map(tuple, labels.values()))
        (usual, count), *rest = counts.most_common()
        if not usual or count == 1 or 2 * count < len(self.members):
            return asked
        if len(usual) > 1:
            first, second = list(
                next(x for x in labels.values() if tuple(x) == usual).items()
            )[:2]
            raise ValueError(
                f"The members have {first[1].name!r} at {first[0]}, and "
                f"{second[1].name!r} at {second[0]}. Leave one time out, as in "
                f'skip="{second[1].name}".'
            )
        moments = {
            name: surveys[name][x.address]
            for name, own in labels.items()
            for x in own.values()
        }
        now = next(x for x in moments.values() if x.label == usual[0])
        if asked is not None and (now.date is not None or asked.date is None):
            if not (found := matching(list(moments.values()), asked)):
                raise ValueError(
                    f"time is {asked.label}, but the members are at {now.label}."
                )
            now = list(moments.values())[found[0]]
        elif rest and rest[0][1] == count:
            raise ValueError(
                f"Half of the members are at {now.label}, and half at "
                f"{', '.join(rest[0][0]) or 'no time'}. Pick one, as in "
                f'time="{now.label.split()[0]}".'
            )
        stale = {
            name: f"{name} has the time {', '.join(own) or None}, and not {now.label}."
            for name, own in labels.items()
            if list(own) != [now.label]
        }
        self._leave_out(stale, True)
        return now if now.date is not None or asked is None or asked.date is None else asked


def _commonest(values: list[Any]) -> Any:
    return Counter(values).most_common(1)[0][0]


def read_slab(variable: Any, field: Field, slab: dict[str, slice]) -> np.ndarray:
    """Part of a field by member, as its scratch file holds it: with NaN for a mask."""
    part = variable.isel(slab)
    values = valid_values(part).astype(field.scratch.dtype, copy=False)
    members = [dim for dim in part.dims if dim not in field.dims]
    values = values.transpose(part.get_axis_num([*members, *field.dims]))
    return values if members else values[None]


def slots_in(source: Source, slab: dict[str, slice]) -> range:
    """The members that a slab belongs to."""
    return source.slots[slab.get(source.dim or "", slice(None))]


def _copy(
    source: Source, parts: list[Part], field: Field, surveys: dict[int, Survey],
    needs_content: bool, most: int,
) -> None:  # fmt: skip
    name, address = (
        field.name + f" (tile {field.address.tile + 1})" * bool(field.address.tile),
        field.address,
    )
    if (part := address.part_in(parts)) is None:
        raise ValueError(f"{source.name} lacks {name!r}.")
    variable, expected = (
        part.variable(address.key),
        {k: x[0] for k, x in field.tiling.items()},
    )
    if list(variable.sizes.items()) != list(expected.items()):
        raise ValueError(
            f"{source.name} has {name!r} in the shape {dict(variable.sizes)}, but the "
            f"others have {expected}."
        )
    mask = f"where {name!r} is masked or NaN"
    for slab, box in field.slabs(most):
        slots, values = slots_in(source, slab), read_slab(variable, field, slab)
        values = np.broadcast_to(values, (len(slots), *values.shape[1:]))
        for slot, own in zip(slots, values, strict=True):
            shared, content, ranges, _ = surveys[slot]
            own = np.ascontiguousarray(own)
            if np.isinf(own).any():
                shared[name] = ValueError(f"has infinite values of {name!r}")
            shared[mask] = zlib.crc32(np.packbits(np.isnan(own)), shared.get(mask, 0))
            shared[f"the units of {name!r}"] = str(variable.attrs.get("units"))
            if needs_content:
                content[address] = zlib.crc32(own, content.get(address, 0))
            if address not in ranges:
                ranges[address] = declared_range(variable, own)
            field.scratch.write([slot], box, own[None])


def _look_around(
    source: Source, parts: list[Part], fields: list[Field], others: list[Address],
    surveys: dict[int, Survey],
) -> None:  # fmt: skip
    """Note each member's times and coordinates, and a checksum of its other variables."""

    def checksums(variable: Any, dtype: Any = None) -> list[int]:
        values = variable.compute()
        each = (np.asarray(source.member(values, slot), dtype) for slot in surveys)
        return [
            zlib.crc32(str(x.tolist()).encode() if x.dtype.kind in "OT" else x.tobytes())
            for x in each
        ]

    for address in others:
        if (part := address.part_in(parts)) is not None:
            found = checksums(part.variable(address.key))
            for survey, checksum in zip(surveys.values(), found, strict=True):
                survey.content[address] = checksum
    for part in parts:
        if not (own := [x for x in fields if x.address.part_in(parts) is part]):
            continue
        levels = {getattr(x.coordinates.vertical, "name", None) for x in own if x.level_dim}
        for key, x in part.dataset.variables.items():
            is_place = role_of(key, x, key in part.dataset.coords) in ACROSS
            if x.dtype.kind in "fiu" and (
                key in levels or (is_place and set(x.dims) - {source.dim})
            ):
                what = f"the values of {key!r} for {own[0].name!r}"
                for survey, checksum in zip(
                    surveys.values(), checksums(x, np.float32), strict=True
                ):
                    survey.shared[what] = checksum, survey.shared.get(what)
        for slot, survey in surveys.items():
            for moment in moments_of(source.member(part.dataset, slot))[1]:
                survey.times.update(dict.fromkeys((x.address for x in own), moment))
