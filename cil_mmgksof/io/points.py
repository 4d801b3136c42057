"""Tables of points that people type, or save from a spreadsheet or from ImageJ."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from cil_mmgksof.analysis.grid import Grid
from cil_mmgksof.io.loading import blaming
from cil_mmgksof.krylov.linear import Doubles

# A heading such as "x", "X (mm)" or "x [mm]".
_HEADING = re.compile(r"([xyz])\s*(?:[(\[]\s*(.*?)\s*[)\]])?", re.IGNORECASE)


def read_points(path: Path, grid: Grid) -> Doubles:
    """Return the columns headed (z,) y and x, shape (n, len(space)). Others are ignored."""
    with blaming(path):
        headings, *rows = _table(path.read_bytes())
        matches = [_HEADING.fullmatch(heading.strip()) for heading in headings]
        found = [(each[1].lower(), each[2], at) for at, each in enumerate(matches) if each]
        names = "zyx"[-len(grid.spacing) :]
        if sorted(name for name, _, _ in found) != sorted(names) or not rows:
            raise ValueError(
                f"it needs a line of headings that names each of {', '.join(names[::-1])} once, "
                "and then a line for each point"
            )
        for name, unit, _ in found:
            if unit and unit != grid.length_unit:
                raise ValueError(f"its {name} is in {unit}, not the result's {grid.length_unit}")
        columns = [at for _, _, at in sorted(found, reverse=True)]
        return np.array([_point(row, columns, len(headings)) for row in rows])


def _table(content: bytes) -> list[list[str]]:
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = content.decode("utf-16" if is_wide else "utf-8-sig", "replace").splitlines()
    lines = [line for line in lines if line.strip(" \t,;") and not line.lstrip().startswith("#")]
    separator = next((each for each in "\t;," if lines and each in lines[0]), None)
    if separator is None:
        return [re.split(r"\s+(?![\s(\[])", line.strip()) for line in lines or [""]]
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def _point(row: list[str], columns: list[int], width: int) -> list[float]:
    try:
        if len(row) == width:
            return [float(row[at].replace(",", ".")) for at in columns]
    except ValueError:
        pass
    raise ValueError(f"the line {' '.join(row)!r} does not have a number under each heading")
