"""A smooth deformation: a B-spline in space and time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from math import ceil, log2

import numpy as np
from scipy.interpolate import BSpline

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.motion.field import Field, Interpolation

# Displacements are measured in this share of the longest side, so that one spline serves any grid.
UNIT = 1 / 128
_TRAVEL_PER_INSTANT = 0.3  # pixels


@dataclass(frozen=True, eq=False)
class Deformation:
    """Where the material at ``x`` at time ``t`` lies in a reference image: at ``x + d(t, x)``.

    Attributes
    ----------
    points : float32 array, shape (control points in time, len(space), *control points in space)
        The coefficients of ``d``, in `UNIT`. In space the spline is cubic, and evenly spaced.
    extent : tuple of int
        The proportions of the images: their shape on any one grid.
    breaks : float64 array
        The times at which its pieces meet, and its ends. The degree in time follows from their
        number and that of the control points.

    References
    ----------
    Rueckert et al., "Nonrigid registration using free-form deformations", 1999.
    """

    points: Floats
    extent: tuple[int, ...]
    breaks: Doubles

    @classmethod
    def at_rest(
        cls, extent: tuple[int, ...], frame_times: Doubles, view_times: Doubles | None, cells: int
    ) -> "Deformation":
        """Return no displacement, with `cells` along the longest side.

        A control point is centred on each frame, however they are spaced, so that any history can
        be followed. If the views have times of their own, the spline is quadratic and spans them.
        """
        breaks, steps = frame_times, len(frame_times)
        if view_times is not None:
            padded = np.pad(frame_times, 1, "reflect", reflect_type="odd")
            breaks, steps = (padded[1:] + padded[:-1]) / 2, steps + 2
            breaks[[0, -1]] = min(breaks[0], view_times.min()), max(breaks[-1], view_times.max())
        shape = (steps, len(extent), *_counts(extent, cells))
        return cls(np.zeros(shape, np.float32), extent, breaks)

    @classmethod
    def restored(cls, state: Mapping[str, np.ndarray]) -> "Deformation | None":
        """Undo `state`; return None if it holds no deformation."""
        if "points" not in state:
            return None
        return cls(state["points"], tuple(state["extent"].tolist()), state["breaks"])

    def state(self) -> dict[str, np.ndarray]:
        """Return its fields as arrays."""
        return {name: np.asarray(value) for name, value in vars(self).items()}

    def in_time(self, times: Doubles) -> Floats:
        """Return the matrix from the control points in time to these `times`."""
        return _basis(times, self.breaks, len(self.points) - len(self.breaks) + 1)

    def in_space(self, space: tuple[int, ...]) -> list[Floats]:
        """Return, for each axis, the matrix from its control points to the pixels of a grid."""
        pairs = zip(space, self.points.shape[2:], strict=True)
        return [
            _basis((np.arange(n) + 0.5) / n, np.linspace(0, 1, count - 2), 3) for n, count in pairs
        ]

    def pixels_per_unit(self, space: tuple[int, ...]) -> Floats:
        """Return the length of `UNIT` along each axis of a grid, to multiply a flow by."""
        lengths = UNIT * max(self.extent) * np.divide(space, self.extent)
        return lengths.astype(np.float32).reshape(-1, *[1] * len(space))

    def lattice(self, times: Doubles, space: tuple[int, ...]) -> Floats:
        """Return the coefficients in space at these `times`, in the pixels of a grid."""
        return np.tensordot(self.in_time(times), self.points, 1) * self.pixels_per_unit(space)

    def field(self, times: Doubles, space: tuple[int, ...]) -> Field:
        """Return ``d`` at these `times`, for warping images on a grid."""
        return Interpolation(self.in_space(space)).field(self.lattice(times, space))

    def displacement(self, times: Doubles, space: tuple[int, ...]) -> Floats:
        """Return ``d`` in the pixels of a grid, shape (len(times), len(space), *space)."""
        return along_axes(self.lattice(times, space), self.in_space(space))

    def instants_needed(self, space: tuple[int, ...]) -> int:
        """Return into how many instants a frame must be cut for little to move within one."""
        speeds = np.linalg.norm(np.diff(self.points, axis=0) * self.pixels_per_unit(space), axis=1)
        return 2 ** max(ceil(log2(np.percentile(speeds, 75) / _TRAVEL_PER_INSTANT + 1e-9)), 2)

    def matching(self, displacement: Floats, times: Doubles, trust: Floats) -> "Deformation":
        """Return a spline like this one that is close to a `displacement` at these `times`.

        `trust`, shape (len(times), *space), weights the affine part, which then fills the air.
        """
        space = displacement.shape[2:]
        places = np.vstack([np.ones(trust[0].size), np.indices(space).reshape(len(space), -1)])
        filled = np.empty_like(displacement)
        for own, weight, out in zip(displacement, trust, filled, strict=True):
            root, flat = np.sqrt(weight.reshape(-1)), own.reshape(len(own), -1)
            affine = np.linalg.lstsq((places * root).T, (flat * root).T, rcond=1e-6)[0].T @ places
            out[:] = (affine + weight.reshape(-1) * (flat - affine)).reshape(own.shape)
        inverses = [_smooth_inverse(matrix) for matrix in self.in_space(space)]
        lattice = along_axes(filled, inverses) / self.pixels_per_unit(space)
        return replace(self, points=np.tensordot(_smooth_inverse(self.in_time(times)), lattice, 1))

    def with_cells(self, cells: int) -> "Deformation":
        """Return the same deformation on other control points in space."""
        other = replace(self, points=np.empty((0, 0, *_counts(self.extent, cells)), np.float32))
        samples = tuple(4 * count for count in other.points.shape[2:])
        pairs = zip(other.in_space(samples), self.in_space(samples), strict=True)
        return replace(
            self, points=along_axes(self.points, [np.linalg.pinv(a) @ b for a, b in pairs])
        )


def along_axes(array: Floats, matrices: list[Floats]) -> Floats:
    """Return `array` with each of its last axes multiplied by one of the `matrices`."""
    first = array.ndim - len(matrices)
    # Each product moves its axis to the end, so all are back in order after the last.
    return reduce(lambda done, matrix: np.tensordot(done, matrix, (first, 1)), matrices, array)


def _counts(extent: tuple[int, ...], cells: int) -> list[int]:
    return [max(round(cells * side / max(extent)), 1) + 3 for side in extent]


def _basis(places: Doubles, breaks: Doubles, degree: int) -> Floats:
    """Return the values at some `places` of the B-splines of this `degree` on these `breaks`."""
    outwards = np.arange(1, degree + 1)
    before = breaks[0] - (breaks[1] - breaks[0]) * outwards[::-1]
    knots = np.concatenate([before, breaks, breaks[-1] + (breaks[-1] - breaks[-2]) * outwards])
    inside = np.clip(places, breaks[0], breaks[-1])
    return BSpline.design_matrix(inside, knots, degree).toarray().astype(np.float32)


def _smooth_inverse(basis: Floats) -> Floats:
    """Return the least-squares inverse that goes on straight where there are too few samples."""
    second_differences = np.diff(np.eye(basis.shape[1]), 2, axis=0)
    stacked = np.vstack([basis, 0.03 * second_differences])
    return np.linalg.pinv(stacked)[:, : len(basis)].astype(np.float32)
