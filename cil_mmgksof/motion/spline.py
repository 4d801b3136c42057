"""A smooth deformation: a cubic B-spline in space and time."""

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
_TRAVEL_AN_INSTANT = 0.3  # pixels


@dataclass(frozen=True, eq=False)
class Deformation:
    """Where the material at ``x`` at time ``t`` lies in a reference image: at ``x + d(t, x)``.

    Attributes
    ----------
    knots : float32 array, shape (knots in time, len(space), *knots in space)
        The coefficients of ``d``, in `UNIT`. The knots are evenly spaced.
    extent : tuple of int
        The proportions of the images: their shape on any one grid.
    span : (float, float)
        The first and the last time.
    """

    knots: Floats
    extent: tuple[int, ...]
    span: tuple[float, float]

    @classmethod
    def at_rest(
        cls, extent: tuple[int, ...], span: tuple[float, float], cells: int
    ) -> "Deformation":
        """Return no displacement, with a knot a unit of time and `cells` along the longest side."""
        steps = max(round(span[1] - span[0]), 1)
        counts = (max(round(cells * side / max(extent)), 1) + 3 for side in extent)
        return cls(np.zeros((steps + 3, len(extent), *counts), np.float32), extent, span)

    @classmethod
    def restored(cls, state: Mapping[str, np.ndarray]) -> "Deformation | None":
        """Undo `state`; return None if it holds no deformation."""
        if "knots" not in state:
            return None
        extent, span = (tuple(state[name].tolist()) for name in ("extent", "span"))
        return cls(state["knots"], extent, span)

    def state(self) -> dict[str, np.ndarray]:
        """Return its fields as arrays."""
        return {name: np.asarray(value) for name, value in vars(self).items()}

    def in_time(self, times: Doubles) -> Floats:
        """Return the matrix from the knots in time to these `times`."""
        first, last = self.span
        return _basis((times - first) / (last - first), len(self.knots))

    def in_space(self, space: tuple[int, ...]) -> list[Floats]:
        """Return, for each axis, the matrix from its knots to the pixels of a grid."""
        pairs = zip(space, self.knots.shape[2:], strict=True)
        return [_basis((np.arange(side) + 0.5) / side, count) for side, count in pairs]

    def pixels_a_unit(self, space: tuple[int, ...]) -> Floats:
        """Return the length of `UNIT` along each axis of a grid, to multiply a flow by."""
        lengths = UNIT * max(self.extent) * np.divide(space, self.extent)
        return lengths.astype(np.float32).reshape(-1, *[1] * len(space))

    def lattice(self, times: Doubles, space: tuple[int, ...]) -> Floats:
        """Return the coefficients in space at these `times`, in the pixels of a grid."""
        return np.tensordot(self.in_time(times), self.knots, 1) * self.pixels_a_unit(space)

    def field(self, times: Doubles, space: tuple[int, ...]) -> Field:
        """Return ``d`` at these `times`, for warping images on a grid."""
        return Interpolation(self.in_space(space)).field(self.lattice(times, space))

    def displacement(self, times: Doubles, space: tuple[int, ...]) -> Floats:
        """Return ``d`` in the pixels of a grid, shape (len(times), len(space), *space)."""
        return along_axes(self.lattice(times, space), self.in_space(space))

    def instants_needed(self, space: tuple[int, ...]) -> int:
        """Return into how many instants a frame must be cut for little to move within one."""
        speeds = np.linalg.norm(np.diff(self.knots, axis=0) * self.pixels_a_unit(space), axis=1)
        return 2 ** max(ceil(log2(np.percentile(speeds, 75) / _TRAVEL_AN_INSTANT + 1e-9)), 2)

    def matching(self, displacement: Floats, times: Doubles, trust: Floats) -> "Deformation":
        """Return a spline with these knots that is close to a `displacement` at these `times`.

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
        lattice = along_axes(filled, inverses) / self.pixels_a_unit(space)
        return replace(self, knots=np.tensordot(_smooth_inverse(self.in_time(times)), lattice, 1))

    def with_cells(self, cells: int) -> "Deformation":
        """Return the same deformation on other knots in space."""
        other = Deformation.at_rest(self.extent, self.span, cells)
        samples = tuple(4 * count for count in other.knots.shape[2:])
        pairs = zip(other.in_space(samples), self.in_space(samples), strict=True)
        return replace(
            self, knots=along_axes(self.knots, [np.linalg.pinv(a) @ b for a, b in pairs])
        )


def along_axes(array: Floats, matrices: list[Floats]) -> Floats:
    """Return `array` with each of its last axes multiplied by one of the `matrices`."""
    first = array.ndim - len(matrices)
    # Each product moves its axis to the end, so all are back in order after the last.
    return reduce(lambda done, matrix: np.tensordot(done, matrix, (first, 1)), matrices, array)


def _basis(shares: Doubles, count: int) -> Floats:
    """Return the values of `count` B-splines at places from 0 to 1."""
    cells = count - 3
    knots = np.arange(-3.0, cells + 4)
    return BSpline.design_matrix(np.clip(shares, 0, 1) * cells, knots, 3).toarray().astype("f")


def _smooth_inverse(basis: Floats) -> Floats:
    """Return the least-squares inverse that goes on straight where there are too few samples."""
    bends = np.diff(np.eye(basis.shape[1]), 2, axis=0)
    stacked = np.vstack([basis, 0.03 * bends])
    return np.linalg.pinv(stacked)[:, : len(basis)].astype(np.float32)
