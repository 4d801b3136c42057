"""From the bytes of a text file to the cells of its lines."""

import codecs
import re
import unicodedata

# What parts the cells of a line, for each decimal mark.
_SEPARATORS = {".": r"[;|,\t]", ",": r'[;|\t]|,\s|,(?=")|(?<="),'}
_OUTSIDE_QUOTES = '(?=(?:[^"]*"[^"]*")*[^"]*$)'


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
