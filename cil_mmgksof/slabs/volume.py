"""A scan in a file, read one slab at a time."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cil_mmgksof.errors import NoMeasurementsError
from cil_mmgksof.io.atomic import PathLike
from cil_mmgksof.io.extent import anchored, count_slices, read_extent
from cil_mmgksof.io.loading import slice_range
from cil_mmgksof.io.provenance import as_in_version_1, fingerprint, full_fingerprint
from cil_mmgksof.io.reading import read
from cil_mmgksof.scan.findings import Finding
from cil_mmgksof.scan.record import Scan

from .parts import Part

# The furthest that a live detector row stands in for a dead one.
_BRIDGE = 2


class Volume:
    """A scan in a file, and how to read it: small enough to send with every task.

    With `version_1`, it is seen as a store of that version saw it.

    Attributes
    ----------
    slices : range
        The file's slices that make up the volume.
    """

    def __init__(
        self,
        path: PathLike,
        reading: Mapping[str, Any],
        prepare: Callable[[Scan], Scan] | None = None,
        *,
        version_1: bool = False,
    ) -> None:
        # A worker may have another working directory.
        self._path, self._reading, _ = anchored(path, reading)
        self._prepare, self._version_1 = prepare, version_1
        chosen = self._reading.pop("slices", None)
        count = count_slices(Path(path), **self._reading)
        self.slices = range(count)[slice_range(chosen, count)]
        if len(self.slices) == 1:
            raise ValueError(f"{path}: the scan is one slice, so it cannot be cut into slabs")
        extent = read_extent(self._path, **self._reading)
        if extent.is_cone:
            raise ValueError(f"{path}: a cone beam cannot be cut into slabs")
        if "pixel_size" in extent.geometry and not version_1:
            # A lone slice would have a bin's width, where the volume's cubes have a row's height.
            self._reading["pixel_size"] = extent.geometry["pixel_size"]

    def read(self, part: Part) -> Scan | None:
        """Return the slices that `part` solves for, as a 2D scan if they are one.

        If nothing was measured in them or near them, return None.
        """
        slices = self.slices[part.solved.start : part.solved.stop]
        try:
            scan = self._read(slices if len(slices) > 1 else slices[0])
        except NoMeasurementsError:
            bridged = self._bridge(slices[0]) if len(slices) == 1 else None
            if bridged is None:
                return None
            scan = bridged
        return self._prepared(scan)

    def read_sample(self, slices: Sequence[int]) -> Scan | None:
        """Return the live ones of these slices as one scan, though they are not neighbours."""
        scans = []
        for index in slices:
            with suppress(NoMeasurementsError):
                scans.append(self._read(self.slices[index]))
        if not scans:
            return None
        weights = [np.ones_like(s.sinogram) if s.weights is None else s.weights for s in scans]
        stacked = replace(
            scans[0],
            sinogram=np.stack([scan.sinogram for scan in scans], axis=1),
            weights=np.stack(weights, axis=1),
            image_shape=(len(scans), *scans[0].image_shape),
        )
        return self._prepared(stacked)

    def digest(self, scan: Scan) -> str:
        """Return the digest of a part that `read` gave."""
        return fingerprint(scan) if self._version_1 else full_fingerprint(scan)

    def _read(self, slices: int | range) -> Scan:
        return read(self._path, slices=slices, **self._reading)

    def _prepared(self, scan: Scan) -> Scan:
        if self._prepare is not None:
            prepared = self._prepare(scan)
            if not isinstance(prepared, Scan) or prepared.image_shape[:-2] != scan.image_shape[:-2]:
                raise ValueError(f"prepare must return a Scan of the same slices; got {prepared!r}")
            scan = prepared
        return as_in_version_1(scan) if self._version_1 else scan

    def _bridge(self, row: int) -> Scan | None:
        """Return a dead row as the weighted mean of the nearest live row on each side."""
        sides = [side for step in (-1, 1) if (side := self._nearest_live(row, step))]
        if not sides:
            return None
        scans = [scan for _, scan in sides]
        weights = [np.float32(1) if scan.weights is None else scan.weights for scan in scans]
        shares = [weight / distance for weight, (distance, _) in zip(weights, sides, strict=True)]
        total = sum(share * scan.sinogram for share, scan in zip(shares, scans, strict=True))
        with np.errstate(invalid="ignore"):  # A bin that is dead on both sides keeps weight 0.
            sinogram = np.asarray(total / sum(shares))
        finding = Finding(
            fault="bins", message="a detector row is dead, and was filled in from its neighbours"
        )
        mean_weights = np.broadcast_to(sum(weights) / len(weights), sinogram.shape)
        return replace(scans[0], sinogram=sinogram, weights=mean_weights, findings=(finding,))

    def _nearest_live(self, row: int, step: int) -> tuple[int, Scan] | None:
        for distance in range(1, _BRIDGE + 1):
            if row + step * distance in self.slices:
                with suppress(NoMeasurementsError):
                    return distance, self._read(row + step * distance)
        return None
