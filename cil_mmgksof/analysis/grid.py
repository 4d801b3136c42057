"""Where and when a sequence is sampled, and the names of its units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cil_mmgksof.checks import check_number
from cil_mmgksof.krylov.linear import Doubles
from cil_mmgksof.scan.record import check_times


@dataclass(frozen=True, kw_only=True, eq=False)
class Grid:
    """The pixels' sides and the frames' times, with nothing left unknown.

    Attributes
    ----------
    spacing : tuple of float
        A pixel's side along each axis of space, in array-axis order.
    times : float64 array, shape (frames,)
        The frames' numbers, if their times are not known.
    length_unit, time_unit : str
        For labels: "pixel" and "frame" where those are counted, and otherwise, if a unit has no
        name, "length unit" and "time unit".
    """

    spacing: tuple[float, ...]
    times: Doubles
    length_unit: str
    time_unit: str

    @property
    def mean_interval(self) -> float:
        """The mean time from one frame to the next; 1 for a single frame."""
        return float(np.diff(self.times).mean()) if len(self.times) > 1 else 1.0


def make_grid(
    shape: tuple[int, ...],
    *,
    pixel_size: Any = 1.0,
    times: Any = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
) -> Grid:
    """Return the grid of a sequence of `shape`, (frames, *space), or say what does not suit it."""
    frames, *space = shape
    sides = list(pixel_size) if np.ndim(pixel_size) else [pixel_size] * len(space)
    if len(sides) != len(space):
        raise ValueError(f"pixel_size must be one number or {len(space)}, not {pixel_size!r}")
    for side in sides:
        check_number("pixel_size", side, above=0)
    if not all(isinstance(unit, str | None) for unit in (length_unit, time_unit)):
        raise ValueError("length_unit and time_unit must be names, such as 'mm' and 's'")
    if times is None:
        times, time_unit = np.arange(frames), "frame"
    times = np.asarray(times, float)
    if times.shape != (frames,):
        raise ValueError(f"there are {frames} frames, but times has shape {times.shape}")
    check_times(list(times))
    return Grid(
        spacing=tuple(map(float, sides)),
        times=times,
        length_unit=length_unit or ("pixel" if set(sides) == {1} else "length unit"),
        time_unit=time_unit or "time unit",
    )
