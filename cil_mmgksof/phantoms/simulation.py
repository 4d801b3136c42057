"""Simulated scans of a phantom."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cil_mmgksof.checks import as_floats, check_choice, check_count, check_number
from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.scan.beam import BeamProjector
from cil_mmgksof.scan.cone import ConeProjector
from cil_mmgksof.scan.record import Scan

Phantom = Callable[..., Doubles]


class Simulation(NamedTuple):
    """What `simulate` returns.

    Attributes
    ----------
    scan : Scan
    truth : float32 array, shape (frames, *image_shape)
        The mean of the phantom over each pixel.
    noise_norm : float
        The Euclidean norm of the added noise. It leaves out the error of the coarser grid.
    """

    scan: Scan
    truth: Floats
    noise_norm: float


def simulate(
    phantom: Phantom | ArrayLike,
    *,
    image_shape: tuple[int, ...],
    angles: ArrayLike,
    beam: str = "parallel",
    bins: int | None = None,
    noise: float = 0.01,
    duration: float = 1.0,
    oversampling: int = 3,
    seed: int = 0,
    continuous: bool = False,
) -> Simulation:
    """Scan a phantom on a finer grid than the one to be reconstructed, and add Gaussian noise.

    Parameters
    ----------
    phantom : callable, or array of shape (frames, *any size)
        One of this module's, a function like them, or a stack of images that fill the same field.
    image_shape : (rows, columns) or (slices, rows, columns)
        The grid to be reconstructed, whose pixels have side 1.
    angles : (frames, views) array
        In degrees; see `schedule`.
    beam : {"parallel", "fan", "cone"}
        A fan is for images and a cone for volumes. Their source is three image widths from the
        axis, and their detector one. In every beam a bin is one pixel wide at the axis. A cone's
        detector has square pixels, in enough rows to see the whole volume.
    bins : int, optional
        By default enough to see the image's corners.
    noise : float
        The norm of the noise as a share of that of the sinogram.
    duration : float
        The time of the last frame: less than 1 slows a function's motion.
    oversampling : int
        How many times finer the simulation's grid is, along each axis.
    seed : int
        For the noise.
    continuous : bool
        Whether the object moves on between the views of a frame. View ``k`` of frame ``t`` is then
        taken at ``t + (k + 0.5) / views - 0.5``, in frames, and the scan has these `times`. The
        truth stays at whole frames. The phantom must be a function; it is asked for times up to
        half a frame before 0 and after `duration`.

    Returns
    -------
    Simulation
        ``scan, truth, noise_norm``.
    """
    check_choice("beam", beam, ("parallel", "fan", "cone"))
    check_count("oversampling", oversampling, at_least=1)
    if noise != 0:
        check_number("noise, unless it is 0,", noise, above=0)
    scan = _blank_scan(image_shape, np.asarray(angles), beam, bins)
    function, times = phantom, frame_times(scan.frames, duration)
    if not callable(function):
        if continuous:
            raise ValueError(
                "a stack of images has nothing between its frames, so it cannot be scanned "
                "continuously; give a function"
            )
        function, times = _video(function, scan), np.arange(scan.frames, dtype=float)
    names = ("t", *"zyx"[-len(scan.image_shape) :])
    try:
        inspect.signature(function).bind(*names)
    except TypeError as error:
        raise ValueError(
            f"a phantom for this image_shape must take the arguments ({', '.join(names)})"
        ) from error

    delays = (np.arange(scan.views) + 0.5) / scan.views - 0.5
    interval = duration / max(scan.frames - 1, 1)
    truth = np.empty((scan.frames, *scan.image_shape), np.float32)
    sinogram = np.empty_like(scan.sinogram)
    for frame, time in enumerate(times):
        fine = _render(function, time, scan, oversampling)
        blocks = [n for size in scan.image_shape for n in (size, oversampling)]
        if len(blocks) == 6:
            blocks[1] = -1  # Only a cone keeps the finer slices.
        truth[frame] = fine.reshape(blocks).mean(axis=tuple(range(1, len(blocks), 2)))
        if continuous:
            for view, delay in enumerate(delays):
                fine = _render(function, time + delay * interval, scan, oversampling)
                alone = slice(view, view + 1)
                sinogram[frame, ..., alone, :] = _project(fine, scan, frame, alone)
        else:
            sinogram[frame] = _project(fine, scan, frame, slice(None))
    if continuous:
        scan = replace(scan, times=np.arange(scan.frames)[:, None] + delays)

    draws = np.random.default_rng(seed).standard_normal(sinogram.shape)
    noise_norm = noise * float(np.linalg.norm(sinogram.astype(float)))
    noisy = sinogram + draws * (noise_norm / np.linalg.norm(draws))
    return Simulation(replace(scan, sinogram=noisy), truth, noise_norm)


def frame_times(frames: int, duration: float) -> Doubles:
    """Return the phantom's time in each frame."""
    if duration != 0:
        check_number("duration, unless it is 0,", duration, above=0)
    return np.linspace(0, duration, frames)


def pixel_centres(count: int) -> Doubles:
    """Return the phantom's coordinates along an axis of so many pixels."""
    return (2 * np.arange(count) + 1) / count - 1


def _blank_scan(shape: tuple[int, ...], angles: Doubles, beam: str, bins: int | None) -> Scan:
    if angles.ndim != 2:
        raise ValueError(f"angles must have shape (frames, views); got {angles.shape}")
    for size in shape:
        check_count("each size in image_shape", size, at_least=1)
    width, diagonal = max(shape[-2:]), math.hypot(*shape[-2:])
    fan, rows = beam != "parallel", shape[:-2]
    if fan and (beam == "cone") != (len(shape) == 3):
        raise ValueError(
            f"a fan beam is for images and a cone beam for volumes; got {beam!r} and shape {shape}"
        )
    if beam == "cone":
        rows = (math.ceil(shape[0] / (1 - diagonal / 6 / width)),)
    if bins is None:
        bins = math.ceil(diagonal / math.sqrt(1 - fan * (diagonal / 6 / width) ** 2))
    check_count("bins", bins, at_least=1)
    return Scan(
        sinogram=np.zeros((len(angles), *rows, angles.shape[1], bins), np.float32),
        image_shape=shape,
        angles=angles,
        detector_pitch=4 / 3 if fan else 1.0,
        source_distance=3.0 * width if fan else None,
        detector_distance=1.0 * width if fan else None,
    )


def _video(images: ArrayLike, scan: Scan) -> Phantom:
    """Return a phantom that shows image `t` of a stack, pixel for pixel."""
    stack = as_floats("phantom", images)
    if stack.ndim != 1 + len(scan.image_shape) or len(stack) != scan.frames:
        raise ValueError(
            f"a phantom for these angles and this image_shape needs {scan.frames} frames of "
            f"{len(scan.image_shape)} axes; got shape {stack.shape}"
        )

    def phantom(t: float, *axes: Doubles) -> Doubles:
        pairs = zip(axes, stack.shape[1:], strict=True)
        return stack[int(t)][tuple(((axis + 1) * size / 2).astype(int) for axis, size in pairs)]

    return phantom


def _render(phantom: Phantom, time: float, scan: Scan, oversampling: int) -> Floats:
    """Return a finer frame. In a parallel beam, a slice is the mean of its finer slices."""
    counts = [size * oversampling for size in scan.image_shape]
    *heights, y, x = map(pixel_centres, counts)

    def plane(*z: Doubles) -> Floats:
        values = phantom(time, *z, y[:, None], x[None, :])
        return as_floats("the phantom", np.broadcast_to(values, counts[-2:]))

    if not heights:
        return plane()
    slabs = heights[0].reshape(-1, 1 if scan.is_cone else oversampling, 1, 1)
    return np.array([np.mean([plane(z) for z in slab], axis=0) for slab in slabs])


def _project(fine: Floats, scan: Scan, frame: int, views: slice) -> Floats:
    """Return some views of one frame of the scan, taken of a finer image."""
    one = replace(
        scan,
        sinogram=scan.sinogram[frame, None, ..., views, :],
        angles=np.asarray(scan.angles)[frame, None, views],
        image_shape=fine.shape,
        pixel_size=scan.image_shape[-1] / fine.shape[-1],
    )
    projector = ConeProjector(one) if one.is_cone else BeamProjector(one, memory_share=0)
    return projector.matvec(fine).reshape(one.sinogram.shape[1:])
