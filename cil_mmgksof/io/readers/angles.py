"""Angle files, as people and spreadsheets save them."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from cil_mmgksof.io.loading import blaming, container, load

from .stack import load_stack

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?°?")
_ANGLE_NAME = re.compile(r"angle|theta|θ|deg|winkel|\brad(ians?)?\b", re.IGNORECASE)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?|s)?(?![a-z])", re.IGNORECASE)
_DEGREES = re.compile(r"(?<![a-z])deg(rees?|s)?(?![a-z])", re.IGNORECASE)
_COMMENT = re.compile("[#%].*")
# What parts the cells of a line, for each decimal mark.
_SEPARATORS = {".": r"[;|,\t]", ",": r'[;|\t]|,\s|,(?=")|(?<="),'}
_OUTSIDE_QUOTES = '(?=(?:[^"]*"[^"]*")*[^"]*$)'

# The lines above the numbers, and the numbers.
_Table = tuple[list[str], np.ndarray]


def load_angles(source: Any, *, frames: int, views: int) -> tuple[np.ndarray, str | None]:
    """Return (frames, views) angles from a file or an array, and their unit if a header has it."""
    if not isinstance(source, str | os.PathLike):
        return _arrange(np.asarray(source), frames, views), None
    path = Path(source)
    with blaming(path):
        if container(path) is not None:
            return _arrange(load(load_stack(path)), frames, views), None
        return _parse(_decode(path.read_bytes()), frames, views)


def _decode(raw: bytes) -> str:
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


def _parse(text: str, frames: int, views: int) -> tuple[np.ndarray, str | None]:
    """Read a text in every sensible way, and let the scan's size decide; refuse where it cannot.

    A comma may part numbers or be a decimal mark, and the angles may be the whole table or the
    one column that is named for them.
    """
    lines = text.splitlines()
    # The likelier mark comes first, since the first fault is the one that is reported.
    marks = ",." if re.search(r"\d,\d.*;|^-?\d+,\d+\s*$", text, re.MULTILINE) else ".,"
    readings, faults = [], []
    for mark in marks:
        for find in (_named_column, _whole_table):
            try:
                if found := find(lines, mark):
                    header, table = found
                    readings.append((_arrange(table, frames, views, header), header))
            except ValueError as fault:
                faults.append(fault)
    if not readings:
        raise faults[0]
    # "0,0 / 1,0 / 2,0" is 0°, 1°, 2°, not a counter beside angles that never change.
    (angles, header), *others = [each for each in readings if np.ptp(each[0])] or readings
    if any((other != angles).any() for other, _ in others):
        raise ValueError(
            "it can be read in two ways, as when commas may be decimal marks or may part two "
            "columns; save the angles alone, with decimal points"
        )
    title = " ".join(header)
    return angles, "radian" if _RADIANS.search(title) and not _DEGREES.search(title) else None


def _cells(line: str, mark: str) -> list[str]:
    """Split a line at its separators or, if it has none, at its spaces. Quotes protect both."""
    for separator in (_SEPARATORS[mark], r"\s+"):
        unquoted = f"(?:{separator}){_OUTSIDE_QUOTES}" if '"' in line else separator
        if len(cells := re.split(unquoted, line.strip(" "))) > 1:
            break
    return [cell.strip(" \"',[]") for cell in cells]


def _numbers(words: list[str], mark: str) -> list[float] | str:
    """Return the words as numbers, or else the first that is none."""
    pointed = [word.replace(mark, ".") for word in words]
    for word, number in zip(words, pointed, strict=True):
        if not _NUMBER.fullmatch(number):
            return word
    return [float(number.rstrip("°")) for number in pointed]


def _named_column(lines: list[str], mark: str) -> _Table | None:
    """Return the one column of several whose heading names angles, if there is such a column."""
    for start, line in enumerate(lines, 1):
        names = _cells(line.lstrip("#% "), ".")
        named = [index for index, name in enumerate(names) if _ANGLE_NAME.search(name)]
        if len(named) == 1 and len(names) > 1:
            rows = (_cells(_COMMENT.sub("", row), mark) for row in lines[start:])
            filled = [(number, row) for number, row in enumerate(rows, start + 1) if any(row)]
            if len(filled) > 1 and all(len(row) == len(names) for _, row in filled):
                column = ((number, row[named[0]], [row[named[0]]]) for number, row in filled)
                header, table = _tabulate(column, mark)
                return [names[named[0]], *header], table
    return None


def _whole_table(lines: list[str], mark: str) -> _Table | None:
    """Return all the numbers below the header, less a first column that counts the rows."""
    words = (" ".join(_cells(_COMMENT.sub("", line), mark)).split() for line in lines)
    header, table = _tabulate(zip(count(1), lines, words), mark)
    first, _, second = "".join(header[-1:]).partition(",")
    if mark == "," and _ANGLE_NAME.match(second) and not _ANGLE_NAME.search(first):
        return None  # "index,angle" shows that the comma parts two columns.
    counter = table[:, 0] - np.arange(len(table))
    if table.shape[1] == 2 and len(table) > 2 and set(counter) in ({0}, {1}):
        return header, table[:, 1:]
    return header, table


def _tabulate(lines: Iterable[tuple[int, str, list[str]]], mark: str) -> _Table:
    """Part lines, each given as its number, its text and its words, into header and numbers."""
    header: list[str] = []
    rows: list[list[float]] = []
    for number, line, words in lines:
        row = _numbers(words, mark)
        if isinstance(row, list) and row:
            if rows and len(row) != len(rows[0]):
                raise ValueError(f"line {number} has {len(row)} values, not {len(rows[0])}")
            rows.append(row)
        elif not rows and line.strip(" \t,;"):
            header.append(line)
        elif rows and isinstance(row, str):
            raise ValueError(f"line {number} has {row[:40]!r} where an angle should be")
    if not rows:
        raise ValueError(f"no line of it holds only numbers{_skipped(header)}")
    return header, np.array(rows)


def _arrange(table: np.ndarray, frames: int, views: int, header: Sequence[str] = ()) -> np.ndarray:
    if table.dtype.kind not in "iuf":
        raise ValueError(f"angles must be real numbers; got {table.dtype}")
    listed = table.squeeze().ndim <= 1
    if table.shape == (frames, views) or (listed and table.size in (views, frames * views)):
        return np.broadcast_to(table.reshape(-1, views), (frames, views)).astype(float)
    found = table.size if listed else " × ".join(map(str, table.shape))
    wanted = views if frames == 1 else f"{frames} frames of {views}"
    raise ValueError(f"there are {found} angles for {wanted} views{_skipped(header)}")


def _skipped(header: Sequence[str]) -> str:
    return f" ({header[-1][:60]!r} was taken for a header)" if header else ""
