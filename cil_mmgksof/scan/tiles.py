"""The strip model for single images, worked out afresh for a tile of 4 × 4 pixels at a time.

A tile's shadow covers a few bins. For each edge ray between them, one pack holds the share of every
pixel that lies below the ray, and the difference of two such packs is a bin's weights. So nothing
is gathered or scattered, and this is faster than reading stored weights. The symbols are those of
`strips`. Both kernels do the items (stack, layer) of `beam`.
"""

import numpy as np
from numpy.typing import NDArray

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.scan.lanes import aligned_zeros
from cil_mmgksof.scan.packs import (
    PACK,
    Pack,
    filled,
    least,
    load,
    magnitude,
    most,
    root,
    store,
    with_sign,
)
from cil_mmgksof.scan.simd import multiply_add
from cil_mmgksof.threads import kernel

_SIDE = 4
_ROWS, _COLUMNS = np.indices((_SIDE, _SIDE), np.float32).reshape(2, PACK)
_TINY = np.float32(1e-7)

_add_side = multiply_add(_SIDE)


@kernel
def _write_edges(view: Doubles, edges: Floats) -> None:
    """For each edge ray, write ``e`` and the trapezoid that a pixel is when seen along it."""
    for n in range(edges.shape[1]):
        e = np.float32(n - (edges.shape[1] - 1) / 2)
        x = abs(np.float32(view[2, 0] + e * view[3, 0]))
        y = abs(np.float32(view[2, 1] + e * view[3, 1]))
        long, short = max(x, y), max(min(x, y), _TINY)
        edges[0, n], edges[1, n] = e, np.float32(0.5) * (long + short)
        edges[2, n], edges[3, n] = short, np.float32(1) / (long * short)


@kernel
def _write_spans(view: Doubles, row: int, bins: int, spans: NDArray[np.uint32]) -> None:
    """For each tile of a row of tiles, write the edge rays between which its shadow lies."""
    real, centre = np.float32, (_SIDE - 1) / 2
    a0 = real(view[0, 0] * centre + view[0, 1] * (_SIDE * row + centre) + view[0, 2])
    b0 = real(view[1, 0] * centre + view[1, 1] * (_SIDE * row + centre) + view[1, 2])
    a1, b1 = real(_SIDE * view[0, 0]), real(_SIDE * view[1, 0])
    x0, y0, x1, y1 = real(view[2, 0]), real(view[2, 1]), real(view[3, 0]), real(view[3, 1])
    half, middle = real(_SIDE / 2), real(bins / 2)
    for tile in range(spans.shape[1]):
        b = b0 + b1 * real(np.int32(tile))
        e = (a0 + a1 * real(np.int32(tile))) / max(b, _TINY)
        nearest = b - half * (abs(x1) + abs(y1))
        reach = half * (abs(x0 + e * x1) + abs(y0 + e * y1)) / max(nearest, _TINY)
        # A tile that overhangs the image may reach behind the source.
        low, high = (e - reach, e + reach) if nearest > _TINY else (-middle, middle)
        spans[0, tile] = np.int32(min(max(low + middle, real(0)), real(bins)))
        spans[1, tile] = np.int32(min(max(high + middle + real(1), real(0)), real(bins)))


@kernel
def _coefficients(view: Doubles) -> tuple[tuple[np.float32, ...], ...]:
    """Return a view by value, so that it stays in registers."""
    real = np.float32
    return (
        (real(view[0, 0]), real(view[0, 1]), real(view[0, 2])),
        (real(view[1, 0]), real(view[1, 1]), real(view[1, 2])),
        (real(view[2, 0]), real(view[2, 1]), real(0)),
        (real(view[3, 0]), real(view[3, 1]), real(0)),
    )


@kernel
def _tile(view: tuple[tuple[np.float32, ...], ...], row: int, tile: int) -> tuple[Pack, Pack, Pack]:
    """Return ``a`` and ``b`` of a tile's pixels, and one over a strip's width at each."""
    rows, columns = load(_ROWS, 0) + _SIDE * row, load(_COLUMNS, 0) + _SIDE * tile
    a = columns * view[0][0] + (rows * view[0][1] + view[0][2])
    b = columns * view[1][0] + (rows * view[1][1] + view[1][2])
    x, y = b * view[2][0] + a * view[3][0], b * view[2][1] + a * view[3][1]
    return a, b, root(x * x + y * y) / most(b * b, 1e-20)


@kernel
def _share_below(edges: Floats, n: int, a: Pack, b: Pack) -> Pack:
    """Return the share of each pixel below edge ray `n`, less a half."""
    distance = b * edges[0, n] - a
    depth = most(edges[1, n] - magnitude(distance), 0)
    slope = least(depth, edges[2, n])
    return with_sign(0.5 - slope * (depth - 0.5 * slope) * edges[3, n], distance)


@kernel
def _copy_tiles(image: Floats, tiles: Floats, to_tiles: bool) -> None:
    """Add an image to its tiles, or the tiles to the image."""
    rows, columns = image.shape
    for row in range(rows):
        start = row // _SIDE * -(-columns // _SIDE) * PACK + row % _SIDE * _SIDE
        for tile in range(columns // _SIDE):
            inside, outside = start + tile * PACK, row * columns + tile * _SIDE
            if to_tiles:
                _add_side(tiles, inside, image, outside, 1, 0)
            else:
                _add_side(image, outside, tiles, inside, 1, 0)
        for column in range(columns - columns % _SIDE, columns):
            inside = start + column // _SIDE * PACK + column % _SIDE
            if to_tiles:
                tiles[inside] += image[row, column]
            else:
                image[row, column] += tiles[inside]


@kernel
def project_tiles(
    start: int, stop: int, views: Doubles, pixel_size: float, images: Floats, sinograms: Floats
) -> None:
    """Overwrite the sinograms; `views` has the coefficients, as (stacks, views, 4, 3)."""
    (_, layers, rows, columns), bins = images.shape, sinograms.shape[3]
    down, across = -(-rows // _SIDE), -(-columns // _SIDE)
    tiles, sums = aligned_zeros(down * across * PACK), aligned_zeros(bins * PACK)
    edges, spans = np.empty((4, bins + 1), np.float32), np.empty((2, across), np.uint32)
    for item in range(start, stop):
        stack, layer = divmod(item, layers)
        tiles[:] = 0
        _copy_tiles(images[stack, layer], tiles, True)
        for index, view in enumerate(views[stack]):
            _write_edges(view, edges)
            coefficients = _coefficients(view)
            sums[:] = 0
            for row in range(down):
                _write_spans(view, row, bins, spans)
                for tile in range(across):
                    a, b, scale = _tile(coefficients, row, tile)
                    values = scale * load(tiles, (row * across + tile) * PACK)
                    low, high = spans[0, tile], spans[1, tile]
                    below = filled(-0.5) if low else _share_below(edges, low, a, b)
                    for n in range(low, high):
                        above = _share_below(edges, n + 1, a, b)
                        store(sums, n * PACK, load(sums, n * PACK) + (above - below) * values)
                        below = above
            for n in range(bins):
                total = np.float32(0)
                for lane in range(PACK):
                    total += sums[n * PACK + lane]
                sinograms[stack, layer, index, n] = pixel_size * total


@kernel
def back_project_tiles(
    start: int, stop: int, views: Doubles, pixel_size: float, images: Floats, sinograms: Floats
) -> None:
    """Overwrite the images with the adjoint of `project_tiles`."""
    (_, layers, rows, columns), bins = images.shape, sinograms.shape[3]
    down, across = -(-rows // _SIDE), -(-columns // _SIDE)
    tiles = aligned_zeros(down * across * PACK)
    edges, spans = np.empty((4, bins + 1), np.float32), np.empty((2, across), np.uint32)
    for item in range(start, stop):
        stack, layer = divmod(item, layers)
        tiles[:] = 0
        for index, view in enumerate(views[stack]):
            _write_edges(view, edges)
            coefficients = _coefficients(view)
            rays = sinograms[stack, layer, index] * np.float32(pixel_size)
            for row in range(down):
                _write_spans(view, row, bins, spans)
                for tile in range(across):
                    a, b, scale = _tile(coefficients, row, tile)
                    low, high, total = spans[0, tile], spans[1, tile], filled(0)
                    below = filled(-0.5) if low else _share_below(edges, low, a, b)
                    for n in range(low, high):
                        above = _share_below(edges, n + 1, a, b)
                        total, below = total + (above - below) * rays[n], above
                    at = (row * across + tile) * PACK
                    store(tiles, at, load(tiles, at) + scale * total)
        images[stack, layer] = 0
        _copy_tiles(images[stack, layer], tiles, False)
