"""Reference images pushed forward along a deformation, to any times."""

from math import prod
from typing import Any

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.motion.deformation import Deformation, cofactors, determinants, on_nodes, stretch
from cil_mmgksof.motion.mesh import Mesh
from cil_mmgksof.motion.splatting import GAIN, Points, collect, splat
from cil_mmgksof.threads import spread

# Undoes the blur of a point's spline to fourth order, so that an image at rest stays as it is.
_PREFILTER = np.array([-1, 10, -1]) / 8
_INTERLEAVED = 4  # points this far apart take turns: overlapping vector stores would stall
_WORK_PER_POINT = 40


class Transport:
    """Moves the reference images that go with a grid `space`, with a point for each moving pixel.

    The air and the rig stay where they are. Call `follow` before anything else.

    Attributes
    ----------
    shape : tuple of int
        Of a reference image, with the mesh's margin.
    inside : tuple of slice
        Where the grid lies in it.
    """

    def __init__(self, mesh: Mesh, space: tuple[int, ...]) -> None:
        self._mesh, self._space, self.shape = mesh, space, mesh.shape_on(space)
        margin = np.array(mesh.margin_on(space))
        self.inside: Any = tuple(map(slice, margin, margin + space))
        self._lanes = slice(GAIN - len(space), GAIN)
        self._pixels_per_unit = np.divide(space, mesh.size).astype(np.float32)
        self._moves = mesh.sampled((mesh.labels > 0) & (mesh.material > 0), space)
        pixels = np.flatnonzero(maximum_filter(self._moves, 3))  # The prefilter reaches so far.
        turn = np.arange(len(pixels))
        self._pixels = pixels[np.lexsort((turn % _INTERLEAVED, turn // 128))]
        places = np.zeros((len(pixels), 4), np.float32)
        places[:, self._lanes] = np.transpose(np.unravel_index(self._pixels, self.shape)) - margin
        places[:, GAIN] = 1
        centres = (places[:, self._lanes] + 0.5) / self._pixels_per_unit
        self._points = Points(places, *mesh.attach(centres), tuple(map(int, space)))

    def follow(self, deformation: Deformation, times: Doubles) -> None:
        """Move the points to where a `deformation` on this mesh has them at some `times`."""
        moved = deformation.at(times)
        self._lattices, self._cofactors = self._in_lanes(moved), None
        if not deformation.keeps_mass:  # A point's mass then grows with its volume.
            gradient = stretch(self._mesh, moved)
            self._cofactors = cofactors(gradient)
            self._lattices[..., GAIN] = determinants(gradient) - 1

    def masses(self, images: Floats) -> Floats:
        """Return the masses of the points of some reference `images`, shape (images, points)."""
        sharp = _prefiltered(images.reshape(-1, *self.shape) * self._moves)
        return sharp.reshape(len(sharp), -1).take(self._pixels, axis=1)

    def push(self, images: Floats, tangent: tuple[Floats, Floats] | None = None) -> Floats:
        """Return the moved `images`, shape (times, pixels); they share the times evenly.

        A `tangent` holds other `masses` and a further displacement, (times, axes, nodes). What that
        would do to those is added, to first order.
        """
        out = np.empty((len(self._lattices), prod(self._space)), np.float32)
        if tangent:
            change = self._in_lanes(tangent[1])
            if self._cofactors is not None:
                for axis, slope in enumerate(self._mesh.slopes):
                    rates = self._cofactors[:, :, axis] * on_nodes(slope, tangent[1])
                    change[..., GAIN] += rates.sum(axis=1)
            tangent = tangent[0], change
        arguments = self._points, self._lattices, self.masses(images), tangent, out
        spread(splat, len(out), *arguments, work=self._work)
        resting = (images.reshape(-1, *self.shape) * ~self._moves)[(..., *self.inside)]
        out.reshape(len(resting), -1, *self._space)[:] += resting[:, None]
        return out

    def pull(self, moved: Floats, images: int) -> Floats:
        """Return the adjoint of `push` for so many `images`."""
        return self._collect(moved, images, None)

    def pull_with_forces(self, moved: Floats, masses: Floats) -> tuple[Floats, Floats]:
        """Return the adjoint of `push` for one image, and for the displacement in its tangent."""
        change = np.zeros_like(self._lattices)
        image = self._collect(moved, 1, (masses, change))
        forces = (change[..., self._lanes] * self._pixels_per_unit).swapaxes(1, 2)
        if self._cofactors is not None:
            for axis, slope in enumerate(self._mesh.slopes):
                pressure = self._cofactors[:, :, axis] * change[:, None, :, GAIN]
                forces = forces + on_nodes(slope.T, pressure)
        return image, forces

    def _collect(self, moved: Floats, images: int, tangent: tuple[Floats, Floats] | None) -> Floats:
        # One image is summed in a fixed number of parts, so that threads change no bit of it.
        parts = images if images > 1 else max(n for n in range(1, 9) if len(moved) % n == 0)
        sums = np.zeros((parts, len(self._pixels)), np.float32)
        spread(collect, parts, self._points, self._lattices, moved, tangent, sums, work=self._work)
        out = np.zeros((images, prod(self.shape)), np.float32)
        out[:, self._pixels] = sums if images > 1 else sums.sum(axis=0)
        out = _prefiltered(out.reshape(images, *self.shape))
        resting = np.zeros_like(out)
        resting[(..., *self.inside)] = moved.reshape(images, -1, *self._space).sum(axis=1)
        return np.where(self._moves, out, resting)

    @property
    def _work(self) -> int:
        return _WORK_PER_POINT * len(self._lattices) * len(self._pixels)

    def _in_lanes(self, displacement: Floats) -> Floats:
        lattices = np.zeros((len(displacement), self._mesh.count, 4), np.float32)
        lattices[..., self._lanes] = displacement.swapaxes(1, 2) * self._pixels_per_unit
        return lattices


def _prefiltered(images: Floats) -> Floats:
    for axis in range(1, images.ndim):
        images = correlate1d(images, _PREFILTER, axis, mode="nearest")
    return images
