"""Images and flows at another resolution."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from cil_mmgksof.krylov.linear import Floats


def resize(array: Floats, space: tuple[int, ...]) -> Floats:
    """Return `array` with its last axes resampled to `space`, averaging where they shrink."""
    for axis, new in enumerate(space, array.ndim - len(space)):
        if new != array.shape[axis]:
            lines = np.moveaxis(array, axis, 0)
            resized = _tent(len(lines), new) @ lines.reshape(len(lines), -1)
            array = np.moveaxis(resized.reshape(new, *lines.shape[1:]), 0, axis)
    return np.ascontiguousarray(array)


def resize_flow(flow: Floats, space: tuple[int, ...]) -> Floats:
    """Return `flow` on the grid `space`, measured in that grid's pixels."""
    stretch = np.divide(space, flow.shape[2:], dtype=np.float32)
    return resize(flow, space) * stretch.reshape(-1, *[1] * len(space))


@lru_cache(maxsize=64)
def _tent(old: int, new: int) -> sparse.csr_array:
    """Return linear interpolation as a matrix, widened to the new pixels where those are larger."""
    centres = (np.arange(new) + 0.5) * old / new - 0.5
    weights = np.maximum(1 - abs(centres[:, None] - np.arange(old)) / max(old / new, 1), 0)
    return sparse.csr_array(weights / weights.sum(axis=1, keepdims=True), dtype=np.float32)
