"""When each view was taken: from a file, an array, or the time stamps in an HDF5 file."""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import h5py
import numpy as np

from cil_mmgksof.io.hdf5_reading import is_written
from cil_mmgksof.io.loading import Fields, load, log, text
from cil_mmgksof.io.readers.angles import spaced
from cil_mmgksof.io.readers.cells import Quantity
from cil_mmgksof.io.readers.listing import Listing, load_listing, marked_views, named_lines
from cil_mmgksof.io.readers.table import Table, skipped
from cil_mmgksof.io.units import seconds

_CLOCK = re.compile(
    r"(?:(\d{4}-\d\d-\d\d)[T ])?(?<![\d:])(\d\d?):(\d\d):(\d\d(?:\.\d+)?)(?:Z|([-+]\d\d):?(\d\d))?"
)


def _rank(heading: str) -> int:
    name = spaced(heading)
    if re.search(r"exposure|count|dead|dwell|angle|theta|omega|temp|index", name):
        return -1
    return 2 if re.search(r"time|stamp|date|zeit|elapsed|^t\b", name) else int("sec" in name)


_QUANTITY = Quantity("time", _rank, r"[mun]?s|sec(?:onds?)?|min|h")


def load_times(
    source: Any,
    *,
    counts: np.ndarray,
    column: str | int | None = None,
    names: Sequence[str] = (),
    kept: np.ndarray | None = None,
) -> Listing:
    """Return (frames, views) times, for frames that have `counts` views.

    A frame with fewer views than another is padded with its mean time. `kept` says which entries
    of the angles' log are views.
    """
    arrange = partial(_arrange, counts=counts, names=names, kept=kept)
    return load_listing(source, _QUANTITY, column, arrange, _in_seconds)


def _in_seconds(content: str) -> str:
    """Replace clock times by the seconds since the earliest of them."""
    if not (clocks := list(_CLOCK.finditer(content))):
        return content
    # A title may give a date of its own, in another form than the lines below it.
    first = min(_moment(found) for found in clocks if bool(found[1]) == bool(clocks[-1][1]))
    return _CLOCK.sub(lambda found: f"{_moment(found) - first:.6f}s", content)


def _moment(found: re.Match[str]) -> float:
    day, hours, minutes, rest, zone, zone_minutes = found.groups()
    days = int(np.datetime64(day, "D").astype(int)) if day else 0
    ahead = int(zone) * 60 + int(zone[0] + zone_minutes) if zone else 0
    return ((days * 24 + int(hours)) * 60 + int(minutes) - ahead) * 60 + float(rest)


def _arrange(
    table: Table, *, counts: np.ndarray, names: Sequence[str], kept: np.ndarray | None
) -> Listing:
    said = re.findall(r"[^\W\d_]+(?:'s)?", " ".join(table.header[:1] + table.header[-1:]))
    unit = next((word for word in said if seconds(word)), None)
    frames, views, total = len(counts), counts.max(), counts.sum()
    numbers = table.numbers.astype(float)
    listed = numbers.squeeze().ndim <= 1
    if (lines := named_lines(table, names)) is not None:
        numbers = numbers[lines]
    elif listed and numbers.size > total:
        for mask in (marked_views(table), kept):
            if mask is not None and mask.size == numbers.size:
                numbers = numbers.ravel()[mask]
    if numbers.size == total and (listed or numbers.shape == (frames, views)):
        parts = np.split(numbers.ravel(), np.cumsum(counts)[:-1])
        return Listing(np.array([np.pad(p, (0, views - len(p)), "mean") for p in parts]), unit)
    if listed and numbers.size == frames > 1:
        return Listing(np.repeat(numbers.reshape(frames, 1), views, 1), unit)
    found = numbers.size if listed else " × ".join(map(str, numbers.shape))
    wanted = f"{views} views" if total == frames * views else f"{total} views in all"
    raise ValueError(
        f"there are {found} times for {frames} frame(s) of {wanted}{skipped(table.header)}"
    )


def time_stamps(candidates: Iterable[tuple[Any, float]], is_view: np.ndarray) -> Fields:
    """Return the times in the first dataset that stamps every image, or every view.

    Each dataset comes with the seconds that its unit lasts, unless it names a unit itself.
    """
    for dataset, tick in candidates:
        sizes = (is_view.size, np.count_nonzero(is_view))
        if not isinstance(dataset, h5py.Dataset) or dataset.ndim != 1 or len(dataset) not in sizes:
            continue
        if len(dataset) < 2 or not is_written(dataset):
            continue
        stamps = load(dataset)[is_view] if len(dataset) == is_view.size else load(dataset)
        if stamps.dtype.kind in "iuf":
            unit = text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))
            times = (stamps - stamps.min()) * float(seconds(unit) or tick)
        else:
            found = [_CLOCK.search(text(stamp)) for stamp in stamps]
            times = np.array([_moment(each) if each else np.nan for each in found])
        # A clock that is too coarse for the camera is worse than the views' numbers.
        if np.isfinite(times).all() and (np.diff(times) > 0).all():
            return {"times": times - times[0], "time_unit": "s"}
        log.info("times: %s is passed over, since it does not rise from view to view", dataset.name)
    return {}
