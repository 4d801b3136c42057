"""Angle files, as people and spreadsheets save them."""

import codecs
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from .containers import blaming, container, load
from .stack import load_stack

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_ANGLE_NAME = re.compile(r"angle|theta|θ|deg|winkel|\brad", re.IGNORECASE)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?|s)?(?![a-z])", re.IGNORECASE)
# What parts the cells of a line, for each decimal mark.
_SEPARATORS = {".": r"[;|,\t]", ",": r"[;|\t]|,\s"}


def load_angles(source: Any, *, frames: int, views: int) -> tuple[np.ndarray, str | None]:
    """Return (frames, views) angles from a file or an array, and their unit if a header has it."""
    if not isinstance(source, str | os.PathLike):
        return _arrange(np.asarray(source), frames, views), None
    path = Path(source)
    with blaming(path):
        if container(path) is not None:
            return _arrange(load(load_stack(path)), frames, views), None
        return _parse(path, frames, views)


def _parse(path: Path, frames: int, views: int) -> tuple[np.ndarray, str | None]:
    """Read a text file, in which a comma may part numbers or be a decimal mark.

    Both readings are tried, and the scan's size decides; where it cannot, the file is refused.
    """
    lines = [line.strip() for line in _decode(path.read_bytes()).splitlines()]
    readings, faults = [], []
    for mark in _SEPARATORS:
        try:
            header, rows = _table(lines, mark)
            readings.append(_arrange(_angle_column(header, rows, mark), frames, views))
        except ValueError as fault:
            faults.append(fault)
        else:
            unit = "radian" if any(_RADIANS.search(line) for line in header) else None
    # "0,0 / 1,0 / 2,0" is 0°, 1°, 2°, not a counter beside angles that never change.
    readings = [angles for angles in readings if np.ptp(angles)] or readings
    if not readings:
        decimal_commas = any(re.search(r"\d,\d.*;|^-?\d+,\d+$", line) for line in lines)
        raise faults[decimal_commas]
    if not np.array_equal(readings[0], readings[-1]):
        raise ValueError(
            "its commas may be decimal marks or may part two columns; "
            "save the angles alone, with decimal points"
        )
    return readings[0], unit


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
        text = raw.decode("latin-1")  # digits are the same in every code page
    return unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0xFEFF: "", 0x1A: ""})


def _cells(line: str, mark: str) -> list[str]:
    """Split a line, keeping whole whatever is in quotes."""
    cells: list[str] = []
    for index, piece in enumerate(line.split('"')):
        cells += [piece] if index % 2 else re.split(_SEPARATORS[mark], piece)
    return [cell for cell in (cell.strip(" \"'[]°") for cell in cells) if cell]


def _table(lines: list[str], mark: str) -> tuple[list[str], list[list[float]]]:
    """Return the lines of text above the numbers, and the rows of numbers."""
    header: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        cells = _cells(re.split("[#%]", line)[0], mark)
        words = [word.replace(mark, ".") for cell in cells for word in cell.split()]
        faulty = [word for word in words if not _NUMBER.fullmatch(word.rstrip("°"))]
        if words and not faulty:
            rows.append([float(word.rstrip("°")) for word in words])
        elif not rows and _cells(line, mark):
            header.append(line.lstrip("#% "))
        elif faulty:
            raise ValueError(f"line {number} has {faulty[0][:40]!r} where an angle should be")
    if not rows:
        raise ValueError("no line of it holds only numbers")
    if len({len(row) for row in rows}) > 1:
        raise ValueError("its lines hold different numbers of values")
    return header, rows


def _angle_column(header: list[str], rows: list[list[float]], mark: str) -> np.ndarray:
    """Return the table, or its one column of angles if a heading or a counter marks that."""
    table = np.array(rows)
    names = _cells(header[-1], ".") if header else []
    if len(names) == 1 and len(names[0].split()) == table.shape[1]:
        names = names[0].split()
    named = [index for index, name in enumerate(names) if _ANGLE_NAME.search(name)]
    if len(named) == 1 and len(names) == table.shape[1] and len(table) > 1:
        return table[:, named]
    if mark == "," and table.shape[1] == 1 and len(names) == 2 and named == [1]:
        raise ValueError("its header names two columns")
    if table.shape[1] == 2 and len(table) > 2:
        counter = table[:, 0] - np.arange(len(table))
        if (counter == 0).all() or (counter == 1).all():
            return table[:, 1:]
    return table


def _arrange(table: np.ndarray, frames: int, views: int) -> np.ndarray:
    if table.dtype.kind not in "iuf":
        raise ValueError(f"angles must be real numbers; got {table.dtype}")
    listed = table.squeeze().ndim <= 1
    if table.shape == (frames, views) or (listed and table.size in (views, frames * views)):
        return np.broadcast_to(table.reshape(-1, views), (frames, views)).astype(float)
    found = table.size if listed else " × ".join(map(str, table.shape))
    wanted = views if frames == 1 else f"{frames} frames of {views}"
    raise ValueError(f"there are {found} angles for {wanted} views")
