"""Kernels that lay the mass of moving points on a grid, and their derivatives and adjoints.

A point spreads as a quadratic B-spline. That keeps its mass, blurs alike wherever it falls within a
pixel, leaves little moiré when the points crowd together, and has a continuous derivative.

References
----------
Hockney and Eastwood, "Computer simulation using particles", 1988: the triangular-shaped cloud.
"""

from typing import Any, NamedTuple

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.motion.quads import add_to, clip, lane, load, quad, store, totals, truncate
from cil_mmgksof.threads import kernel

_BORDER = 3  # pixels around the image, in which points that have left it are laid
_RUN = 512  # points at a time: short passes let the processor overlap their long chains
GAIN = 3  # the lane of the factor on a point's mass; z, y and x come before it


class Points(NamedTuple):
    """Material points, which follow the nodes of a mesh.

    Attributes
    ----------
    places : float32 array, shape (points, 4)
        z, y and x at rest, in pixels of the image, and a gain of 1. In an image z is 0.
    nodes, shares : int32 and float32 arrays, shape (points, 2^len(space))
        The nodes that each point follows, and how far.
    space : tuple of int
        The image's shape. Its length is known when a kernel compiles, which unrolls the loops.
    """

    places: Floats
    nodes: np.ndarray
    shares: Floats
    space: tuple[int, ...]


@kernel
def _canvas(space: tuple[int, ...]) -> Floats:
    depth = space[0] + 2 * _BORDER if len(space) == 3 else 1
    return np.zeros((depth, space[-2] + 2 * _BORDER, space[-1] + 2 * _BORDER + 1), np.float32)


@kernel
def _exchange(canvas: Floats, image: Floats, space: tuple[int, ...], outwards: bool) -> None:
    """Copy the inside of the `canvas` to a flat `image`, or the other way."""
    for line in range(image.size // space[-1]):
        plane, row = divmod(line, space[-2])
        inside = canvas[plane + _BORDER * (len(space) == 3), row + _BORDER][_BORDER:]
        own = image[line * space[-1] :]
        source, target = (inside, own) if outwards else (own, inside)
        for column in range(space[-1]):
            target[column] = source[column]


@kernel
def _follow(points: Points, first: int, lattice: Floats, out: Floats) -> int:
    """Interpolate a `lattice` at the run of points that begins at `first`; return its length."""
    nodes, shares = points.nodes[first : first + _RUN], points.shares[first : first + _RUN]
    for point in range(len(nodes)):
        total = quad(0, 0, 0, 0)
        for corner in range(1 << len(points.space)):
            total = total + shares[point, corner] * load(lattice, 4 * np.intp(nodes[point, corner]))
        store(out, 4 * point, total)
    return len(nodes)


@kernel
def _locate(
    points: Points, first: int, lattice: Floats, canvas: Floats, pixels: np.ndarray, rests: Floats
) -> int:
    """Write the first pixel that each point of a run reaches, how far on it lies, and its gain."""
    count, places = _follow(points, first, lattice, rests), points.places[first:]
    (planes, rows, columns), offset = canvas.shape, _BORDER - 0.5
    last = quad(max(planes - 3, 0), rows - 3, columns - 4, np.inf)
    for point in range(count):
        place = load(rests, 4 * point) + load(places, 4 * point) + quad(offset, offset, offset, 0)
        held = clip(place, quad(0, 0, 0, -np.inf), last)
        cell = quad(1, 1, 1, 0) * truncate(held)
        line = np.intp(lane(cell, 0)) * rows + np.intp(lane(cell, 1))
        pixels[point] = line * columns + np.intp(lane(cell, 2))
        store(rests, 4 * point, held - cell)
    return count


@kernel
def _spline(fraction: np.float32) -> tuple[Any, Any]:
    """Return the weights of three pixels, and their derivatives."""
    slope, curve = quad(-1, 1, 0, 0), fraction * quad(0.5, -1, 0.5, 0)
    return quad(0.5, 0.5, 0, 0) + fraction * (slope + curve), slope + curve + curve


@kernel
def _across_planes(fraction: np.float32, space: tuple[int, ...]) -> tuple[Any, Any]:
    return _spline(fraction) if len(space) == 3 else (quad(1, 0, 0, 0), quad(0, 0, 0, 0))


@kernel
def splat(
    start: int,
    stop: int,
    points: Points,
    lattices: Floats,
    masses: Floats,
    tangent: tuple[Floats, Floats] | None,
    out: Floats,
) -> None:
    """Overwrite ``out[n]`` with the `masses`, moved by ``lattices[n]``, shape (nodes, 4).

    The rows of `masses` are shared evenly among the images. With a `tangent`, which holds masses
    and a change of the lattices, the first-order effect of that change on those is added.
    """
    space, canvas = points.space, _canvas(points.space)
    pixels, (rests, steps) = np.empty(_RUN, np.intp), np.empty((2, _RUN, 4), np.float32)
    _, rows, columns = canvas.shape
    for image in range(start, stop):
        canvas[:] = 0
        for first in range(0, masses.shape[1], _RUN):
            own = masses[image * len(masses) // len(out)][first:]
            if tangent is not None:
                base = tangent[0][first:]
                _follow(points, first, tangent[1][image], steps)
            for point in range(_locate(points, first, lattices[image], canvas, pixels, rests)):
                z, dz = _across_planes(rests[point, 0], space)
                (y, dy), (x, dx) = _spline(rests[point, 1]), _spline(rests[point, 2])
                gain = rests[point, GAIN]
                along_z = (gain * own[point]) * z
                if tangent is not None:
                    step = base[point] * quad(gain, gain, gain, 1) * load(steps, 4 * point)
                    along_z = along_z + lane(step, GAIN) * z + lane(step, 0) * dz
                    dy, dx = lane(step, 1) * dy, lane(step, 2) * dx
                for plane in range(2 * len(space) - 3):
                    values = lane(along_z, plane) * x
                    if tangent is not None:
                        values = values + lane(z, plane) * dx
                    for row in range(3):
                        line = lane(y, row) * values
                        if tangent is not None:
                            line = line + lane(dy, row) * (lane(z, plane) * x)
                        add_to(canvas, pixels[point] + (plane * rows + row) * columns, line)
        _exchange(canvas, out[image], space, True)


@kernel
def collect(
    start: int,
    stop: int,
    points: Points,
    lattices: Floats,
    images: Floats,
    tangent: tuple[Floats, Floats] | None,
    out: Floats,
) -> None:
    """Add the adjoint of `splat` to the rows of `out`, and to the change in any `tangent`."""
    space, canvas, each = points.space, _canvas(points.space), len(images) // len(out)
    pixels, rests = np.empty(_RUN, np.intp), np.empty((_RUN, 4), np.float32)
    _, rows, columns = canvas.shape
    for image in range(start * each, stop * each):
        _exchange(canvas, images[image], space, False)
        for first in range(0, out.shape[1], _RUN):
            own = out[image // each][first:]
            count = _locate(points, first, lattices[image], canvas, pixels, rests)
            for point in range(count):
                z, dz = _across_planes(rests[point, 0], space)
                (y, dy), (x, dx) = _spline(rests[point, 1]), _spline(rests[point, 2])
                level = by_z = by_y = quad(0, 0, 0, 0)
                for plane in range(2 * len(space) - 3):
                    flat = sloped = quad(0, 0, 0, 0)
                    for row in range(3):
                        line = load(canvas, pixels[point] + (plane * rows + row) * columns)
                        flat, sloped = flat + lane(y, row) * line, sloped + lane(dy, row) * line
                    level, by_z = level + lane(z, plane) * flat, by_z + lane(dz, plane) * flat
                    by_y = by_y + lane(z, plane) * sloped
                sums, gain = totals(by_z * x, by_y * x, level * dx, level * x), rests[point, GAIN]
                own[point] += gain * lane(sums, GAIN)
                if tangent is not None:
                    store(rests, 4 * point, quad(gain, gain, gain, 1) * sums)
            if tangent is not None:
                _pass_on(points, first, tangent[0][first:], rests[:count], tangent[1][image])


@kernel
def _pass_on(points: Points, first: int, masses: Floats, forces: Floats, lattice: Floats) -> None:
    """Add the adjoint of `_follow`, for `forces` per unit of mass, to a `lattice`."""
    nodes, shares = points.nodes[first:], points.shares[first:]
    for point in range(len(forces)):
        force = masses[point] * load(forces, 4 * point)
        for corner in range(1 << len(points.space)):
            add_to(lattice, 4 * np.intp(nodes[point, corner]), shares[point, corner] * force)
