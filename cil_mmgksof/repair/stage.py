"""The repair stage: every fault in turn."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from cil_mmgksof.repair.bins import describe_bins, find_bad_bins
from cil_mmgksof.repair.detector_blur import describe_blur, whitened, with_row_blur
from cil_mmgksof.repair.rings import describe_rings, find_rings
from cil_mmgksof.repair.sinogram import Sinogram, by_row
from cil_mmgksof.repair.spots import describe_spots, find_spots, not_in_other_rows
from cil_mmgksof.repair.survey import SharedFaults, find_shared_faults
from cil_mmgksof.scan.findings import FAULTS
from cil_mmgksof.scan.point_spread import combined
from cil_mmgksof.scan.record import Scan


def repair_scan(
    scan: Scan, *, repairs: Collection[str] = FAULTS, shared: SharedFaults | None = None
) -> Scan:
    """Find the faults of the instrument in a scan, and mend them.

    Parameters
    ----------
    scan : Scan
        It is not changed.
    repairs : collection of str
        The faults to mend, named as in `Settings.repairs`.
    shared : SharedFaults, optional
        For a slab: what `find_shared_faults` found in the whole scan. It is applied as it is, and
        only the faults of single detector rows, and the blur between rows, are looked for.

    Returns
    -------
    Scan
        With what was found added to its `findings`. Measurements that cannot be mended have a
        weight of 0. The image may have grown, by the same number of pixels on opposite sides. Any
        blur of the detector that could not be undone is added to its `blur`.
    """
    if shared is None:
        shared = find_shared_faults(scan, repairs=repairs)
    if not shared.contrast:
        return scan
    if len(shared.levels) not in (0, scan.frames * scan.views):
        raise ValueError(
            f"the shared faults are of {len(shared.levels)} views, "
            f"but the scan has {scan.frames * scan.views}"
        )
    mended = _mend(scan, repairs, shared)
    if "blur" not in repairs or any(each.fault == "blur" for each in scan.findings):
        return mended
    return _sharpen(mended, shared)


def _sharpen(scan: Scan, shared: SharedFaults) -> Scan:
    """Undo the blur. This comes last, as it would spread any other fault to its neighbours."""
    if shared.whitening is None:
        return scan
    whitening = with_row_blur(shared.whitening, scan, contrast=shared.contrast)
    if whitening.sharp:
        return scan
    found = [describe_blur(whitening.rows, "rows")] if whitening.rows.width else []
    return replace(
        scan,
        sinogram=whitened(scan, whitening),
        blur=combined(scan.blur, whitening.remainder()),
        findings=(*scan.findings, *found),
    )


def _mend(scan: Scan, repairs: Collection[str], shared: SharedFaults) -> Scan:
    changes = _mend_rows(scan, repairs, shared)
    changes["findings"] = (*scan.findings, *shared.findings, *changes["findings"])
    if len(changes["findings"]) == len(scan.findings):
        return scan
    if shared.axis_offset is not None:
        changes["axis_offset"] = shared.axis_offset
    grown = np.add(scan.image_shape[-2:], 2 * np.array(shared.margins))
    return replace(scan, image_shape=(*scan.image_shape[:-2], *grown), **changes)


def _mend_rows(scan: Scan, repairs: Collection[str], shared: SharedFaults) -> dict[str, Any]:
    """Mend the detector row by row, so that slabs give what the whole volume does."""
    rows, contrast, axis = by_row(scan.sinogram).shape[1], shared.contrast, shared.axis_column
    bad_views = np.isin(np.arange(scan.frames * scan.views), shared.bad_views)
    bad_bins, offsets = np.zeros((rows, scan.bins), bool), np.zeros((rows, scan.bins))
    spots = 0
    changes: dict[str, Any] = {}
    for index in range(rows):
        row = given = Sinogram.of_row(scan, index)
        if shared.levels:
            row = row.minus(np.array(shared.levels)[:, None])
        row = row.without(bad_views[:, None])
        if "bins" in repairs:
            bad_bins[index] = find_bad_bins(row, contrast=contrast, axis=axis)
            row = row.without(bad_bins[index])
        if "spots" in repairs:
            hits = find_spots(row, contrast=contrast, cone=scan.is_cone)
            if scan.is_cone:
                beside = (each for each in (index - 1, index + 1) if 0 <= each < rows)
                others = [Sinogram.of_row(scan, each).values for each in beside if hits.any()]
                hits = not_in_other_rows(hits, given, others)
            row, spots = row.without(hits), spots + int(hits.sum())
        rings = find_rings(row, contrast=contrast, axis=axis) if "rings" in repairs else None
        if rings is not None:
            row, offsets[index] = row.minus(rings), rings
        if row is not given:
            _store(changes, "sinogram", scan.sinogram, index, row.bridged_views())
        if row.weights is not given.weights:
            weights = np.broadcast_to(1, scan.sinogram.shape)
            weights = weights if scan.weights is None else scan.weights
            _store(changes, "weights", weights, index, row.weights)

    findings = [describe_bins(bad_bins)] if bad_bins.any() else []
    findings += [describe_spots(spots, scan.sinogram.size)] if spots else []
    findings += [describe_rings(offsets, contrast)] if offsets.any() else []
    return changes | {"findings": findings}


def _store(
    changes: dict[str, Any], name: str, original: np.ndarray, row: int, values: np.ndarray
) -> None:
    """Write one row of an array, which is copied when its first row changes."""
    if name not in changes:
        changes[name] = np.array(original, np.float32, order="C")
    target = by_row(changes[name])[:, row]
    target[:] = values.reshape(target.shape)
