"""A cone-beam scan in a file, read one slab at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cil_mmgksof.io.ingest.extent import Extent
from cil_mmgksof.scan.record import Scan

from .parts import Part
from .reach import Cone
from .volume import Prepare, Volume


class ConeVolume(Volume):
    """A cone-beam scan in a file.

    A part reads every row that sees its slices, and solves for every slice that those rows see, so
    that no ray crosses anything that is left out.
    """

    def __init__(
        self,
        path: list[Path],
        reading: Mapping[str, Any],
        rows: range,
        prepare: Prepare,
        extent: Extent,
    ) -> None:
        super().__init__(path, {**reading, "image_shape": extent.image_shape}, rows, prepare, False)
        self._cone, self._plane = Cone.of(extent), extent.image_shape[1:]
        self.slices = range(extent.image_shape[0])
        if len(rows) < extent.rows and np.size(reading.get("image_shape", ())) != 3:
            self.slices = self._cone.slices_seen(rows, self._plane)  # as `read` would

    def rows(self, part: Part) -> range:
        """Return the detector rows that see the slices of `part`."""
        return _common(self._cone.rows_seeing(self._own(part.solved), self._plane), self._rows)

    def own_rows(self, part: Part) -> slice:
        """Return those of its rows whose rays pass the axis in its own slices."""
        rows = self.rows(part)
        own = _common(self._cone.rows_at_axis(self._own(part.kept)), rows)
        return slice(own.start - rows.start, own.stop - rows.start)

    def depth(self, part: Part) -> int:
        """Return the number of slices that its rows see."""
        return len(self._solved(part, self._plane))

    def read(self, part: Part) -> Scan | None:
        """Return the rows of `part` with the whole volume's grid, or None if none is live."""
        return self._prepared(self._read(rows)) if (rows := self.rows(part)) else None

    def problem(self, scan: Scan, part: Part) -> tuple[Scan, range]:
        """Return `scan` with its grid cut to the slices that its rows see, and those slices."""
        plane = scan.image_shape[1:]  # A repair may have widened it.
        solved = self._solved(part, plane)
        height = float(self._cone.slices.edges(solved).mean())
        scan = replace(scan, image_shape=(len(solved), *plane), volume_height=height)
        return scan, range(solved.start - self.slices.start, solved.stop - self.slices.start)

    def _own(self, slices: range) -> range:
        return self.slices[slices.start : slices.stop]

    def _solved(self, part: Part, plane: tuple[int, ...]) -> range:
        wanted = self._own(part.solved)
        seen = self._cone.slices_seen(rows, plane) if (rows := self.rows(part)) else wanted
        return range(min(seen.start, wanted.start), max(seen.stop, wanted.stop))

    def _sample_rows(self, slices: Sequence[int]) -> list[int]:
        """Return the half nearest the plane of the orbit, where a row is most like a fan."""
        cone = self._cone
        rows = {cone.rows_at_axis(self._own(range(z, z + 1))).start for z in slices} & set(
            self._rows
        )
        level = float(cone.rows.places(np.zeros(())))
        return sorted(sorted(rows, key=lambda row: (abs(row - level), row))[: len(rows) // 2 + 1])


def _common(first: range, second: range) -> range:
    start = max(first.start, second.start)
    return range(start, max(min(first.stop, second.stop), start))
