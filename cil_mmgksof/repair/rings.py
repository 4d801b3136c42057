"""Rings: each bin has a gain of its own, and so adds one offset to all its line integrals.

The offsets are rough along the detector and the same from every direction, while an object's
detail moves across the bins as it turns. The views' curvature along the detector is averaged, with
most weight where a view is smooth, and split into the offsets' share and the object's.
"""

import numpy as np
from scipy import linalg, ndimage

from cil_mmgksof.krylov.linear import Doubles
from cil_mmgksof.repair.bins import narrow_offsets
from cil_mmgksof.repair.sinogram import Sinogram, bends, noise_size, robust_size, running_median
from cil_mmgksof.scan.findings import Finding

_SECTORS = 4
_LEAST = 0.001  # of the contrast
_LEAST_LONE = 0.015  # likewise
_STIFFEST = 2e-3  # the least curvature of the object, over the offsets' variance
_ROUNDS = 6


def find_rings(row: Sinogram, *, contrast: float, axis: float) -> Doubles | None:
    """Return each bin's offset, shape (bins,), or None if there are no rings."""
    row = row.select(row.live_views)
    sectors = row.sectors(_SECTORS) if len(row.values) else []
    if not sectors:
        return None
    size = _common_size(row.values, sectors)
    offsets = _lone_offsets(row.values, sectors, max(5 * size, _LEAST_LONE * contrast), axis)
    if size > _LEAST * contrast:
        offsets += _rough_part(row.values - offsets, size)
    return offsets if offsets.any() else None


def describe_rings(offsets: Doubles, contrast: float) -> Finding:
    """Report the `offsets` that were subtracted, shape (rows, bins)."""
    size, largest = float(np.sqrt(np.mean(offsets**2))), float(abs(offsets).max())
    return Finding(
        fault="rings",
        message=f"stripes that would make rings are subtracted: typically {size / contrast:.2%} "
        f"of the object's shadow, and at most {largest / contrast:.1%}",
        values={"size": size, "largest": largest},
    )


def _common_size(values: Doubles, sectors: list[np.ndarray]) -> float:
    """Return the size of the roughness that different directions share, or 0 if it may be chance.

    It must be all over the detector. The wall of a centred tube is shared too, but is in few bins.
    """
    curvature = bends(values)
    halves = np.concatenate(sectors[: _SECTORS // 2]), np.concatenate(sectors[_SECTORS // 2 :])
    first, second = (np.diff(np.median(curvature[half], axis=0)) for half in halves)
    both, either = robust_size(first + second), robust_size(first - second)
    if both <= either * (1.3 + 6 / len(first) ** 0.5):
        return 0.0
    return float(np.sqrt((both**2 - either**2) / 4 * 6 / 20))  # These are third differences.


def _lone_offsets(values: Doubles, sectors: list[np.ndarray], least: float, axis: float) -> Doubles:
    """Return the offsets of the few bins that stand out from every direction."""
    departures = values - running_median(values, 7)
    by_sector = np.array([np.median(departures[views], axis=0) for views in sectors])
    least = max(least, 6 * noise_size(values) / len(sectors[0]) ** 0.5)
    offsets = np.median(by_sector, axis=0)
    steady = (by_sector * np.sign(offsets)).min(axis=0) > abs(offsets) / 2
    lone = narrow_offsets(values, offsets, least, axis) & steady
    if not lone.any():
        return np.zeros_like(offsets)
    bins = np.arange(len(lone))
    bridged = np.array([np.interp(bins[lone], bins[~lone], view[~lone]) for view in values])
    offsets[lone] = np.median(values[:, lone] - bridged, axis=0)
    return offsets * lone


def _rough_part(values: Doubles, size: float) -> Doubles:
    """Return the likeliest offsets, if they are independent and of this `size`."""
    curvature = np.diff(values, 2, axis=1)
    changes = curvature - np.median(curvature, axis=0)
    roughness = ndimage.uniform_filter1d(changes**2, 5, axis=1)
    weights = 1 / (roughness + np.median(roughness) + 1e-6 * size**2)
    mean = np.average(curvature, axis=0, weights=weights)
    doubt = 1 / weights.sum(axis=0)

    # The object's own curvature is large at the edges of whatever is centred, and small elsewhere.
    own = np.full(len(mean), size**2)
    for _ in range(_ROUNDS):
        bands = np.outer([1, -4, 6], np.full(len(mean), size**2))
        bands[2] += own + doubt / 10
        offsets = size**2 * np.convolve(linalg.solveh_banded(bands, mean), [1, -2, 1])
        left = (mean - np.diff(offsets, 2)) ** 2
        own = 4 * ndimage.gaussian_filter1d(left, 1.5) + _STIFFEST * size**2
    return offsets
