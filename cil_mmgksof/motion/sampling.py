"""Kernels that read images at displaced places, by linear interpolation, and their adjoints.

Neighbouring pixels mostly read from neighbouring cells. Each such *stretch* is done eight pixels at
a time, with no scattered access, and only its last few pixels one by one.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.motion.field import Field
from cil_mmgksof.motion.registers import OCTET, add_to, filled, leading_zeros, octet_at, ramp, store
from cil_mmgksof.threads import inline, kernel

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


class _Cells(NamedTuple):
    """Of each pixel of a run: its cell's first corner, its place in it, and if a stretch ends."""

    corners: np.ndarray
    fractions: Floats
    ends: Floats


@kernel
def _room(at: Places) -> _Cells:
    length = max(_RUN // at.space[-1], 1) * at.space[-1]
    fractions = np.empty((len(at.space), length), np.float32)
    return _Cells(np.empty(length, np.uint32), fractions, np.ones(length + OCTET, np.float32))


@inline
def _write_places(at: Places, image: int, line: int, fractions: Floats, first: int) -> None:
    """Write where the pixels of a `line` read from to the `fractions`, from their `first` on."""
    (lines, starts, taps, shares), columns = at.field, at.space[-1]
    factor, rest, last = at.factors[image], line, len(at.space) - 1
    whole = columns // OCTET * OCTET
    for back in range(len(at.space)):
        axis, start = last - back, 0
        if back:
            rest, start = divmod(rest, at.space[axis])
        source = (at.picks[image] * lines.shape[1] + axis) * lines.shape[2]
        target = axis * fractions.shape[1] + first
        for j in range(0, whole, OCTET):
            store(fractions, target + j, filled(start) if back else ramp() + j)
        for entry in range(starts[line], starts[line + 1]):
            share, tap = factor * shares[entry], (source + taps[entry]) * columns
            for j in range(0, whole, OCTET):
                add_to(fractions, target + j, share * octet_at(lines, tap + j))
        for j in range(whole, columns):
            total = np.float32(0)
            for entry in range(starts[line], starts[line + 1]):
                total += shares[entry] * lines[at.picks[image], axis, taps[entry], j]
            fractions[axis, first + j] = factor * total + np.float32(start if back else j)


@kernel
def _locate(at: Places, image: int, first: int, cells: _Cells) -> int:
    """Find the cells of the run that begins at pixel `first`, and return its length."""
    (corners, fractions, ends), real, columns = cells, np.float32, at.space[-1]
    lines = min(corners.size // columns, len(at.field.starts) - 1 - first // columns)
    for line in range(lines):
        _write_places(at, image, first // columns + line, fractions, line * columns)
    corners[:] = 0
    for axis in range(len(at.space)):
        side, stride, fraction = at.space[axis], np.int32(at.strides[axis]), fractions[axis]
        last, last_cell = real(side - 1), real(max(side - 2, 0))
        for j in range(lines * columns):
            place = min(max(fraction[j], real(0)), last)
            cell = np.int32(min(place, last_cell))
            corners[j] += np.uint32(cell * stride)
            fraction[j] = place - real(cell)
    following = corners[1:]
    for j in range(lines * columns - 1):
        ends[j] = real(np.uint32(following[j] - corners[j]) != 1)
    ends[lines * columns - 1] = 1
    return lines * columns


@inline
def _stretch(ends: Floats, first: int) -> tuple[int, int]:
    """Return where the whole octets of the stretch from pixel `first` end, and where it does."""
    last = first
    while leading_zeros(octet_at(ends, last)) == OCTET:
        last += OCTET
    last += leading_zeros(octet_at(ends, last))
    return first + (last + 1 - first) // OCTET * OCTET, last + 1


@inline
def _tap(
    strides: tuple[np.uint32, ...], fractions: Floats, pixel: int, corner: int
) -> tuple[np.uint32, np.float32]:
    """Return the offset and the weight of a cell's corner, whose bits say which it is."""
    offset, share = np.uint32(0), np.float32(1)
    for axis in range(len(strides)):
        fraction = fractions[axis, np.uintp(pixel)]
        offset = np.uint32(offset + strides[axis] * (corner >> axis & 1))
        share *= fraction if corner >> axis & 1 else np.float32(1) - fraction
    return offset, share


@inline
def _taps(strides: tuple[np.uint32, ...], fractions: Floats, pixel: int, corner: int) -> Any:
    """Do as `_tap` for an octet."""
    offset, share = 0, filled(1)
    for axis in range(len(strides)):
        fraction = octet_at(fractions, axis * fractions.shape[1] + pixel)
        offset += int(strides[axis]) * (corner >> axis & 1)
        share = share * (fraction if corner >> axis & 1 else 1 - fraction)
    return offset, share


@inline
def _read(
    strides: tuple[np.uint32, ...],
    cells: _Cells,
    length: int,
    factor: np.float32,
    source: Floats,
    out: Floats,
) -> None:
    """Add `factor` times the `source` at the places of a run to `out`."""
    (corners, fractions, ends), first = cells, 0
    while first < length:
        whole, end = _stretch(ends, first)
        for j in range(first, whole, OCTET):
            totals = filled(0)
            for corner in range(1 << len(strides)):
                shift, shares = _taps(strides, fractions, j, corner)
                totals = totals + shares * octet_at(source, corners[np.uintp(j)] + shift)
            add_to(out, j, factor * totals)
        for j in range(whole, end):
            total = np.float32(0)
            for corner in range(1 << len(strides)):
                offset, share = _tap(strides, fractions, j, corner)
                total += share * source[corners[np.uintp(j)] + offset]
            out[np.uintp(j)] += factor * total
        first = end


@inline
def _lay(
    strides: tuple[np.uint32, ...],
    cells: _Cells,
    length: int,
    values: Floats,
    out: Floats,
    power: int,
) -> None:
    """Add the `values` of a run to the corners of their cells, by their shares to a `power`."""
    (corners, fractions, ends), first, half = cells, 0, 1 << len(strides) - 1
    while first < length:
        whole, end = _stretch(ends, first)
        # A cell's two ends along the line take turns: a load that straddles two stores stalls.
        for side in range(2):
            for j in range(first, whole, OCTET):
                pulls, cell = octet_at(values, j), corners[np.uintp(j)]
                for corner in range(half):
                    shift, shares = _taps(strides, fractions, j, corner + side * half)
                    add_to(out, cell + shift, pulls * (shares if power == 1 else shares * shares))
        for j in range(whole, end):
            pull, cell = values[np.uintp(j)], corners[np.uintp(j)]
            for corner in range(2 * half):
                offset, share = _tap(strides, fractions, j, corner)
                out[cell + offset] += pull * (share if power == 1 else share * share)
        first = end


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
    cells = _room(at)
    for image in range(start, stop):
        source = images[sources[image]]
        for first in range(0, source.size, cells.corners.size):
            length = _locate(at, image, first, cells)
            _read(at.strides, cells, length, factor, source, out[image][first:])


@kernel
def scatter(
    start: int, stop: int, at: Places, firsts: np.ndarray, values: Floats, out: Floats
) -> None:
    """Add the adjoint of `gather` to `out`, whose image m was read by ``firsts[m]`` and on."""
    cells = _room(at)
    for source in range(start, stop):
        for image in range(firsts[source], firsts[source + 1]):
            for first in range(0, out.shape[1], cells.corners.size):
                length = _locate(at, image, first, cells)
                _lay(at.strides, cells, length, values[image][first:], out[source], 1)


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
    cells = _room(at)
    pulls, sizes = np.empty_like(cells.ends), np.empty_like(cells.ends)
    for image in range(start, stop):
        for first in range(0, values.shape[1], cells.corners.size):
            value, given = values[image][first:], weights[image][first:]
            length = _locate(at, image, first, cells)
            for j in range(length):
                pulls[j], sizes[j] = factor * given[j] * value[j], abs(factor * given[j])
            _lay(at.strides, cells, length, pulls, gradient[image], 1)
            _lay(at.strides, cells, length, sizes, diagonal[image], 2)
