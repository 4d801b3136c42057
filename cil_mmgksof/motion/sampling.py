"""Kernels that read images at displaced places, by linear interpolation, and their adjoints."""

from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.motion.field import Field, write_line
from cil_mmgksof.threads import kernel

_RUN = 1024  # about this many pixels, in whole lines, are located at a time


class Places(NamedTuple):
    """For image n, ``x + factors[n] field[picks[n]](x)``, at each pixel ``x`` of `space`.

    A tuple's length is known when a kernel compiles, which unrolls the loops over corners.
    """

    field: Field
    picks: np.ndarray
    factors: Floats
    space: tuple[int, ...]
    strides: tuple[np.uint32, ...]


def places(
    field: Field, space: tuple[int, ...], factors: ArrayLike = 1.0, picks: np.ndarray | None = None
) -> Places:
    """Return where the pixels of images of shape `space` read from; by default, one a field."""
    picks = np.arange(len(field.lines)) if picks is None else picks
    each = np.full(len(picks), factors, np.float32)
    strides = (prod(space[axis + 1 :]) * (side > 1) for axis, side in enumerate(space))
    return Places(field, picks, each, tuple(map(int, space)), tuple(map(np.uint32, strides)))


@kernel
def _room(at: Places) -> tuple[np.ndarray, Floats]:
    """Return room for the cells of a run of lines: their first corners, and the place in each."""
    length = max(_RUN // at.space[-1], 1) * at.space[-1]
    return np.empty(length, np.uint32), np.empty((len(at.space), length), np.float32)


@kernel
def _locate(at: Places, image: int, first: int, corners: np.ndarray, fractions: Floats) -> int:
    """Find the cells of the run that begins at pixel `first`, and return its length."""
    real, columns, field = np.float32, at.space[-1], at.field
    lines = min(corners.size // columns, len(field.starts) - 1 - first // columns)
    pick, factor = at.picks[image], at.factors[image]
    corners[:] = 0
    for axis in range(len(at.space)):
        side, stride, fraction = at.space[axis], np.int32(at.strides[axis]), fractions[axis]
        step = real(axis == len(at.space) - 1)
        for line in range(lines):
            pixel = first + line * columns
            run = fraction[line * columns : (line + 1) * columns]
            write_line(field, pick, axis, pixel // columns, run)
            start = real(pixel // stride % side if stride else 0)
            for j in range(columns):
                run[j] = factor * run[j] + (start + step * real(np.int32(j)))
        last, last_cell = real(side - 1), real(max(side - 2, 0))
        for j in range(lines * columns):
            place = min(max(fraction[j], real(0)), last)
            cell = np.int32(min(place, last_cell))
            corners[j] += np.uint32(cell * stride)
            fraction[j] = place - real(cell)
    return lines * columns


@kernel
def _tap(
    strides: tuple[np.uint32, ...], fractions: Floats, pixel: int, corner: int
) -> tuple[np.uint32, np.float32]:
    """Return the offset and the weight of a cell's corner, whose bits say which it is."""
    offset, share = np.uint32(0), np.float32(1)
    for axis in range(len(strides)):
        if corner >> axis & 1:
            offset = np.uint32(offset + strides[axis])
            share *= fractions[axis, pixel]
        else:
            share *= np.float32(1) - fractions[axis, pixel]
    return offset, share


@kernel
def gather(
    start: int,
    stop: int,
    at: Places,
    sources: np.ndarray,
    factor: np.float32,
    images: Floats,
    out: Floats,
) -> None:
    """Add `factor` times ``images[sources[n]]``, read at the places of image n, to ``out[n]``."""
    (corners, fractions), strides = _room(at), at.strides
    for image in range(start, stop):
        source = images[sources[image]]
        for first in range(0, source.size, corners.size):
            target = out[image][first:]
            for j in range(_locate(at, image, first, corners, fractions)):
                total = np.float32(0)
                for corner in range(1 << len(strides)):
                    offset, share = _tap(strides, fractions, j, corner)
                    total += share * source[corners[j] + offset]
                target[j] += factor * total


@kernel
def scatter(
    start: int, stop: int, at: Places, firsts: np.ndarray, values: Floats, out: Floats
) -> None:
    """Add the adjoint of `gather` to `out`, whose image m was read by ``firsts[m]`` and on."""
    (corners, fractions), strides = _room(at), at.strides
    for source in range(start, stop):
        target = out[source]
        for image in range(firsts[source], firsts[source + 1]):
            for first in range(0, target.size, corners.size):
                value = values[image][first:]
                for j in range(_locate(at, image, first, corners, fractions)):
                    pull, cell = value[j], corners[j]
                    for corner in range(1 << len(strides)):
                        offset, share = _tap(strides, fractions, j, corner)
                        target[cell + offset] += share * pull


@kernel
def scatter_weighted(
    start: int,
    stop: int,
    at: Places,
    factor: np.float32,
    values: Floats,
    weights: Floats,
    gradient: Floats,
    diagonal: Floats,
) -> None:
    """Add ``factor MᵀWy`` to `gradient` and ``|factor| diag(MᵀWM)`` to `diagonal`."""
    (corners, fractions), strides = _room(at), at.strides
    # Side by side, the two sums share cache lines and vector stores.
    sums = np.empty((values.shape[1], 2), np.float32)
    for image in range(start, stop):
        sums[:] = 0
        for first in range(0, len(sums), corners.size):
            value, given = values[image][first:], weights[image][first:]
            for j in range(_locate(at, image, first, corners, fractions)):
                weight = factor * given[j]
                pull, cell = weight * value[j], corners[j]
                for corner in range(1 << len(strides)):
                    offset, share = _tap(strides, fractions, j, corner)
                    sums[cell + offset, 0] += share * pull
                    sums[cell + offset, 1] += share * share * abs(weight)
        for j in range(len(sums)):
            gradient[image, j] += sums[j, 0]
            diagonal[image, j] += sums[j, 1]
