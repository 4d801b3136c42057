"""Warping a stack of images along a flow, with the exact adjoint."""

from collections.abc import Callable
from math import prod

import numpy as np

from cil_mmgksof.checks import as_floats, check_choice
from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.threads import kernel, spread

INTERPOLATIONS = ("linear", "nearest")


class Warp(Stencil):
    """The paper's M(s), for each image of a stack: ``(M u)(x) = u(x + s(x))``.

    Parameters
    ----------
    flow : array, shape (images, len(space), *space)
        Displacements in pixels, components in array-axis order.
    interpolation : {"linear", "nearest"}
        Bilinear or trilinear interpolation, or the flow rounded to whole pixels.

    Notes
    -----
    A position outside the image is moved to its edge. The adjoint scatters with the weights that
    the warp gathers with; each image belongs to one thread, so no two threads write to one pixel.
    """

    def __init__(self, flow: Floats, *, interpolation: str = "linear") -> None:
        check_choice("interpolation", interpolation, INTERPOLATIONS)
        flow = as_floats("flow", flow)
        if flow.ndim < 3 or flow.shape[1] != flow.ndim - 2:
            raise ValueError(f"flow must have shape (pairs, len(space), *space), not {flow.shape}")
        if interpolation == "nearest":
            flow = np.rint(flow)
        images, axes, *space = flow.shape
        self.shape = (images * prod(space),) * 2
        # A tuple's length is known when a kernel compiles, which unrolls the loop over corners.
        self._strides = tuple(
            np.uint32(prod(space[axis + 1 :]) if space[axis] > 1 else 0) for axis in range(axes)
        )
        self._corners = np.zeros((images, prod(space)), np.uint32)
        self._fractions = np.empty((images, axes, prod(space)), np.float32)
        pixels = np.indices(space, np.float32).reshape(axes, -1)
        grid = np.array(space), np.array(self._strides), pixels
        taps = flow.reshape(images, axes, -1), self._corners, self._fractions
        spread(_locate, images, *grid, *taps, work=8 * flow.size)

    def forward(self, x: Floats, out: Floats) -> None:
        """Overwrite `out` with the warped images."""
        out[:] = 0
        self._on_all(self.gather, 1.0, x, out)

    def accumulate(
        self, y: Floats, weights: Floats, factor: float, gradient: Floats, diagonal: Floats
    ) -> None:
        """Add ``factor MᵀWy`` to `gradient` and ``|factor| diag(MᵀWM)`` to `diagonal`."""
        self._on_all(self.scatter, factor, y, weights, gradient, diagonal)

    def gather(self, start: int, stop: int, factor: float, x: Floats, out: Floats) -> None:
        """Add `factor` times some of the warped images to `out`; both are (images, pixels)."""
        taps = self._strides, self._corners, self._fractions
        _gather(start, stop, *taps, np.float32(factor), x, out)

    def scatter(self, start: int, stop: int, factor: float, *stacks: Floats) -> None:
        """Do `accumulate` for some of the images; its arrays are (images, pixels)."""
        taps = self._strides, self._corners, self._fractions
        _scatter(start, stop, *taps, np.float32(factor), *stacks)

    def _on_all(self, task: Callable[..., None], factor: float, *vectors: Floats) -> None:
        stacks = (vector.reshape(self._corners.shape) for vector in vectors)
        spread(task, len(self._corners), factor, *stacks, work=8 * self.shape[0])


@kernel
def _locate(
    start: int,
    stop: int,
    space: np.ndarray,
    strides: np.ndarray,
    pixels: Floats,
    flow: Floats,
    corners: np.ndarray,
    fractions: Floats,
) -> None:
    """Find the cell in which each pixel lands: its first corner, and the place within it."""
    for image in range(start, stop):
        for axis in range(len(space)):
            last = space[axis] - 1.0
            for j in range(corners.shape[1]):
                place = min(max(np.float64(pixels[axis, j]) + flow[image, axis, j], 0.0), last)
                cell = int(min(place, max(last - 1, 0.0)))
                corners[image, j] += cell * strides[axis]
                fractions[image, axis, j] = place - cell


@kernel
def _tap(
    strides: tuple[np.uint32, ...], fractions: Floats, pixel: int, corner: int
) -> tuple[np.uint32, np.float32]:
    """Return the offset and the weight of a cell's corner, whose bits say which it is."""
    offset, share = np.uint32(0), np.float32(1)
    for axis in range(len(strides)):
        if corner >> axis & 1:
            offset = np.uint32(offset + strides[axis])
            share *= fractions[axis, pixel]
        else:
            share *= np.float32(1) - fractions[axis, pixel]
    return offset, share


@kernel
def _gather(
    start: int,
    stop: int,
    strides: tuple[np.uint32, ...],
    corners: np.ndarray,
    fractions: Floats,
    factor: np.float32,
    images: Floats,
    out: Floats,
) -> None:
    for image in range(start, stop):
        source, target, within = images[image], out[image], fractions[image]
        for j in range(target.size):
            total = np.float32(0)
            for corner in range(1 << len(strides)):
                offset, share = _tap(strides, within, j, corner)
                total += share * source[corners[image, j] + offset]
            target[j] += factor * total


@kernel
def _scatter(
    start: int,
    stop: int,
    strides: tuple[np.uint32, ...],
    corners: np.ndarray,
    fractions: Floats,
    factor: np.float32,
    values: Floats,
    weights: Floats,
    gradient: Floats,
    diagonal: Floats,
) -> None:
    # Side by side, the two sums share cache lines and vector stores.
    sums = np.empty((corners.shape[1], 2), np.float32)
    for image in range(start, stop):
        sums[:] = 0
        within = fractions[image]
        for j in range(len(sums)):
            weight = factor * weights[image, j]
            pull, first = weight * values[image, j], corners[image, j]
            for corner in range(1 << len(strides)):
                offset, share = _tap(strides, within, j, corner)
                sums[first + offset, 0] += share * pull
                sums[first + offset, 1] += share * share * abs(weight)
        for j in range(len(sums)):
            gradient[image, j] += sums[j, 0]
            diagonal[image, j] += sums[j, 1]


class NoWarp:
    """Stands where a `Warp` by zero flow would, and skips the interpolation."""

    def gather(self, start: int, stop: int, factor: float, x: Floats, out: Floats) -> None:
        """Add `factor` times some of the images to `out`."""
        _add(start, stop, np.float32(factor), x, out)

    def scatter(self, start: int, stop: int, factor: float, *stacks: Floats) -> None:
        """Do as `Warp.scatter` does."""
        _add_weighted(start, stop, np.float32(factor), *stacks)


@kernel
def _add(start: int, stop: int, factor: np.float32, images: Floats, out: Floats) -> None:
    for image in range(start, stop):
        for j in range(out.shape[1]):
            out[image, j] += factor * images[image, j]


@kernel
def _add_weighted(
    start: int,
    stop: int,
    factor: np.float32,
    values: Floats,
    weights: Floats,
    gradient: Floats,
    diagonal: Floats,
) -> None:
    for image in range(start, stop):
        for j in range(values.shape[1]):
            gradient[image, j] += factor * weights[image, j] * values[image, j]
            diagonal[image, j] += abs(factor) * weights[image, j]


def warp(images: Floats, flow: Floats) -> Floats:
    """Return `images`, shape (count, *space), each sampled at ``x + flow(x)``."""
    return Warp(flow).matvec(images).reshape(images.shape)


def sample(field: Floats, offsets: Floats) -> Floats:
    """Return a vector `field` sampled at ``x + offsets(x)``; both are shaped like a flow."""
    operator = Warp(offsets)
    components = [operator.matvec(field[:, axis]) for axis in range(field.shape[1])]
    return np.stack([each.reshape(field[:, 0].shape) for each in components], axis=1)


def carry(flow: Floats, share: float) -> Floats:
    """Return `flow` as seen from the places that its pixels reach after `share` of their way.

    ``-carry(flow, 1)`` is the reverse flow: ``s′(x + s(x)) = −s(x)``, by fixed-point iteration.
    """
    carried = flow
    for _ in range(3):
        carried = sample(flow, -share * carried)
    return carried
