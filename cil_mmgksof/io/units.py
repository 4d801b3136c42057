"""Units, however a file spells them. Pint knows the spellings."""

import math
import unicodedata
from functools import cache, lru_cache
from typing import Any, NamedTuple


class Unit(NamedTuple):
    """A unit: what it measures, its usual symbol, and its size in metres, seconds, degrees or N."""

    dimension: str
    symbol: str
    size: float


# Pint's names of those that a laboratory uses. It would also take "a" for a year, "px" for a
# 96th of an inch, and the German "Grad" for a 400th of a turn.
_UNITS = {
    "meter": Unit("length", "m", 1.0),
    "micron": Unit("length", "um", 1e-6),
    "second": Unit("time", "s", 1.0),
    "minute": Unit("time", "min", 60.0),
    "hour": Unit("time", "h", 3600.0),
    "day": Unit("time", "day", 86400.0),
    "degree": Unit("angle", "deg", 1.0),
    "radian": Unit("angle", "rad", 180 / math.pi),
    "turn": Unit("angle", "turn", 360.0),
    "arcminute": Unit("angle", "arcmin", 1 / 60),
    "arcsecond": Unit("angle", "arcsec", 1 / 3600),
    "newton": Unit("force", "N", 1.0),
}
_PREFIXES = {"nano": ("n", 1e-9), "micro": ("u", 1e-6), "milli": ("m", 1e-3)}
_PREFIXES |= {"centi": ("c", 1e-2), "kilo": ("k", 1e3)}
_SCALED = {
    prefix + name: Unit(unit.dimension, letter + unit.symbol, factor * unit.size)
    for name, unit in _UNITS.items()
    for prefix, (letter, factor) in _PREFIXES.items()
    if name in ("meter", "second", "degree", "radian", "newton")
}
# These need no look-up, and Pint takes most of a second to load.
_PLAIN = _UNITS | _SCALED | {unit.symbol: unit for unit in (_SCALED | _UNITS).values()}
_PLAIN["°"] = _UNITS["degree"]


@lru_cache(maxsize=4096)
def find_unit(spelling: str | None) -> Unit | None:
    """Return the unit that a word such as "µm", "Mins" or "kN" names, if it is known."""
    word = unicodedata.normalize("NFKC", spelling or "").strip().rstrip(".").replace("μ", "u")
    if unit := _PLAIN.get(word) or _PLAIN.get(word.lower()):
        return unit
    if len(word) > 1 and word.isalpha():
        for prefix, name, _ in _registry().parse_unit_name(word.lower()):
            if unit := _PLAIN.get(prefix + name):
                return unit
    return None


def metres(unit: str | None) -> float | None:
    """Return the size of a unit of length, if it is known."""
    return _size(unit, "length")


def seconds(unit: str | None) -> float | None:
    """Return the size of a unit of time, if it is known."""
    return _size(unit, "time")


def _size(spelling: str | None, dimension: str) -> float | None:
    unit = find_unit(spelling)
    return unit.size if unit and unit.dimension == dimension else None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
