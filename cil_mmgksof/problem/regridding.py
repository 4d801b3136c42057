"""The same scan on a finer or a coarser grid."""

from dataclasses import replace
from math import ceil

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.motion.resample import average
from cil_mmgksof.scan.point_spread import binned
from cil_mmgksof.scan.record import Scan

_FEWEST_SAMPLES = 8  # a short side stops shrinking here


def zoomed_shape(space: tuple[int, ...], zoom: float) -> tuple[int, ...]:
    """Return the shape of a grid `zoom` times as fine."""
    return tuple(max(ceil(side * zoom), min(side, _FEWEST_SAMPLES)) for side in space)


def regridded(scan: Scan, zoom: float) -> Scan:
    """Return a scan that has angles on a grid `zoom` times as fine, with the same field of view.

    For a coarser grid the detector is binned to match. A parallel beam has a slice for each
    detector row, so its slices never become finer.
    """
    old = scan.image_shape
    longest = max(old if scan.is_cone else old[-2:])
    ratio = zoomed_shape((longest,), zoom)[0] / longest
    space = tuple(ceil(side * ratio - 1e-9) for side in old)  # the pixels stay square
    changes: dict = {"pixel_size": scan.pixel_size / ratio}
    rows = scan.sinogram.shape[1:-2]
    if zoom < 1:
        rows, (bins,) = zoomed_shape(rows, zoom), zoomed_shape((scan.bins,), zoom)
        changes |= _binned(scan, (*rows, scan.views, bins))
    if not scan.is_cone:
        space = (*rows, *space[-2:])
    return replace(scan, image_shape=space, **changes)


def _binned(scan: Scan, shape: tuple[int, ...]) -> dict:
    changes: dict = {"detector_pitch": scan.detector_pitch * scan.bins / shape[-1]}
    if scan.is_cone:
        height = (scan.row_pitch or scan.detector_pitch) * scan.sinogram.shape[1]
        changes["row_pitch"] = height / shape[0]
    if scan.blur is not None:
        rows = scan.sinogram.shape[1] / shape[0] if len(shape) == 3 else 1
        changes["blur"] = binned(scan.blur, rows, scan.bins / shape[-1])
    if scan.weights is None:
        return changes | {"sinogram": average(scan.sinogram, shape)}
    alive: Floats = (scan.weights > 0).astype(np.float32)
    share = average(alive, shape)
    sinogram = average(scan.sinogram * alive, shape) / np.maximum(share, np.float32(1e-6))
    return changes | {"sinogram": sinogram, "weights": average(scan.weights, shape) * share}
