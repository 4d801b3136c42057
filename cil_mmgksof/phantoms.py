"""Moving test objects, schedules of angles, and simulated scans of them.

A phantom is a function ``phantom(t, y, x)``, or ``phantom(t, z, y, x)`` for a volume, whose values
lie in [0, 1]. Time runs from 0 to 1 over the sequence and each coordinate from −1 to 1 over the
image, so one phantom serves every size and number of frames. The coordinates are arrays that
broadcast against each other, and y points up.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cil_mmgksof.checks import as_floats, check_choice, check_count, check_number
from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.scan.beam import BeamProjector
from cil_mmgksof.scan.cone import ConeProjector
from cil_mmgksof.scan.record import Scan

__all__ = [
    "Simulation",
    "blocks",
    "deforming",
    "digits",
    "discs",
    "pinball",
    "rotating",
    "schedule",
    "simulate",
    "spheres",
]

Phantom = Callable[..., Doubles]


def blocks(t: float, y: Doubles, x: Doubles) -> Doubles:
    """Four rectangles that slide at different speeds, after the paper's Test 1."""
    image = 0 * (x + y)
    for start, travel, half, value in (
        ((-0.55, -0.6), (0.0, 0.7), (0.15, 0.15), 1.0),
        ((0.55, 0.6), (-0.2, -0.7), (0.13, 0.18), 0.8),
        ((-0.05, -0.55), (0.4, 0.1), (0.13, 0.13), 0.6),
        ((-0.35, 0.6), (0.25, -0.1), (0.18, 0.11), 0.9),
    ):
        row, column = np.add(start, t * np.array(travel))
        image = np.maximum(image, value * (abs(y - row) < half[0]) * (abs(x - column) < half[1]))
    return image


def digits(t: float, y: Doubles, x: Doubles) -> Doubles:
    """A drawn 2 and 7 that cross and rebound: a stand-in for the Moving MNIST of Test 2."""
    points = x + 1j * y
    two = [-0.15 + 0.17j, -0.07 + 0.27j, 0.07 + 0.27j, 0.15 + 0.15j, -0.16 - 0.27j, 0.18 - 0.25j]
    seven = [-0.17 + 0.25j, 0.17 + 0.27j, 0.03 - 0.02j, -0.05 - 0.29j]
    centres = (
        complex(_rebound(-0.55 + 1.3 * t, 0.6), _rebound(0.2 + 0.9 * t, 0.6)),
        complex(_rebound(0.5 - 0.8 * t, 0.6), _rebound(-0.1 - 1.2 * t, 0.6)),
    )
    distance = np.full(points.shape, np.inf)
    for centre, stroke in zip(centres, (two, seven), strict=True):
        for start, end in pairwise(stroke):
            along = (points - centre - start) / (end - start)
            distance = np.minimum(distance, abs((along - along.real.clip(0, 1)) * (end - start)))
    return np.clip((0.065 - distance) / 0.03, 0, 1)


def discs(t: float, y: Doubles, x: Doubles) -> Doubles:
    """Two equally dense discs that rebound from the walls, after the paper's Test 4."""
    large = np.hypot(y - _rebound(-0.5 + 1.4 * t, 0.75), x + 0.5 - 0.7 * t) < 0.2
    small = np.hypot(y - _rebound(0.5 + 0.6 * t, 0.8), x - _rebound(-0.45 - t, 0.8)) < 0.15
    return (large | small).astype(float)


def pinball(t: float, y: Doubles, x: Doubles) -> Doubles:
    """A ball that crosses a still ellipse, after the paper's Test 5."""
    ball = np.hypot(y, x + 0.55 - 1.1 * t) < 0.18
    return np.where(ball, 1.0, 0.5 * (np.hypot(y / 0.5, x / 0.85) < 1))


def rotating(t: float, y: Doubles, x: Doubles) -> Doubles:
    """A textured disc that turns anticlockwise through 30°."""
    points = (x + 1j * y) * np.exp(-1j * math.radians(30) * t)
    return _sample(points.imag, points.real)


def deforming(t: float, y: Doubles, x: Doubles) -> Doubles:
    """The same disc, squeezed from above and bent."""
    return _sample(y * (1 + 0.25 * t), x / (1 + 0.1 * t) + 0.08 * t * np.sin(np.pi * y))


def spheres(t: float, z: Doubles, y: Doubles, x: Doubles) -> Doubles:
    """Five balls that rise or sink through the slices of a volume."""
    image = 0 * (x + y + z)
    for start, travel, radius, value in (
        ((-0.6, -0.4, -0.4), (1.0, 0.1, 0.0), 0.26, 1.0),
        ((0.6, 0.4, 0.4), (-1.1, 0.0, -0.1), 0.22, 0.8),
        ((-0.3, 0.45, -0.4), (0.8, -0.1, 0.1), 0.18, 0.6),
        ((0.4, -0.45, 0.45), (-0.7, 0.1, -0.1), 0.2, 0.9),
        ((-0.7, 0.0, 0.05), (1.2, 0.0, 0.0), 0.13, 0.7),
    ):
        height, row, column = np.add(start, t * np.array(travel))
        inside = (z - height) ** 2 + (y - row) ** 2 + (x - column) ** 2 < radius**2
        image = np.maximum(image, value * inside)
    return image


def _rebound(position: float, wall: float) -> float:
    return wall - abs((position + wall) % (4 * wall) - 2 * wall)


def _sample(y: Doubles, x: Doubles) -> Doubles:
    """Return a disc with a smooth pattern, and grains and pores along a sunflower's spiral."""
    image = 0.5 + 0.08 * np.sin(7 * x + 3 * y) + 0.08 * np.sin(9 * y - 2 * x)
    for n in range(1, 15):
        centre = 0.17 * math.sqrt(n) * np.exp(2.4j * n)
        inside = np.hypot(y - centre.imag, x - centre.real) < 0.05 + 0.02 * (n % 3)
        image = np.where(inside, 1.0 if n % 2 else 0.1, image)
    return image * (np.hypot(y, x) < 0.8)


def schedule(kind: str, *, frames: int, views: int, arc: float = 180.0, seed: int = 0) -> Doubles:
    """Return the angles of a dynamic scan.

    Parameters
    ----------
    kind : {"fixed", "wedge", "shifted", "golden", "random"}
        The first three are the paper's cases a, b and c: the same evenly spaced views in every
        frame; one sweep of the arc, cut into frames; evenly spaced views that move on by a small
        step each frame. "golden" advances by the golden section of the arc from view to view.
    frames, views : int
        The number of frames, and of views in each.
    arc : float
        The range of the angles, in degrees.
    seed : int
        For "random", which is uniform over the arc.

    Returns
    -------
    (frames, views) array
        In degrees.
    """
    check_count("frames", frames, at_least=1)
    check_count("views", views, at_least=1)
    check_number("arc", arc, above=0)
    frame, view = np.indices((frames, views))
    shares = {
        "fixed": view / views,
        "wedge": (frame + view / views) / frames,
        "shifted": (view + frame / frames) / views,
        "golden": (frame * views + view) * (math.sqrt(5) - 1) / 2 % 1,
        "random": np.random.default_rng(seed).random((frames, views)),
    }
    check_choice("kind", kind, tuple(shares))
    return arc * shares[kind]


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

    Returns
    -------
    Simulation
        ``scan, truth, noise_norm``.
    """
    check_choice("beam", beam, ("parallel", "fan", "cone"))
    check_count("oversampling", oversampling, at_least=1)
    for name, value in (("noise", noise), ("duration", duration)):
        if value != 0:
            check_number(f"{name}, unless it is 0,", value, above=0)
    scan = _blank_scan(image_shape, np.asarray(angles), beam, bins)
    function, times = phantom, np.linspace(0, duration, scan.frames)
    if not callable(function):
        function, times = _video(function, scan), np.arange(scan.frames, dtype=float)
    names = ("t", *"zyx"[-len(scan.image_shape) :])
    try:
        inspect.signature(function).bind(*names)
    except TypeError as error:
        raise ValueError(
            f"a phantom for this image_shape must take the arguments ({', '.join(names)})"
        ) from error

    truth = np.empty((scan.frames, *scan.image_shape), np.float32)
    sinogram = np.empty_like(scan.sinogram)
    for frame, time in enumerate(times):
        fine = _render(function, time, scan, oversampling)
        blocks = [n for size in scan.image_shape for n in (size, oversampling)]
        if len(blocks) == 6:
            blocks[1] = -1  # Only a cone keeps the finer slices.
        truth[frame] = fine.reshape(blocks).mean(axis=tuple(range(1, len(blocks), 2)))
        one = replace(
            scan,
            sinogram=scan.sinogram[frame, None],
            angles=np.asarray(scan.angles)[frame, None],
            image_shape=fine.shape,
            pixel_size=1 / oversampling,
        )
        projector = ConeProjector(one) if one.is_cone else BeamProjector(one, memory_share=0)
        sinogram[frame].flat = projector.matvec(fine)

    draws = np.random.default_rng(seed).standard_normal(sinogram.shape)
    noise_norm = noise * float(np.linalg.norm(sinogram.astype(float)))
    noisy = sinogram + draws * (noise_norm / np.linalg.norm(draws))
    return Simulation(replace(scan, sinogram=noisy), truth, noise_norm)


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
    *heights, y, x = ((2 * np.arange(count) + 1) / count - 1 for count in counts)

    def plane(*z: Doubles) -> Floats:
        values = phantom(time, *z, y[:, None], x[None, :])
        return as_floats("the phantom", np.broadcast_to(values, counts[-2:]))

    if not heights:
        return plane()
    slabs = heights[0].reshape(-1, 1 if scan.is_cone else oversampling, 1, 1)
    return np.array([np.mean([plane(z) for z in slab], axis=0) for slab in slabs])
