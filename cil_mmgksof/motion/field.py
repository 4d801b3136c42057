"""Displacements that are interpolated from a lattice, one line of pixels at a time.

A flow at half the resolution is then never held at every pixel of every image.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.motion.resample import interpolation_matrix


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
    *across, along = (interpolation_matrix(*pair) for pair in pairs)
    lines = (flow * stretch).reshape(-1, flow.shape[-1]) @ along.T
    taps = _line_taps([sparse.csr_array(matrix) for matrix in across])
    return Field(lines.reshape(*flow.shape[:2], -1, space[-1]), *taps)


def _line_taps(matrices: Sequence[sparse.csr_array]) -> tuple[np.ndarray, np.ndarray, Floats]:
    one = sparse.csr_array(np.ones((1, 1)))
    taps = reduce(lambda left, right: sparse.kron(left, right, "csr"), matrices, one)
    taps.eliminate_zeros()
    return taps.indptr.astype(np.intp), taps.indices.astype(np.intp), taps.data.astype(np.float32)
