"""Fields in parts and between their pixels. Only the part that is needed is ever indexed.

So a field may be anything that has a `shape` and takes slices, such as an array in a file.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from cil_mmgksof.krylov.linear import Doubles

# A start and a stop along each axis of space.
Box = tuple[slice, ...]
TILE_SIDES = {2: 1024, 3: 80}
_WIDEST_FOR_ANY = 32  # pixels of smoothing: a default must suit the smallest image


def whole(space: tuple[int, ...]) -> Box:
    """Return the box of all pixels."""
    return tuple(slice(0, size) for size in space)


def tiles(space: tuple[int, ...]) -> Iterator[Box]:
    """Yield boxes that cover an image once, each small enough to work on in memory."""
    side = TILE_SIDES[len(space)]
    cuts = ([slice(at, min(at + side, size)) for at in range(0, size, side)] for size in space)
    return itertools.product(*cuts)


def widen(box: Box, margins: int | list[int], space: tuple[int, ...]) -> tuple[Box, Box]:
    """Return a box with margins, as far as the image goes, and where `box` lies within that."""
    outer, inner = [], []
    for each, margin, size in zip(
        box, np.broadcast_to(margins, len(box)).tolist(), space, strict=True
    ):
        start = max(each.start - margin, 0)
        outer.append(slice(start, min(each.stop + margin, size)))
        inner.append(slice(each.start - start, each.stop - start))
    return tuple(outer), tuple(inner)


def pixel_centres(box: Box) -> Doubles:
    """Return the index of each pixel in a box, shape (len(space), *box)."""
    return np.mgrid[box].astype(float)


def sample(fields: Any, at: tuple[int, ...], points: Doubles) -> Doubles:
    """Return ``fields[at]`` at `points`, (len(space), ...), by linear interpolation.

    Beyond the border a field keeps its last value.
    """
    box, shifted = [], []
    for along, size in zip(points, fields.shape[len(at) :], strict=True):
        low, high = np.clip([np.floor(along.min()), np.ceil(along.max())], 0, size - 1)
        box.append(slice(int(low), int(high) + 1))
        shifted.append(along - low)
    return map_coordinates(fields[(*at, *box)], shifted, float, order=1, mode="nearest")


def is_inside(points: Doubles, space: tuple[int, ...]) -> np.ndarray:
    """Say which of `points`, (len(space), ...), lie in a pixel of the image."""
    pairs = zip(points, space, strict=True)
    return np.all([(each >= -0.5) & (each <= size - 0.5) for each, size in pairs], axis=0)


def slope(field: np.ndarray, axis: int) -> np.ndarray:
    """Return the central differences along an axis; 0 along one of a single pixel."""
    return np.gradient(field, axis=axis) if field.shape[axis] > 1 else np.zeros_like(field)


def smooth(field: np.ndarray, width: float, axes: Sequence[int] | None = None) -> np.ndarray:
    """Return the mean under a Gaussian whose standard deviation is `width` pixels."""
    side = max(field.shape if axes is None else [field.shape[axis] for axis in axes])
    if width > max(side, _WIDEST_FOR_ANY):
        raise ValueError(
            f"a gauge or window of {width:g} pixels is wider than the image, which has {side}"
        )
    return gaussian_filter(field, width, mode="nearest", radius=reach(width), axes=axes)


def reach(width: float) -> int:
    """Return how many pixels to each side `smooth` looks."""
    return int(np.ceil(3 * min(width, 1e9)))
