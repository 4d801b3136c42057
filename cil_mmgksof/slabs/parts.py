"""Cutting a volume into slabs that fade into each other."""

from dataclasses import dataclass

import numpy as np

from cil_mmgksof.krylov.linear import Floats


@dataclass(frozen=True)
class Part:
    """One slab.

    Attributes
    ----------
    number : int
        Its place among the slabs.
    solved : range
        The slices that its task solves for.
    kept : range
        Its own slices. Each slice is some slab's own.
    overlap : int
        The slices on each side of a joint in which both slabs have a share.
    volume : int
        The number of slices in the whole.
    """

    number: int
    solved: range
    kept: range
    overlap: int
    volume: int

    def __str__(self) -> str:
        return f"slices {self.kept.start}:{self.kept.stop}"

    @property
    def inner(self) -> slice:
        """Where the kept slices lie among the solved ones."""
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)

    @property
    def written(self) -> range:
        """The slices that it has a share in: its own, and a few of each neighbour's."""
        start, stop = self.kept.start - self.overlap, self.kept.stop + self.overlap
        return range(max(start, 0), min(stop, self.volume))

    @property
    def shares(self) -> Floats:
        """Its share in each of the `written` slices, which falls steadily across a joint."""
        centres = np.array(self.written) + 0.5
        depths = np.full(len(centres), np.inf)
        if self.kept.start > 0:
            depths = centres - self.kept.start
        if self.kept.stop < self.volume:
            depths = np.minimum(depths, self.kept.stop - centres)
        return np.minimum(0.5 + depths / (2 * self.overlap + 1), 1).astype(np.float32)


def cut(slices: int, *, slab: int, margin: int, fade: bool = True) -> list[Part]:
    """Return parts that keep each slice once.

    Those at the ends reach further inwards, so that all are equally deep and one λ suits them all.
    With `fade`, neighbours overlap by their margins, as far as no slice gets three shares.
    """
    depth = min(slab + 2 * margin, slices)
    overlap = min(margin, slab // 2) if fade else 0
    parts = []
    for number, start in enumerate(range(0, slices, slab)):
        first = min(max(start - margin, 0), slices - depth)
        kept = range(start, min(start + slab, slices))
        parts.append(Part(number, range(first, first + depth), kept, overlap, slices))
    return parts
