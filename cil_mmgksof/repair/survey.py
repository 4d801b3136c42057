"""The faults that all the detector's rows share, estimated once from a few of them."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cil_mmgksof.repair.air import find_air
from cil_mmgksof.repair.axis import describe_axis, find_axis
from cil_mmgksof.repair.bad_views import describe_views, find_bad_views
from cil_mmgksof.repair.bins import find_bad_bins
from cil_mmgksof.repair.detector_blur import describe_blur, find_blur
from cil_mmgksof.repair.flux import describe_beam, describe_flicker, find_beam_levels, find_flicker
from cil_mmgksof.repair.rays import Rays
from cil_mmgksof.repair.sinogram import Sinogram, by_row, noise_size, running_median
from cil_mmgksof.repair.spectrum import Spectrum
from cil_mmgksof.repair.spots import find_spots
from cil_mmgksof.repair.truncation import find_margins
from cil_mmgksof.repair.whitening import Whitening
from cil_mmgksof.scan.findings import FAULTS, Finding
from cil_mmgksof.scan.record import Scan

_FEWEST_BINS = 16
_MOST_ROWS = 24
_MOST_VALUES = 2_000_000
_BANDS = 6
# Blur is no defect to warn of, so it is looked for only by those who will undo it.
_DEFECTS = tuple(fault for fault in FAULTS if fault != "blur")


@dataclass(frozen=True, kw_only=True)
class SharedFaults:
    """The faults of a whole scan, to be mended alike in each of its slabs.

    Attributes
    ----------
    contrast : float
        The height of the object's shadow, by which faults are judged. It is 0 if the data are not
        line integrals of an object, and then nothing is mended.
    axis_column : float
        The column about which a centred object is symmetric.
    axis_offset : float or None
        The value that replaces the scan's.
    levels : tuple of float
        What to subtract from each view, frame after frame; empty for nothing.
    bad_views : tuple of int
        The views to leave out, counted likewise.
    margins : (int, int)
        The rows and columns that the grid gains on each side.
    whitening : Whitening or None
        The blur along the bins; None if it was not looked for, or the air does not tell.
    findings : tuple of Finding
    """

    contrast: float = 0.0
    axis_column: float = 0.0
    axis_offset: float | None = None
    levels: tuple[float, ...] = ()
    bad_views: tuple[int, ...] = ()
    margins: tuple[int, int] = (0, 0)
    whitening: Whitening | None = None
    findings: tuple[Finding, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """Return it in types that JSON holds exactly."""
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "SharedFaults":
        """Undo `as_dict`."""
        fields: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in stored.items()
        }
        fields["findings"] = tuple(Finding(**each) for each in fields["findings"])
        if found := fields.get("whitening"):
            axes = {axis: Spectrum(**found[axis]) for axis in ("bins", "rows")}
            fields["whitening"] = Whitening(**found | axes)
        return cls(**fields)


def find_shared_faults(scan: Scan, *, repairs: Collection[str] = _DEFECTS) -> SharedFaults:
    """Estimate the bad views, the beam's level, the axis, the grid that is needed and the blur.

    Parameters
    ----------
    scan : Scan
        The whole scan, or some typical detector rows of it with all their views.
    repairs : collection of str
        The faults to mend. The others are still allowed for in estimating these.
    """
    if not repairs or scan.bins < _FEWEST_BINS or not _has_views(scan):
        return SharedFaults()
    rows = _typical_rows(scan)
    contrast = max(map(_contrast, rows), default=0.0)
    if not contrast or _is_inverted(rows, contrast):
        return SharedFaults()
    axis = (scan.bins - 1) / 2 if scan.angles is None else Rays(scan).column(scan.axis_offset)
    shared = _survey(scan, rows, repairs, contrast=contrast, axis=axis)
    # The wall of a centred tube passes for bad bins until the axis is known.
    found, bad_bins = shared.axis_column, partial(find_bad_bins, contrast=contrast)
    if abs(found - axis) > 0.5 and any(
        (bad_bins(row, axis=axis) != bad_bins(row, axis=found)).any() for row in rows
    ):
        shared = _survey(scan, rows, repairs, contrast=contrast, axis=found)
    if shared.whitening and not shared.whitening.sharp:
        return _with(shared, describe_blur(shared.whitening.bins, "bins"))
    return shared


def _survey(
    scan: Scan, rows: list[Sinogram], repairs: Collection[str], *, contrast: float, axis: float
) -> SharedFaults:
    """Find the shared faults in some `rows`, given first guesses of the contrast and the axis."""
    mended = [_despiked(row, contrast, axis, cone=scan.is_cone) for row in rows]
    bands = _bands(
        [replace(new, weights=old.weights) for new, old in zip(mended, rows, strict=True)]
    )
    contrast = max(map(_contrast, bands)) or contrast
    shared = SharedFaults(contrast=contrast, axis_column=axis)

    bad = find_bad_views(_bands(bands, 1)[0], contrast=contrast)
    if bad.any() and "views" in repairs:
        numbers = tuple(np.flatnonzero(bad).tolist())
        shared = _with(shared, describe_views(bad, scan.views), bad_views=numbers)
    good = np.flatnonzero(~bad & np.logical_and.reduce([band.live_views for band in bands]))
    if len(good) < 2:
        return shared
    bands = [band.select(good) for band in bands]
    if "blur" in repairs and not any(each.fault == "blur" for each in scan.findings):
        whitening = find_blur([row.select(good) for row in mended], contrast=contrast)
        shared = replace(shared, whitening=whitening)

    airs = [find_air(band.values, contrast=contrast) for band in bands]
    if any(airs):
        levels, describe = find_beam_levels([*filter(None, airs)], contrast=contrast), describe_beam
    else:
        levels, describe = find_flicker(_bands(bands, 1)[0], contrast=contrast), describe_flicker
    if levels is not None:
        bands = [band.minus(levels[:, None]) for band in bands]
        if "beam" in repairs:
            every = np.interp(np.arange(len(bad)), good, levels)
            shared = _with(shared, describe(levels), levels=tuple(every.tolist()))
    if scan.angles is None:
        return shared

    rays = Rays(scan)
    estimate = find_axis(bands, airs, rays, contrast=contrast)
    axis = rays.column(scan.axis_offset) if estimate is None else estimate.column
    shared = replace(shared, axis_column=axis)
    if estimate is not None and "axis" in repairs:
        offset = None if scan.axis_is_stated else rays.offset(axis)
        shared = _with(shared, describe_axis(estimate, rays), axis_offset=offset)
    if "truncation" in repairs:
        margins, finding = find_margins(bands, airs, rays, axis=axis, contrast=contrast)
        if finding is not None:
            shared = _with(shared, finding, margins=margins)
    return shared


def looks_like_transmission(scan: Scan) -> bool:
    """Say whether the values are positive and highest in the air, as they are before the log."""
    rows = _typical_rows(scan) if scan.bins >= _FEWEST_BINS else []
    contrast = max(map(_contrast, rows), default=0.0)
    return bool(contrast and _is_inverted(rows, contrast) and np.median(rows[0].values) > 0)


def _with(shared: SharedFaults, finding: Finding, **fields: Any) -> SharedFaults:
    return replace(shared, findings=(*shared.findings, finding), **fields)


def _has_views(scan: Scan) -> bool:
    """Say whether the sinogram's lines are views: a matrix may stand for any measurement."""
    if scan.matrices is None:
        return True
    middle = np.zeros(scan.image_shape[-2:], np.float32)
    middle[tuple(slice(side // 3, side - side // 3) for side in middle.shape)] = 1
    views = (scan.matrices[0] @ middle.ravel()).reshape(scan.views, scan.bins)
    totals = views.sum(axis=1)
    smooth = abs(np.diff(views)).sum() < 0.5 * totals.sum()
    return bool(smooth and totals.min() > totals.max() / 2 and views[:, 0].sum() < totals.mean())


def _typical_rows(scan: Scan) -> list[Sinogram]:
    total = by_row(scan.sinogram).shape[1]
    count = int(np.clip(_MOST_VALUES * total // scan.sinogram.size, 3, _MOST_ROWS))
    chosen = np.unique(((np.arange(count) + 0.5) * total / count).astype(int))
    rows = (Sinogram.of_row(scan, row) for row in chosen)
    return [row for row in rows if row.weights.any()]


def _some_views(row: Sinogram) -> np.ndarray:
    values = row.values[row.live_views]
    return values[:: len(values) // 100 + 1]


def _contrast(row: Sinogram) -> float:
    """Return the usual range of a view, without its spikes, or 0 if that is only noise."""
    values = _some_views(row)
    height = float(np.quantile(np.ptp(running_median(values, 9), axis=1), 0.6))
    return height if height > 4 * noise_size(values) else 0.0


def _is_inverted(rows: list[Sinogram], contrast: float) -> bool:
    """Say whether the object reads less than level ends do, as in counts or a wrong sign."""
    views = running_median(_some_views(max(rows, key=_contrast)), 9)
    ends = views[:, [0, 2, -3, -1]]
    highest = np.median(views.max(axis=1) - ends.min(axis=1)) < 0.2 * contrast
    return bool(highest)


def _despiked(row: Sinogram, contrast: float, axis: float, *, cone: bool) -> Sinogram:
    mended = row.without(find_bad_bins(row, contrast=contrast, axis=axis))
    return mended.without(find_spots(mended, contrast=contrast, cone=cone))


def _bands(rows: list[Sinogram], count: int = _BANDS) -> list[Sinogram]:
    """Average neighbouring rows. Their mean is the sinogram of a thicker slice."""
    bands = []
    for members in np.array_split(np.arange(len(rows)), min(count, len(rows))):
        group = [rows[each] for each in members]
        live = np.array([row.weights.any(axis=1) for row in group])[..., None]
        values = np.sum([row.values for row in group] * live, axis=0) / live.sum(axis=0).clip(1)
        weights = np.mean([row.weights for row in group], axis=0)
        bands.append(replace(group[0], values=values, weights=weights))
    return bands
