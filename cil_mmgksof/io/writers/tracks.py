"""Tracks of material points, as CSV with a row for each point in each frame."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cil_mmgksof.analysis.confidence import BELIEVED, Judge, along_paths
from cil_mmgksof.analysis.kinematics import checked_points, follow, in_lengths, step_of
from cil_mmgksof.analysis.windows import TILE_SIDES, pixel_centres, sample, tiles
from cil_mmgksof.io.atomic import replacing
from cil_mmgksof.krylov.linear import Doubles
from cil_mmgksof.result import Result

MARK = "track,frame,"
# In pixels: the gap between the points that are followed if none are given.
_GAP = 4


def write_tracks(path: Path, result: Result, *, reference: int, points: ArrayLike | None) -> None:
    """Store the tracks of `points`, as for `Result.tracks`, or of a lattice of sure points."""
    if len(result.images) == 1:
        raise ValueError("a single frame has no motion, so it has no tracks")
    grid, judge = result.grid, Judge(result.images, result.flow)
    if points is None:
        groups = _lattice(judge, reference)
    else:
        groups = _neighbours(checked_points(points, grid, judge.space))
    axes = [f"{name} ({grid.length_unit})" for name in "xyz"[: len(judge.space)]]
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["track", "frame", f"time ({grid.time_unit})", *axes, "confidence"])
        for numbers, start in groups:
            stages = along_paths(judge, follow(result.motion or result.flow, start, reference))
            frames = sorted(stages, key=lambda each: each[0].frame)
            for member, number in enumerate(numbers):
                for (frame, here, lost, _), confidence in frames:
                    if not lost[member]:
                        place = (f"{each:.7g}" for each in in_lengths(here[:, member], grid)[::-1])
                        score = f"{confidence[member]:.3f}"
                        table.writerow([number, frame, grid.times[frame], *place, score])


def _neighbours(points: Doubles) -> Iterator[tuple[np.ndarray, Doubles]]:
    """Yield the numbers and the places of the points in each tile, which is read by itself."""
    _, labels = np.unique(points // TILE_SIDES[len(points)], axis=1, return_inverse=True)
    for label in range(labels.max() + 1):
        numbers = np.flatnonzero(labels == label)
        yield numbers, points[:, numbers]


def _lattice(judge: Judge, reference: int) -> Iterator[tuple[np.ndarray, Doubles]]:
    count = 0
    for box in tiles(judge.space):
        points = pixel_centres(box).reshape(len(box), -1)
        points = points[:, (points % _GAP == 0).all(axis=0)]
        if not points.size:
            continue
        step, earlier = step_of(judge.flow, reference, points)
        points = points[:, sample(judge, (step,), earlier) >= BELIEVED]
        if found := points.shape[1]:
            yield count + np.arange(found), points
            count += found
    if not count:
        raise ValueError(f"no motion in frame {reference} is certain enough; give points to follow")
