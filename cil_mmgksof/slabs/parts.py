"""Cutting a volume into slabs, and reading one of them."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cil_mmgksof.io.atomic import PathLike
from cil_mmgksof.io.extent import count_slices
from cil_mmgksof.io.loading import slice_range
from cil_mmgksof.io.reading import read
from cil_mmgksof.scan.record import Scan


@dataclass(frozen=True)
class Part:
    """The slices that one task solves for, and those of them whose result is kept."""

    solved: range
    kept: range

    def __str__(self) -> str:
        return f"slices {self.kept.start}:{self.kept.stop}"

    @property
    def inner(self) -> slice:
        """Where the kept slices lie among the solved ones."""
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)


def cut(slices: int, *, slab: int, margin: int) -> list[Part]:
    """Return parts that keep each slice once.

    Those at the ends reach further inwards, so that all are equally deep and one λ suits them all.
    """
    depth = min(slab + 2 * margin, slices)
    parts = []
    for start in range(0, slices, slab):
        first = min(max(start - margin, 0), slices - depth)
        parts.append(Part(range(first, first + depth), range(start, min(start + slab, slices))))
    return parts


class Volume:
    """A scan in a file, and how to read it: small enough to send with every task.

    Attributes
    ----------
    slices : range
        The file's slices that make up the volume.
    paths : list of Path
        Every file that is read.
    """

    def __init__(
        self, path: PathLike, reading: Mapping[str, Any], prepare: Callable[[Scan], Scan] | None
    ) -> None:
        # A worker may have another working directory.
        files = {
            name: Path(reading[name]).absolute()
            for name in ("angles", "flat", "dark")
            if isinstance(reading.get(name), str | os.PathLike)
        }
        self.paths = [Path(path).absolute(), *files.values()]
        self._reading, self._prepare = {**reading, **files}, prepare
        count = count_slices(Path(path), angles=reading.get("angles"), axes=reading.get("axes"))
        self.slices = range(count)[slice_range(self._reading.pop("slices", None), count)]
        if len(self.slices) == 1:
            raise ValueError(f"{path}: the scan is one slice, so it cannot be cut into slabs")

    def read(self, part: Part) -> Scan:
        """Return the slices that `part` solves for, as a 2D scan if they are one."""
        slices = self.slices[part.solved.start : part.solved.stop]
        scan = read(self.paths[0], slices=slices if len(slices) > 1 else slices[0], **self._reading)
        if self._prepare is None:
            return scan
        prepared = self._prepare(scan)
        if not isinstance(prepared, Scan) or prepared.image_shape[:-2] != scan.image_shape[:-2]:
            raise ValueError(f"prepare must return a Scan of the same slices; got {prepared!r}")
        return prepared
