"""From the bytes of a text file to the cells and headings of its lines."""

import codecs
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

# What parts the cells of a line, for each decimal mark.
_SEPARATORS = {".": r"[;|,\t]", ",": r'[;|\t]|,\s|,(?=")|(?<="),'}
_OUTSIDE_QUOTES = '(?=(?:[^"]*"[^"]*")*[^"]*$)'


@dataclass(frozen=True)
class Quantity:
    """What is looked for in a table.

    Attributes
    ----------
    name
        As in messages and in the option ``NAME_column``.
    rank
        How surely a heading names it: negative if the heading names something else.
    units
        A pattern for the units that may follow a number.
    """

    name: str
    rank: Callable[[str], int]
    units: str


def decode(raw: bytes) -> str:
    """Return a text, whatever its encoding."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("latin-1")  # Digits are the same in every code page.
    return unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0xFEFF: "", 0x1A: ""})


def split_cells(line: str, mark: str) -> list[str]:
    """Split a line at its separators or, if it has none, at its spaces. Quotes protect both."""
    for separator in (_SEPARATORS[mark], r"\s+"):
        unquoted = f"(?:{separator}){_OUTSIDE_QUOTES}" if '"' in line else separator
        if len(cells := re.split(unquoted, line.strip(" "))) > 1:
            break
    return [cell.strip(" \"',[]") for cell in cells]


def split_headings(line: str, quantity: Quantity) -> list[str]:
    """Split a line into headings, each with its unit: "temp (degC)" and "Angle, deg" are one."""
    line = re.sub(r" *[(\[]([^\s()\[\],;]*)[)\]]", r"(\1)", line.lstrip("#% "))
    names = split_cells(line, ".")
    if len(names) == 2 and quantity.rank(names[0]) > 0 and re.fullmatch(quantity.units, names[1]):
        return [" ".join(names)]
    return names
