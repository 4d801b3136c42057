"""Forward differences on a stack of images of any dimension."""

from math import prod

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.threads import kernel, spread


class SpatialGradient(Stencil):
    """The paper's Ψ: differences along each spatial axis of each image in a stack.

    Maps ``(images, *space)`` to ``(images, len(space), *space)``, with zeros at each axis's end.
    """

    def __init__(self, images: int, space: tuple[int, ...]) -> None:
        self._images, self._axes = images, len(space)
        self._spans = np.array([prod(space[axis:]) for axis in range(len(space) + 1)])
        size = images * prod(space)
        self.shape = (len(space) * size, size)

    def forward(self, x: Floats, out: Floats) -> None:
        """Overwrite `out` with the differences of `x`."""
        arguments = self._spans, x.reshape(self._images, -1), self._by_axis(out)
        spread(_differentiate, self._images, *arguments, work=out.size)

    def accumulate(
        self, y: Floats, weights: Floats, factor: float, gradient: Floats, diagonal: Floats
    ) -> None:
        """Add ``factor ΨᵀWy`` to `gradient` and ``factor diag(ΨᵀWΨ)`` to `diagonal`."""
        terms = self._by_axis(y), self._by_axis(weights), np.float32(factor)
        sums = gradient.reshape(self._images, -1), diagonal.reshape(self._images, -1)
        spread(_accumulate, self._images, self._spans, *terms, *sums, work=2 * y.size)

    def _by_axis(self, rows: Floats) -> Floats:
        return rows.reshape(self._images, self._axes, -1)


# In a flat image, an axis repeats every `span` values, and its neighbours lie `stride` apart.


@kernel
def _differentiate(start: int, stop: int, spans: np.ndarray, images: Floats, out: Floats) -> None:
    for image in range(start, stop):
        for axis in range(len(spans) - 1):
            span, stride = spans[axis], spans[axis + 1]
            here, ahead, difference = images[image], images[image, stride:], out[image, axis]
            for j in range(ahead.size):
                difference[j] = ahead[j] - here[j]
            for end in range(span, here.size + 1, span):
                for j in range(end - stride, end):
                    difference[j] = 0


@kernel
def _accumulate(
    start: int,
    stop: int,
    spans: np.ndarray,
    values: Floats,
    weights: Floats,
    factor: np.float32,
    gradient: Floats,
    diagonal: Floats,
) -> None:
    weight = np.empty(spans[0], np.float32)
    for image in range(start, stop):
        for axis in range(len(spans) - 1):
            span, stride = spans[axis], spans[axis + 1]
            value, given = values[image, axis], weights[image, axis]
            for j in range(weight.size):
                weight[j] = factor * given[j]
            for end in range(span, weight.size + 1, span):
                for j in range(end - stride, end):
                    weight[j] = 0
            for shift, sign in ((0, np.float32(-1)), (stride, np.float32(1))):
                slope, curvature = gradient[image, shift:], diagonal[image, shift:]
                for j in range(slope.size):
                    slope[j] += sign * weight[j] * value[j]
                    curvature[j] += weight[j]
