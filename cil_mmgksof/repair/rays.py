"""Where the ray to each detector column passes the rotation axis."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cil_mmgksof.krylov.linear import Doubles
from cil_mmgksof.scan.record import Scan


@dataclass(frozen=True)
class Rays:
    """The rays of one view of a scan that has angles.

    Columns count bins from 0, and may be fractions. `axis` is the column on which the rotation axis
    falls, as TomoPy's centre is.
    """

    scan: Scan

    @property
    def middle(self) -> float:
        """The column of the central ray."""
        return (self.scan.bins - 1) / 2

    @property
    def bin_width(self) -> float:
        """The width of a bin at the rotation axis."""
        return abs(self.offset(self.middle + 0.5) - self.offset(self.middle - 0.5))

    def fan_angles(self, columns: Any) -> Doubles:
        """Return, in radians, what a ray adds to its view's angle."""
        across, along = self._on_detector(columns)
        return np.arctan2(across, self._length + along)

    def distances(self, columns: Any, axis: float) -> Doubles:
        """Return how far the rays pass from the axis, towards +x."""
        if self.scan.source_distance is None:
            return self._on_detector(columns)[0] - self.offset(axis)
        angles = self.fan_angles(columns)
        return self.scan.source_distance * np.sin(angles) - self.offset(axis) * np.cos(angles)

    def offset(self, axis: float) -> float:
        """Return the `Scan.axis_offset` that puts the axis on a column."""
        if self.scan.source_distance is None:
            return float(self._on_detector(axis)[0])
        return self.scan.source_distance * math.tan(self.fan_angles(axis))

    def column(self, offset: float) -> float:
        """Return the column of the axis at a `Scan.axis_offset`."""
        across, along = self._on_detector(self.middle + 1)
        if self.scan.source_distance is None:
            return float(self.middle + offset / across)
        slope = offset / self.scan.source_distance
        return float(self.middle + slope * self._length / (across - slope * along))

    @property
    def _length(self) -> float:
        if self.scan.source_distance is None or self.scan.detector_distance is None:
            return math.inf
        return self.scan.source_distance + self.scan.detector_distance

    def _on_detector(self, columns: Any) -> tuple[Doubles, Doubles]:
        lengths = (np.asarray(columns, float) - self.middle) * self.scan.detector_pitch
        tilt = math.radians(self.scan.detector_tilt)
        return lengths * math.cos(tilt), lengths * math.sin(tilt)
