"""Stray hits: a few neighbouring values of one view that no object explains."""

import numpy as np
from scipy import ndimage

from cil_mmgksof.krylov.linear import Doubles
from cil_mmgksof.repair.sinogram import Mask, Sinogram, noise_size, robust_size, running_median
from cil_mmgksof.scan.findings import Finding

_WINDOWS = (5, 13)  # for spots up to two and up to six bins wide
_THRESHOLD = 4.0  # times the 90th percentile, which is 6.6 standard deviations of normal noise
_LEAST = 0.05  # of the contrast
_DEEPEST_PORE = 0.2  # likewise
_ECHO = 0.35  # the share of a spot's height at which another view confirms it
_LEVELS = 8


def find_spots(row: Sinogram, *, contrast: float, cone: bool) -> Mask:
    """Return which values are stray hits, shape (views, bins).

    A spot stands out from its neighbours far more than the noise and texture at its level do. A
    small grain or a crack does so too, but shows in neighbouring views as well, and is spared.
    In a `cone` beam a row sees other matter in each view, so the views' totals say nothing.
    """
    found = np.zeros(row.values.shape, bool)
    live = row.live_views
    if not live.any():
        return found
    row = row.select(live)
    row = row.minus(_stripes(row))
    noise = noise_size(row.values)
    for window in _WINDOWS:
        spots = _find(row, window, contrast, noise, weigh=not cone and len(row.values) > 6)
        found[live] |= spots
        row = row.without(spots)
    return found


def not_in_other_rows(hits: Mask, row: Sinogram, others: list[Doubles]) -> Mask:
    """Return `hits` without the dark ones that the values of the `others` rows share.

    In a cone beam a grain passes from row to row as it turns, so one row alone cannot confirm it.
    """
    if not hits.any() or not others:
        return hits
    background = row.without(hits).values
    heights = row.values - background
    shared = hits & (heights > 0) & (np.max(others, axis=0) - background > 2 * _ECHO * heights)
    along_bins = np.outer([0, 1, 0], [1, 1, 1]) > 0
    return hits & ~ndimage.binary_propagation(shared, along_bins, mask=hits)


def describe_spots(count: int, total: int) -> Finding:
    """Report `count` values that were left out, of `total`."""
    return Finding(
        fault="spots",
        message=f"spots (stray hits, outliers) are left out: {count:,} of {total:,} measurements",
        values={"count": count},
    )


def _stripes(row: Sinogram) -> Doubles:
    """Return what stands out in a bin in nearly all views, and so is no spot."""
    if len(row.values) < 6:
        return np.zeros(row.bins)
    some = row.values[:: max(len(row.values) // 64, 1)]
    departures = some - running_median(some, _WINDOWS[0])
    low, usual, high = np.quantile(departures, [0.05, 0.5, 0.95], axis=0)
    # The wall of a tube near the axis lingers in a bin too. Taking it off would leave holes in the
    # views where it has moved on.
    return np.where(np.where(usual > 0, low, -high) > abs(usual) / 4, usual, 0)


def _find(row: Sinogram, window: int, contrast: float, noise: float, *, weigh: bool) -> Mask:
    background = running_median(row.values, window)
    heights = row.values - background
    alive = row.weights > 0
    trust = np.sqrt(row.weights / row.weights[alive].mean())
    usual = np.maximum(_usual_heights(abs(heights) * trust, background), 1.6 * noise)
    below_air = row.values < np.quantile(background, 0.02) - 6 * noise - _LEAST * contrast
    stands_out = (abs(heights) * trust > _THRESHOLD * usual) & (abs(heights) > _LEAST * contrast)
    certain = stands_out & below_air & (heights < 0)
    # Two of the object's edges make a gap or a sliver, but none that is higher than they are.
    edges = 1.25 * np.quantile(abs(background[:, 3:] - background[:, :-3]).max(axis=1), 0.9)
    bright_hits_abound = np.count_nonzero(certain.any(axis=1)) >= 3
    likely = (abs(heights) > edges) | (bright_hits_abound & (heights < 0))
    # A hit changes its view's total, and a plate seen edge-on does not.
    totals = row.values.sum(axis=1)
    surplus = totals - running_median(totals, 7)
    doubt = 4 * robust_size(np.diff(totals)) / 2**0.5 if weigh else np.inf

    found = np.zeros_like(alive)
    neighbours = _Neighbours(row, heights)
    for view, bin_ in zip(*np.nonzero(stands_out), strict=True):
        if found[view, bin_]:
            continue
        height, run = heights[view, bin_], _extent(heights[view], bin_)
        area = heights[view, run].sum()
        weighed = abs(area) > doubt
        suspect = surplus[view] / area > 0.6 if weighed else likely[view, bin_]
        small = not weighed and height > -_DEEPEST_PORE * contrast
        found[view, run] |= certain[view, bin_] or (
            suspect
            and _is_abrupt(row.values[view], run, height)
            and not neighbours.confirm(view, bin_, small=small)
        )
    return found & alive


def _usual_heights(sizes: Doubles, background: Doubles) -> Doubles:
    """Return the 90th percentile of `sizes` among the values with a like `background`."""
    step = max(sizes.size // 50_000, 1) | 1
    order = np.argsort(background.ravel()[::step])
    classes = np.array_split(order * step, min(_LEVELS, len(order) // 200 + 1))
    levels = [background.flat[members[len(members) // 2]] for members in classes]
    usual = [np.quantile(sizes.flat[members], 0.9) for members in classes]
    return np.interp(background, levels, ndimage.maximum_filter1d(usual, 2))


def _extent(heights: Doubles, bin_: int) -> slice:
    """Return the bins around `bin_` that share in its spot."""
    inside = heights / heights[bin_] > 0.3
    start, stop = bin_, bin_ + 1
    while start > 0 and inside[start - 1]:
        start -= 1
    while stop < len(heights) and inside[stop]:
        stop += 1
    return slice(start, stop)


def _is_abrupt(view: Doubles, run: slice, height: float) -> bool:
    """Say whether the values beyond a spot level off on both sides, as they do not at a peak."""
    sides = view[: run.start][::-1][:4], view[run.stop :][:4]
    if min(map(len, sides)) == 0:  # At the detector's end, an object may be coming into view.
        inward = max(sides, key=len)
        jump = abs(view[run].mean() - inward[0]) > 2 * np.ptp(inward)
        return bool(jump and (height < 0 or run.stop - run.start == 1))
    top = view[run].max() if height > 0 else view[run].min()
    return all(
        (top - side[0]) / height > 0.6 and (side[0] - side[-1]) / (top - side[0]) < 0.5
        for side in sides
    )


class _Neighbours:
    """The views next to each view, in angle and in time."""

    def __init__(self, row: Sinogram, heights: Doubles) -> None:
        self._heights, self._angles = heights, row.angles
        count = len(heights)
        key = np.zeros(count) if row.angles is None else row.angles % 360
        self._by_angle = np.argsort(key, kind="stable")
        self._rank = np.argsort(self._by_angle)

    def confirm(self, view: int, bin_: int, *, small: bool) -> bool:
        """Say whether other views show what `view` has at `bin_`.

        One that looks from nearly the same side suffices. What may be `small` in every direction
        is also confirmed by the views before and after it, from wherever they look.
        """
        count = len(self._heights)
        if self._angles is not None:
            beside = self._by_angle[(self._rank[view] + np.array([-1, 1])) % count]
            near = [other for other in beside if other != view and self._turn(view, other) < 0.2]
            if any(self._echoes(view, bin_, other) for other in near):
                return True
        around = [other for other in (view - 1, view + 1) if 0 <= other < count]
        return small and all(self._echoes(view, bin_, other) for other in around)

    def _turn(self, view: int, other: int) -> float:
        if self._angles is None:
            return np.pi
        return float(np.deg2rad(abs((self._angles[view] - self._angles[other] + 180) % 360 - 180)))

    def _echoes(self, view: int, bin_: int, other: int) -> bool:
        reach = 2 + int(self._turn(view, other) * self._heights.shape[1] / 2)
        there = self._heights[other, max(bin_ - reach, 0) : bin_ + reach + 1]
        return bool((there / self._heights[view, bin_]).max() > _ECHO)
