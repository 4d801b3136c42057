"""The memory and the time that a reconstruction takes."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from cil_mmgksof.model.levels import MOST_PIXEL_VIEWS, MOST_UNKNOWNS
from cil_mmgksof.model.open_fields import open_choices
from cil_mmgksof.model.settings import SHORT_RUN, Settings
from cil_mmgksof.scan.projector import projector
from cil_mmgksof.scan.record import Scan
from cil_mmgksof.threads import thread_count, use_threads

# By `Settings.quick`: the peak for each pixel or voxel of each frame.
_BYTES_AN_UNKNOWN = {False: 150, True: 100}
# The work of a typical last solve with its start from coarse grids, and of a typical choice, in
# iterations on the grid where each is done.
_SOLVE_ITERATIONS, _CHOICE_ITERATIONS = 200, 1300
# Python, the libraries and the compiled code.
_BYTES_AT_REST = 250e6
# All of an iteration but the projector, the flow included, on one core.
_SECONDS_AN_UNKNOWN = 3e-8


def peak_bytes(shape: tuple[int, ...], settings: Settings) -> int:
    """Return about how much memory the solver needs for images of `shape`, (frames, *space)."""
    each = _BYTES_AN_UNKNOWN[settings.quick]
    if settings.basis_size != 3:
        # A vector of the basis is kept with its differences in space and time.
        each += 4 * (len(shape) + 1) * ((settings.basis_size or settings.max_iterations) - 3)
    unknowns = math.prod(map(int, shape))
    may_refine = "oversampling" in open_choices(settings) and unknowns <= MOST_UNKNOWNS
    finer = may_refine or settings.oversampling == 2
    return each * unknowns * (2 ** (len(shape) - 1) if finer else 1)


def predict_bytes(scan: Scan, settings: Settings, depth: float = 1.0) -> float:
    """Return about how much memory a process needs for a scan `depth` times as deep as `scan`."""
    first, *others = scan.image_shape
    return _BYTES_AT_REST + peak_bytes((scan.frames, round(depth * first), *others), settings)


def predict_seconds(scan: Scan, settings: Settings, depth: float = 1.0) -> float:
    """Return about how long that scan takes here, after a short timing of its projector."""
    with use_threads(settings.threads):
        unknowns = depth * scan.frames * math.prod(scan.image_shape)
        iteration = (
            depth * _projector_seconds(scan) + _SECONDS_AN_UNKNOWN * unknowns / thread_count()
        )
    iterations = float(min(_SOLVE_ITERATIONS, settings.max_iterations))
    if open_choices(settings) and settings.max_iterations >= SHORT_RUN:
        share = min(MOST_UNKNOWNS / unknowns, MOST_PIXEL_VIEWS / (unknowns * scan.views), 1)
        iterations += share * _CHOICE_ITERATIONS
    return iteration * iterations


def _projector_seconds(scan: Scan) -> float:
    """Return the time of a forward and an adjoint product, scaled up from a sample of the views."""
    sample = _sample(scan)
    operator = projector(sample)
    data, images = (np.ones(size, np.float32) for size in operator.shape)
    seconds = []
    for _ in range(3):  # The first may compile.
        start = time.perf_counter()
        operator.forward(images, np.empty_like(data))
        operator.adjoint(data, np.empty_like(images))
        seconds.append(time.perf_counter() - start)
    return min(seconds) * scan.sinogram.size / sample.sinogram.size


def _sample(scan: Scan) -> Scan:
    """Return a few frames, views and slices of `scan`: enough to keep every thread busy."""
    geometry: dict[str, Any]
    frames = slice(1 if len(scan.image_shape) == 3 else 2 * thread_count())
    sinogram, shape = scan.sinogram[frames], scan.image_shape
    if len(shape) == 3 and not scan.is_cone:
        sinogram = sinogram[:, : 8 * thread_count()]
        shape = (sinogram.shape[1], *shape[1:])
    if scan.angles is None:
        geometry = {"matrices": scan.matrices and scan.matrices[frames]}
    else:
        views = slice(None, None, math.ceil(scan.views / 8))
        sinogram, geometry = sinogram[..., views, :], {"angles": scan.angles[frames, views]}
    return replace(scan, sinogram=sinogram, image_shape=shape, weights=None, times=None, **geometry)
