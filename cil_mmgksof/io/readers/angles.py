"""Angles from a file, an array or a range."""

import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cil_mmgksof.io.readers.cells import Quantity
from cil_mmgksof.io.readers.listing import Listing, load_listing, marked_views, named_lines
from cil_mmgksof.io.readers.table import Table, skipped

_END = r"\s*([-+]?(?:\d+(?:\.\d+)?|\.\d+))\s*"
_RANGE = re.compile(rf"{_END}(:|\.\.){_END}")
_RADIANS = re.compile(r"(?<![a-z])rad(ians?|s)?(?![a-z])", re.IGNORECASE)
_DEGREES = re.compile(r"(?<![a-z])deg(rees?|s)?(?![a-z])", re.IGNORECASE)
# What a heading may say, in lower case and with spaces between its words.
_ANGLE = re.compile(r"angle|theta|omega|rotation|winkel|[θωφ]|\b(phi|rot|ang)\b")
_UNIT = re.compile(r"deg|°|\brad(ians?)?\b")
_MEASURED = re.compile(r"actual|measured|readback|encoder|\b(rbv|real|act|meas|enc|ist)\b")
_OTHER = re.compile(
    r"temp|celsius|kelvin|(deg(rees?)?|°) ?[cfk]\b|speed|velocity|current(?! [a-z])|/ ?s|"
    r"\b(time(stamp)?|exposure|index|idx|number|step|error|offset|tilt|pitch|roll)\b"
)


def spaced(heading: str) -> str:
    """Return a heading in lower case, with spaces between its words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[_.-]", " ", heading).lower()


def _rank(heading: str) -> int:
    name = spaced(heading)
    # A tilt angle is the rotation in some instruments, but gives way to any other angle.
    if _OTHER.search(name):
        return 1 if re.search("tilt", name) and not re.search("index|step|error", name) else -1
    rank = 4 if _ANGLE.search(name) else 2 if _UNIT.search(name) else 0
    return rank + bool(rank and _MEASURED.search(name))


_QUANTITY = Quantity("angle", _rank, r"°|deg(?:rees?|s)?|rad(?:ians?|s)?")


def parse_range(source: Any) -> tuple[float, float, bool] | None:
    """Return the ends of "0:180" or "0..360", and whether the second is included."""
    if not isinstance(source, str | os.PathLike):
        return None
    found = _RANGE.fullmatch(str(source))
    if not found or Path(source).is_file():
        return None
    return float(found[1]), float(found[3]), found[2] == ".."


def load_angles(
    source: Any,
    *,
    frames: int,
    views: int,
    column: str | int | None = None,
    names: Sequence[str] = (),
) -> Listing:
    """Return (frames, views) angles; `names` are those of the views' files, if each has one."""
    if ends := parse_range(source):
        return _spread(*ends, frames, views)
    is_missing = isinstance(source, str | os.PathLike) and not Path(source).exists()
    if is_missing and re.fullmatch(r"[-+\d.:,\s]+", str(source)):
        raise ValueError(
            f"{source} is no range of angles: write 0:180 to stop a step short of 180, or 0..180 "
            "to include it; the number of views gives the step"
        )
    arrange = partial(_arrange, frames=frames, views=views, names=names)
    return load_listing(source, _QUANTITY, column, arrange)


def _spread(start: float, stop: float, included: bool, frames: int, views: int) -> Listing:
    steps = {True: (stop - start) / max(views - 1, 1), False: (stop - start) / views}
    is_round = {key: abs(100 * step - round(100 * step)) < 1e-6 for key, step in steps.items()}
    doubt = None
    if is_round[not included] and not is_round[included] and views > 8:
        other = f"{start:g}{':' if included else '..'}{stop:g}"
        doubt = (
            f"that range of angles has steps of {steps[included]:.5g}; for steps of "
            f"{steps[not included]:g}, write {other}"
        )
    angles = np.linspace(start, stop, views, endpoint=included)
    return Listing(np.tile(angles, (frames, 1)), doubt=doubt)


def _arrange(table: Table, *, frames: int, views: int, names: Sequence[str]) -> Listing:
    title = " ".join(table.header)
    unit = "radian" if _RADIANS.search(title) and not _DEGREES.search(title) else None
    numbers = table.numbers.astype(float)
    listed = numbers.squeeze().ndim <= 1
    kept = note = None
    if (lines := named_lines(table, names)) is not None:
        numbers, note = numbers[lines], "angles: paired with the files by their names"
    elif listed and numbers.size not in (views, frames * views):
        for kept in (marked_views(table), *_without_pauses(numbers.ravel())):
            if kept is not None and np.count_nonzero(kept) == frames * views:
                note = f"angles: {np.count_nonzero(~kept)} of {kept.size} are of flats or darks"
                numbers = numbers.ravel()[kept]
                break
    if numbers.shape == (frames, views) or (listed and numbers.size in (views, frames * views)):
        values = np.broadcast_to(numbers.reshape(-1, views), (frames, views)).copy()
        return Listing(values, unit, kept, lines, note=note)
    found = numbers.size if listed else " × ".join(map(str, numbers.shape))
    wanted = views if frames == 1 else f"{frames} frames of {views}"
    raise ValueError(f"there are {found} angles for {wanted} views{skipped(table.header)}")


def _without_pauses(angles: np.ndarray) -> list[np.ndarray]:
    """Return ways to leave out flats and darks, during which the stage stands still.

    A pause holds one view, or none if its angle is out of step with the views beside it.
    """
    steps = np.diff(angles)
    if len(angles) < 4 or not np.isfinite(steps).all() or not steps.any():
        return []
    moved = abs(steps) > 0.02 * np.median(abs(steps[abs(steps) > 1e-3 * abs(steps).mean()]))
    starts = np.flatnonzero(np.r_[True, moved])
    lengths = np.diff(np.r_[starts, len(angles)])
    if len(starts) < 3 or np.mean(lengths > 1) > 0.5:
        return []
    # The view ends a pause at the start of a scan, and begins any other.
    picks = starts + np.r_[lengths[0] - 1, np.zeros(len(starts) - 1, int)]
    strides = np.diff(angles[picks]) % 180
    usual = np.median(strides)
    regular = abs(strides - usual) < 0.1 * min(usual, 180 - usual)
    in_step = (lengths == 1) | np.r_[False, regular] | np.r_[regular, False]
    return [np.isin(np.arange(len(angles)), chosen) for chosen in (picks, picks[in_step])]
