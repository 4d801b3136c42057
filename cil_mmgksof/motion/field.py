"""Displacements that are interpolated from a lattice, one line of pixels at a time.

A spline, or a flow at half the resolution, is then never held at every pixel of every image.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.motion.resample import interpolation_matrix
from cil_mmgksof.threads import kernel, spread


class Field(NamedTuple):
    """A vector at each pixel of a stack of images, in pixels.

    Attributes
    ----------
    lines : float32 array, shape (images, len(space), lattice lines, columns)
        The lattice, already interpolated along the last axis.
    starts, taps, shares : arrays
        The CSR matrix that makes the images' lines from those.
    """

    lines: Floats
    starts: np.ndarray
    taps: np.ndarray
    shares: Floats


class Interpolation:
    """The linear map from a lattice to a `Field`, given one (side, knots) matrix an axis."""

    def __init__(self, matrices: Sequence[np.ndarray]) -> None:
        self.space = tuple(len(matrix) for matrix in matrices)
        self._knots = tuple(matrix.shape[1] for matrix in matrices)
        self._along = np.asarray(matrices[-1], np.float32)
        self._across = _line_taps([sparse.csr_array(matrix) for matrix in matrices[:-1]])

    def field(self, lattice: Floats) -> Field:
        """Return the field of a `lattice`, shape (images, len(space), *knots)."""
        lines = lattice.reshape(-1, self._knots[-1]) @ self._along.T
        return Field(lines.reshape(*lattice.shape[:2], -1, self.space[-1]), *self._across)

    def project(self, lattice: Floats, slopes: Floats, out: Floats) -> None:
        """Add the scalar product of the lattice's field and `slopes` to `out`, (images, *space)."""
        arrays = self._by_line(slopes, 2), self._by_line(out, 1)
        spread(_project, len(out), self.field(lattice), *arrays, work=4 * slopes.size)

    def pull(self, values: Floats, slopes: Floats) -> Floats:
        """Return the adjoint of `project` applied to `values`, as a lattice."""
        shape = (*slopes.shape[:2], prod(self._knots[:-1]), self.space[-1])
        field = Field(np.zeros(shape, np.float32), *self._across)
        arrays = self._by_line(slopes, 2), self._by_line(values, 1)
        spread(_pull, len(values), field, *arrays, work=4 * slopes.size)
        return (field.lines.reshape(-1, shape[-1]) @ self._along).reshape(*shape[:2], *self._knots)

    def _by_line(self, array: Floats, leading: int) -> Floats:
        return array.reshape(*array.shape[:leading], -1, self.space[-1])


def plain_field(flow: Floats) -> Field:
    """Return a flow, shape (images, len(space), *space), as a field that shares its memory."""
    lines = flow.reshape(*flow.shape[:2], prod(flow.shape[2:-1]), flow.shape[-1])
    return Field(lines, *_line_taps([sparse.csr_array(sparse.identity(lines.shape[2]))]))


def enlarged_field(flow: Floats, space: tuple[int, ...]) -> Field:
    """Return a flow on any grid as a field on the grid `space`, in that grid's pixels."""
    if flow.shape[2:] == space:
        return plain_field(flow)
    pairs = list(zip(flow.shape[2:], space, strict=True))
    stretch = np.divide(space, flow.shape[2:], dtype=np.float32).reshape(-1, *[1] * len(space))
    return Interpolation([interpolation_matrix(*pair) for pair in pairs]).field(flow * stretch)


def _line_taps(matrices: Sequence[sparse.csr_array]) -> tuple[np.ndarray, np.ndarray, Floats]:
    one = sparse.csr_array(np.ones((1, 1)))
    taps = reduce(lambda left, right: sparse.kron(left, right, "csr"), matrices, one)
    taps.eliminate_zeros()
    return taps.indptr.astype(np.intp), taps.indices.astype(np.intp), taps.data.astype(np.float32)


@kernel
def write_line(field: Field, image: int, axis: int, line: int, out: Floats) -> None:
    """Write one component of the field along one line."""
    lines = field.lines
    for j in range(out.size):
        out[j] = 0
    for entry in range(field.starts[line], field.starts[line + 1]):
        share, tap = field.shares[entry], np.uint64(field.taps[entry])
        for j in range(out.size):
            out[j] += share * lines[image, axis, tap, j]


@kernel
def _project(start: int, stop: int, field: Field, slopes: Floats, out: Floats) -> None:
    shift = np.empty(out.shape[2], np.float32)
    for image in range(start, stop):
        for axis in range(slopes.shape[1]):
            for line in range(out.shape[1]):
                write_line(field, image, axis, line, shift)
                for j in range(shift.size):
                    out[image, line, j] += shift[j] * slopes[image, axis, line, j]


@kernel
def _pull(start: int, stop: int, field: Field, slopes: Floats, values: Floats) -> None:
    force, lines = np.empty(values.shape[2], np.float32), field.lines
    for image in range(start, stop):
        for axis in range(slopes.shape[1]):
            for line in range(values.shape[1]):
                for j in range(force.size):
                    force[j] = values[image, line, j] * slopes[image, axis, line, j]
                for entry in range(field.starts[line], field.starts[line + 1]):
                    share, tap = field.shares[entry], np.uint64(field.taps[entry])
                    for j in range(force.size):
                        lines[image, axis, tap, j] += share * force[j]
