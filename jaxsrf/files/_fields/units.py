"""The units that heights and observed quantities are converted between."""

import re
from typing import NamedTuple

from .._columns import folded


class Unit(NamedTuple):
    """A value times `size`, plus `zero`, is in the SI unit of its `kind`."""

    kind: str
    size: float = 1.0
    zero: float = 0.0


_DEGREES, _PER_SECOND = (
    r"(°|deg(rees?)?[ _]?)?",
    r"(/s(ec(ond)?)?| s(ec(ond)?)?(\*\*|\^)?-1)",
)
_METRES = r"(m|met(er|re)s?)"
_UNITS = {
    rf"{_DEGREES}k(elvin)?": Unit("K"),
    rf"{_DEGREES}c(elsius)?": Unit("K", 1, 273.15),
    rf"{_DEGREES}f(ahrenheit)?": Unit("K", 5 / 9, 459.67 * 5 / 9),
    r"pa|pascals?": Unit("Pa"),
    r"hpa|mb|mbar|millibars?|hectopascals?": Unit("Pa", 100),
    r"dbar|decibars?": Unit("dbar"),
    rf"{_METRES}( (msl|asl|above .*))?|gpm": Unit("m"),
    rf"(k|kilo){_METRES}": Unit("m", 1e3),
    rf"(c|centi){_METRES}": Unit("m", 1e-2),
    rf"(m|milli){_METRES}": Unit("m", 1e-3),
    r"ft|feet": Unit("m", 0.3048),
    _METRES + _PER_SECOND: Unit("m/s"),
    f"(c|centi){_METRES}{_PER_SECOND}": Unit("m/s", 1e-2),
    r"km(/h| h-1)": Unit("m/s", 1 / 3.6),
    r"knots?|kts?": Unit("m/s", 1852 / 3600),
    r"1|fraction|kg(/kg| kg(\*\*)?-1)": Unit("1"),
    r"%|percent": Unit("1", 1e-2),
    r"g(/kg| kg-1)|psu|pss(-78)?|ppt|1e-0?3|0\.001": Unit("1", 1e-3),
}


def unit_named(name: str) -> Unit:
    """One that is not known is a kind of its own."""
    known = (unit for form, unit in _UNITS.items() if re.fullmatch(form, folded(name)))
    return next(known, Unit(re.sub(r"\*\*|\^", "", name.strip())))
