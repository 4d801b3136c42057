"""The rotation axis that lets one still image explain all the views.

Half a turn of a truncated object has neither centroids nor opposite rays, and an uneven background
biases the centroids of a small one. Then a coarse image is fitted for several positions of the
axis. A wrong one smears every edge into a fork, which costs variation or goes below zero.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cil_mmgksof.krylov.differences import SpatialGradient
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.solver import Solver
from cil_mmgksof.krylov.stencil import Probed
from cil_mmgksof.repair.centroids import AxisEstimate
from cil_mmgksof.repair.rays import Rays
from cil_mmgksof.repair.sinogram import Sinogram, noise_size
from cil_mmgksof.scan.projector import projector
from cil_mmgksof.scan.record import Scan

_SIDES = (32, 80, 200)  # pixels across the image, from coarse to fine
_MOST_VIEWS = 64
_ITERATIONS = 40
_LONGEST_WALK = 6
_STRENGTH = 0.002  # of the variation, for each view of a shadow of height 1
_WORST = 0.05  # the share of the variance that the image may leave unexplained
# In the scans tried, motion moved the best axis by up to half of the shift that doubles the misfit.
_DOUBT = 0.2


class _Fit(NamedTuple):
    cost: float
    misfit: float


def axis_from_still_image(
    row: Sinogram, rays: Rays, *, truncated: bool, near: AxisEstimate | None
) -> AxisEstimate | None:
    """Estimate the axis, `near` an earlier estimate or in the middle half of the detector.

    The more the object moves, the worse one image fits, and the larger the doubt.
    """
    if not row.sectors(6) or not np.ptp(row.values, axis=1).any():
        return None
    radius = (0.9 if truncated else 0.6) * row.bins * rays.bin_width
    radius = min(radius, 0.5 * (rays.scan.source_distance or math.inf))
    estimate, steps = near, [2 * radius / rays.bin_width / side for side in _SIDES]
    for step in sorted({max(round(each), 1) for each in steps}, reverse=True):
        coarse = _Coarse(row, rays, radius=radius, step=step)
        if estimate is None:
            trials = rays.middle + row.bins * np.linspace(-0.25, 0.25, 9)
            estimate = AxisEstimate(min(trials, key=lambda axis: coarse.fit(axis).cost), math.inf)
        estimate = coarse.descend(estimate.column)
        if estimate is None or estimate.doubt > 2 * step:  # A finer image would fit no better.
            break
    return estimate


class _Coarse:
    """Some of a row's views with `step` bins in one, and a grid of pixels as wide as those."""

    def __init__(self, row: Sinogram, rays: Rays, *, radius: float, step: int) -> None:
        assert row.angles is not None
        scan, order = rays.scan, np.argsort(row.angles % 360, kind="stable")
        chosen = order[np.unique(np.linspace(0, len(order) - 1, _MOST_VIEWS).round().astype(int))]
        bins, spare = divmod(row.bins, step)
        smooth = ndimage.gaussian_filter1d(row.values[chosen], 0.7 * step, axis=1)
        values = smooth[:, : bins * step].reshape(-1, bins, step).mean(axis=2)
        self._rays, self._step, self._shift = rays, step, spare / 2
        height = np.ptp(values, axis=1).mean()
        self._noise = noise_size(row.values[chosen]) / height / math.sqrt(2.5 * step)
        turned = np.unwrap(row.angles, period=360)
        one_way = abs(np.diff(turned)).sum() < 1.1 * np.ptp(turned)
        self._one_sweep = np.ptp(row.times) > 0 and one_way and np.ptp(turned) < 270
        self._unit = unit = rays.bin_width * step
        self._scan = Scan(
            sinogram=values[None] / height,
            angles=row.angles[None, chosen],
            image_shape=(math.ceil(2 * radius / unit),) * 2,
            detector_pitch=scan.detector_pitch * step / unit,
            detector_tilt=scan.detector_tilt,
            source_distance=scan.source_distance and scan.source_distance / unit,
            detector_distance=scan.detector_distance and scan.detector_distance / unit,
        )

    def descend(self, start: float) -> AxisEstimate | None:
        """Walk downhill from `start`, and put a parabola through the lowest three costs."""
        fit, at = cache(lambda index: self.fit(start + index * self._step)), 0
        for _ in range(_LONGEST_WALK):
            left, middle, right = (fit(at + each).cost for each in (-1, 0, 1))
            if middle < min(left, right):
                curvature = (left + right) / 2 - middle
                column = start + self._step * (at + (left - right) / (4 * curvature))
                return self._judged(column, fit(at).misfit, curvature)
            at += 1 if right < left else -1
        return None

    def _judged(self, column: float, misfit: float, curvature: float) -> AxisEstimate | None:
        """Give a column its doubt, from the shift that would double the `misfit`."""
        values = self._scan.sinogram
        if misfit > _WORST * values.var() * values.size:
            return None
        doubt = math.hypot(_DOUBT * math.sqrt(misfit / curvature), 0.05)
        # In one sweep, a drift passes for an offset and a bent object, and leaves less misfit.
        beyond_noise = math.sqrt(max(misfit - self._noise**2 * values.size, 0) / curvature)
        if self._one_sweep and beyond_noise > 1:
            doubt = beyond_noise
        return AxisEstimate(column, self._step * doubt)

    def fit(self, axis: float) -> _Fit:
        """Fit a non-negative image of little variation, with the axis on a column."""
        scan = replace(self._scan, axis_offset=self._rays.offset(axis + self._shift) / self._unit)
        side = scan.image_shape[0]
        gradient = SpatialGradient(1, scan.image_shape)
        solver = Solver(
            misfit=Norm(operator=Probed(projector(scan)), q=2),
            data=scan.sinogram.ravel(),
            penalties=[Norm(operator=gradient, smoothing=0.05 / side, groups=(1, 2, side**2))],
            parameter=_STRENGTH * scan.views,
            nonnegative=True,
        )
        for _ in range(_ITERATIONS):
            solver.step()
        return _Fit(solver.objective(), solver.residual_norm() ** 2)
