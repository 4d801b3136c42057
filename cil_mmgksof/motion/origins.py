"""A deformation seen from the pixels of one frame: which material is at each, and where it goes."""

import numpy as np
from scipy import sparse
from scipy.ndimage import distance_transform_edt

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.motion.deformation import Deformation, cofactors, on_nodes, stretch
from cil_mmgksof.motion.mesh import AIR, SOLID, Labels

_NEWTON_STEPS = 2
_FURTHEST_STEP = 1.5  # pixels of the mesh: air goes with the material at the surface
_LEAST_VOLUME = 0.05  # of a cell, against that at rest: the mesh may fold in air
_BLOCK = 2**20  # pixels at a time


class Origins:
    """The place in the reference image of what each pixel of a grid `space` holds at a `time`.

    A pixel follows the one point of material that lies nearest, so nothing is averaged across a
    crack or between two bodies.

    Attributes
    ----------
    labels : int32 array, shape `space`
        The body at each pixel, or `AIR` where there is nothing solid.
    places : float32 array, shape (pixels, axes)
    """

    def __init__(self, deformation: Deformation, time: float, space: tuple[int, ...]) -> None:
        self._deformation, self._space, mesh = deformation, space, deformation.mesh
        self._start = deformation.at(np.array([time]))[0]
        self._pixels_per_unit = np.divide(space, mesh.size).astype(np.float32)
        anchors, distances = self._nearest_points()
        own = tuple(anchors.T)
        solid = (mesh.material[own] == SOLID) & (distances <= np.max(mesh.pixel) * 1.001)
        self.labels: Labels = np.where(solid, mesh.labels[own], AIR).reshape(space)
        self.places = np.empty(anchors.shape, np.float32)
        gradient, parts = stretch(mesh, self._start), []
        for first in range(0, len(anchors), _BLOCK):
            block = slice(first, first + _BLOCK)
            pixels = np.unravel_index(np.arange(len(anchors))[block], space)
            targets = (np.transpose(pixels) + 0.5) / self._pixels_per_unit
            self.places[block] = self._solve(targets, anchors[block], gradient)
            parts.append(mesh.interpolation(self.places[block], anchors[block]))
        self._interpolation = sparse.csr_array(sparse.vstack(parts))

    def displacement(self, time: float) -> Floats:
        """Return how far each pixel's material goes until a `time`: (axes, *space), in pixels."""
        step = self._deformation.at(np.array([time]))[0] - self._start
        return self.at_pixels(step * self._pixels_per_unit[:, None])

    def at_pixels(self, values: Floats) -> Floats:
        """Return `values`, shape (..., nodes), at each pixel's material; 0 in the rig."""
        return on_nodes(self._interpolation, values).reshape(*values.shape[:-1], *self._space)

    def _nearest_points(self) -> tuple[np.ndarray, Doubles]:
        """Return the pixel of the mesh that has come nearest to each pixel, and about how near."""
        mesh = self._deformation.mesh
        points = np.argwhere((mesh.material > 0) & (mesh.labels != AIR))
        moved = mesh.places(points)
        moved += on_nodes(mesh.interpolation(moved, points), self._start).T
        moved = moved * self._pixels_per_unit - 0.5
        pixels = np.clip(np.rint(moved), 0, np.subtract(self._space, 1)).astype(np.intp)
        # One body's halo must not take a pixel from the inside of another.
        faint = mesh.material[tuple(points.T)] != SOLID
        order = np.argsort(-np.linalg.norm(moved - pixels, axis=1) - faint)
        owners = np.full(self._space, -1)
        owners[tuple(pixels[order].T)] = order
        sides = 1 / self._pixels_per_unit
        distances, nearest = distance_transform_edt(owners < 0, sides, return_indices=True)
        return points[owners[tuple(nearest)].ravel()], distances.ravel()

    def _solve(self, targets: Doubles, anchors: np.ndarray, gradient: Floats) -> Doubles:
        """Return the places near the `anchors` that have moved to the `targets`."""
        mesh = self._deformation.mesh
        places = centres = mesh.places(anchors)
        reach, identity = _FURTHEST_STEP * mesh.pixel, np.eye(len(self._space), dtype="f")[..., None]
        for _ in range(_NEWTON_STEPS):
            matrix = mesh.interpolation(places, anchors)
            miss = (targets - places).T - on_nodes(matrix, self._start)
            local = on_nodes(matrix, gradient - identity) + identity
            minors = cofactors(local)
            volume = np.maximum(np.sum(local[0] * minors[0], axis=0), _LEAST_VOLUME)
            step = np.einsum("ijn,in->nj", minors, miss / volume)
            places = np.clip(places + step, centres - reach, centres + reach)
        return places
