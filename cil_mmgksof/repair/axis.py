"""A rotation axis that is not where the geometry has it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cil_mmgksof.repair.air import Air
from cil_mmgksof.repair.centroids import AxisEstimate, axis_from_centroids
from cil_mmgksof.repair.opposites import axis_from_opposites
from cil_mmgksof.repair.rays import Rays
from cil_mmgksof.repair.sinogram import Sinogram
from cil_mmgksof.scan.findings import Finding

_SIGNIFICANT = 3.5  # standard errors
_LEAST_SHIFT = 0.1  # bins
_LEAST_DISPUTE = 0.5  # bins, with a stated axis
_WHOLE_VIEWS = 0.7  # the share that the centroids need


def find_axis(
    bands: Sequence[Sinogram], airs: Sequence[Air | None], rays: Rays, *, contrast: float
) -> AxisEstimate | None:
    """Estimate the axis from some bands of detector rows, in which air reads 0.

    Returns None unless the data put it away from where the geometry has it.
    """
    whole = [
        (band, ~air.covered.any(axis=1))
        for band, air in zip(bands, airs, strict=True)
        if air is not None and air.covered.any(axis=1).mean() < 1 - _WHOLE_VIEWS
    ]
    estimate = None
    if whole and (row := _mean([band for band, _ in whole])).values.max() > 0.05 * contrast:
        views = np.logical_and.reduce([views for _, views in whole])
        estimate = axis_from_centroids(row.select(views), rays, contrast=_height(row))
    if estimate is None:
        estimate = axis_from_opposites(_mean(bands), rays)
    elif _is_off(estimate, rays):
        # An uneven background and a hardened beam move centroids, and leave edges in place.
        second = axis_from_opposites(_mean(bands), rays, near=estimate)
        if second is not None and second.doubt < max(estimate.doubt, rays.scan.bins / 2000):
            estimate = second
    return estimate if estimate is not None and _is_off(estimate, rays) else None


def describe_axis(estimate: AxisEstimate, rays: Rays) -> Finding:
    """Report an axis that was found; one that the scan states is kept."""
    scan, column = rays.scan, estimate.column
    offset, shift = rays.offset(column), column - rays.middle
    found = (
        f"at column {column:.2f} ± {estimate.doubt:.2f}, {shift:+.2f} bins from the detector's "
        f"middle (an axis offset of {offset:.4g})"
    )
    values = {"column": column, "bins": shift, "axis_offset": offset, "doubt": estimate.doubt}
    if not scan.axis_is_stated:
        return Finding(fault="axis", message=f"the rotation axis is {found}", values=values)
    remedy = "leave it out to have it found"
    if abs(scan.axis_offset - column) < 1.5 + 3 * estimate.doubt:
        remedy = f"it is a length from the middle, not a column number; {remedy}"
    return Finding(
        fault="axis",
        message=f"the stated axis offset of {scan.axis_offset:g} is kept, but the data put the "
        f"rotation axis {found}; {remedy}",
        mended=False,
        values=values,
    )


def _is_off(estimate: AxisEstimate, rays: Rays) -> bool:
    least = _LEAST_DISPUTE if rays.scan.axis_is_stated else _LEAST_SHIFT
    shift = abs(estimate.column - rays.column(rays.scan.axis_offset))
    return 0 < estimate.column < rays.scan.bins and shift > max(
        least, _SIGNIFICANT * estimate.doubt
    )


def _mean(bands: Sequence[Sinogram]) -> Sinogram:
    return replace(bands[0], values=np.mean([band.values for band in bands], axis=0))


def _height(row: Sinogram) -> float:
    return float(np.median(row.values.max(axis=1)))
