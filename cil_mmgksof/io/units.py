"""Units of length and time, as files spell them."""

import unicodedata

_METRES = {
    "m": (1.0, "meter", "metre"),
    "cm": (1e-2, "centimeter", "centimetre"),
    "mm": (1e-3, "millimeter", "millimetre"),
    "um": (1e-6, "μm", "micron", "micrometer", "micrometre"),
    "nm": (1e-9, "nanometer", "nanometre"),
}
_SECONDS = {
    "h": (3600.0, "hour"),
    "min": (60.0, "minute"),
    "s": (1.0, "sec", "second"),
    "ms": (1e-3, "msec", "millisecond"),
    "us": (1e-6, "μs", "microsecond"),
    "ns": (1e-9, "nanosecond"),
}


def metres(unit: str | None) -> float | None:
    """Return the size of a unit of length, if it is known."""
    return _size(unit, _METRES)


def seconds(unit: str | None) -> float | None:
    """Return the size of a unit of time, if it is known."""
    return _size(unit, _SECONDS)


def _size(unit: str | None, table: dict[str, tuple]) -> float | None:
    spelt = unicodedata.normalize("NFKC", str(unit)).strip().lower()
    for symbol, (size, *names) in table.items():
        if spelt == symbol or spelt in names or spelt.removesuffix("s") in names:
            return size
    return None
