"""Count what a compiled program launches, from the text that XLA prints."""

import functools
import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*\{\n((?:.*\n)*?)\}", re.MULTILINE)
_INSTRUCTION = re.compile(r" = .*? ([a-z][a-z-]*)\((.*)")
_CALLED = re.compile(r"(?:body|calls|to_apply|(?:true|false)_computation)=%([\w.-]+)")
_BRANCHES = re.compile(r"branch_computations=\{(.*?)\}")
_TRIP_COUNT = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_LAUNCH_NOTHING = {
    "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier",
    "after-all", "add-dependency",
}  # fmt: skip


class Launches(NamedTuple):
    """What one run of a program does."""

    kernels: int = 0
    copies: int = 0
    #: Each makes the host wait for the device, and read a flag from it.
    branches: int = 0
    #: Passes through innermost loops, which run one after another.
    trips: int = 0


def _total(parts):
    return Launches(*map(sum, zip(*parts, strict=True)))


def count_launches(text, choose=min):
    """The launches of the program, if it takes the shortest side of every branch.

    With `choose=max` it takes the longest, as a program with no branch would have to. A
    loop whose length depends on the data counts as a branch and one trip.
    """
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    @functools.cache
    def computation(name):
        return _total(instruction(*parts) for parts in _INSTRUCTION.findall(bodies[name]))

    def instruction(opcode, rest):
        if opcode in _LAUNCH_NOTHING or opcode.endswith("-done"):
            return Launches()
        if opcode == "conditional":
            listed = _BRANCHES.search(rest)
            sides = (
                re.findall(r"%([\w.-]+)", listed[1]) if listed else _CALLED.findall(rest)
            )
            return _total([choose(map(computation, sides)), Launches(branches=1)])
        if opcode == "while":
            body, known = computation(*_CALLED.findall(rest)), _TRIP_COUNT.search(rest)
            body = body._replace(trips=max(body.trips, 1))
            if known is None:
                return _total([body, Launches(branches=1)])
            return Launches(*(int(known[1]) * each for each in body))
        if opcode in ("call", "async-start"):
            return computation(*_CALLED.findall(rest))
        return Launches(copies=1) if opcode.startswith("copy") else Launches(kernels=1)

    (entry,) = (name for is_entry, name, _ in found if is_entry)
    return computation(entry)
