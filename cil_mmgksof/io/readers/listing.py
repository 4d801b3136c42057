"""One value for each view, from a file or an array that may list other images too."""

import os
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cil_mmgksof.io.loading import blaming, container, load, log
from cil_mmgksof.io.readers.cells import Quantity, decode
from cil_mmgksof.io.readers.folder import role, words
from cil_mmgksof.io.readers.stack import load_stack
from cil_mmgksof.io.readers.table import ColumnError, Table, readings

_KEY = re.compile(r"(image|frame)?[ _]?(key|type)", re.IGNORECASE)


@dataclass(frozen=True)
class Listing:
    """The values of the views.

    Attributes
    ----------
    values : (frames, views) array
    unit : str, optional
        If the file names one.
    kept : array of bool, optional
        Which entries of a longer log are views.
    lines : array of int, optional
        For each file that the log names, its entry.
    note, doubt : str, optional
        What to log, and what to warn of, if this reading is the one that is used.
    """

    values: np.ndarray
    unit: str | None = None
    kept: np.ndarray | None = None
    lines: np.ndarray | None = None
    note: str | None = field(default=None, kw_only=True)
    doubt: str | None = field(default=None, kw_only=True)

    def report(self) -> None:
        """Say how the values were found."""
        if self.note:
            log.info("%s", self.note)
        if self.doubt:
            warnings.warn(self.doubt, stacklevel=5)


def load_listing(
    source: Any,
    quantity: Quantity,
    column: str | int | None,
    arrange: Callable[[Table], Listing],
    prepare: Callable[[str], str] = str,
) -> Listing:
    """Return the one reading of a file or an array that `arrange` accepts, or refuse it."""
    if not isinstance(source, str | os.PathLike):
        return arrange(_array(np.asarray(source), quantity, column))
    path = Path(source)
    with blaming(path):
        if container(path) is not None:
            return arrange(_array(load(load_stack(path)), quantity, column))
        faults: list[ValueError] = []
        for group in readings(prepare(decode(path.read_bytes())), quantity, column):
            found = []
            for reading in group:
                try:
                    if isinstance(reading, ValueError):
                        raise reading
                    found.append(arrange(reading))
                except ValueError as fault:
                    faults.append(fault)
            if found:
                return _only(found, quantity)
        if not faults:
            raise ValueError(f"it has no column {column!r} with a value on every line")
        raise next((fault for fault in faults if isinstance(fault, ColumnError)), faults[0])


def _array(values: np.ndarray, quantity: Quantity, column: str | int | None) -> Table:
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{quantity.name}s must be real numbers; got {values.dtype}")
    if column is not None:
        raise ValueError(f"the {quantity.name} column is for a table in a text file")
    return Table([], values)


def _only(found: list[Listing], quantity: Quantity) -> Listing:
    # "0,0 / 1,0 / 2,0" is 0°, 1°, 2°, not a counter beside angles that never change.
    first, *others = [each for each in found if np.ptp(each.values)] or found
    if any((other.values != first.values).any() for other in others):
        raise ValueError(
            "it can be read in two ways, as when commas may be decimal marks or may part two "
            f"columns; save the {quantity.name}s alone, with decimal points"
        )
    return first


def named_lines(table: Table, names: Sequence[str]) -> np.ndarray | None:
    """Return the entry of each file, if the log names every one of them once."""
    entries: dict[str, list[int]] = {}
    for index, record in enumerate(table.records):
        for stem in {_stem(cell) for cell in record}:
            entries.setdefault(stem, []).append(index)
    # A bare number is more likely a value than a name.
    found = [[] if _stem(name).isdecimal() else entries.get(_stem(name), []) for name in names]
    return np.array(found)[:, 0] if found and all(len(each) == 1 for each in found) else None


def _stem(name: str) -> str:
    return re.sub(r".*[/\\]|\.tiff?$", "", name.casefold())


def marked_views(table: Table) -> np.ndarray | None:
    """Return which entries are views, if an image key or the words on each line say so."""
    if not table.records:
        return None
    for place, heading in enumerate(table.headings):
        keys = [record[place] for record in table.records]
        if _KEY.fullmatch(heading) and all(re.fullmatch(r"-?[0-3](\.0*)?", key) for key in keys):
            return np.array(keys, float) == 0
    said = [words(" ".join(record)) for record in table.records]
    shared = set.intersection(*said)
    views = np.array([role(each - shared) is None for each in said])
    return None if views.all() else views
