"""The optical flow constraint, linear in the flow."""

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.threads import kernel, spread


class BrightnessConstancy(Stencil):
    """The paper's Υ: the scalar product of each pixel's flow with the image's gradient there.

    Attributes
    ----------
    slopes : float32 array, shape (pairs, len(space), pixels)
        The images' spatial gradients.
    """

    def __init__(self, slopes: Floats) -> None:
        pairs, axes = slopes.shape[:2]
        self.slopes = np.ascontiguousarray(slopes, np.float32).reshape(pairs, axes, -1)
        self.shape = (slopes.size // axes, slopes.size)

    def forward(self, x: Floats, out: Floats) -> None:
        """Overwrite `out` with the change of brightness that the flow `x` brings about."""
        pairs = len(self.slopes)
        arguments = self.slopes, x.reshape(self.slopes.shape), out.reshape(pairs, -1)
        spread(_contract, pairs, *arguments, work=x.size)

    def accumulate(
        self, y: Floats, weights: Floats, factor: float, gradient: Floats, diagonal: Floats
    ) -> None:
        """Add ``factor ΥᵀWy`` to `gradient` and ``factor diag(ΥᵀWΥ)`` to `diagonal`."""
        pairs, shape = len(self.slopes), self.slopes.shape
        terms = y.reshape(pairs, -1), weights.reshape(pairs, -1), np.float32(factor)
        sums = gradient.reshape(shape), diagonal.reshape(shape)
        spread(_accumulate, pairs, self.slopes, *terms, *sums, work=2 * gradient.size)


@kernel
def _contract(start: int, stop: int, slopes: Floats, flow: Floats, out: Floats) -> None:
    for pair in range(start, stop):
        out[pair] = 0
        for axis in range(slopes.shape[1]):
            for j in range(slopes.shape[2]):
                out[pair, j] += slopes[pair, axis, j] * flow[pair, axis, j]


@kernel
def _accumulate(
    start: int,
    stop: int,
    slopes: Floats,
    values: Floats,
    weights: Floats,
    factor: np.float32,
    gradient: Floats,
    diagonal: Floats,
) -> None:
    for pair in range(start, stop):
        for axis in range(slopes.shape[1]):
            for j in range(slopes.shape[2]):
                weighted = factor * weights[pair, j] * slopes[pair, axis, j]
                gradient[pair, axis, j] += weighted * values[pair, j]
                diagonal[pair, axis, j] += weighted * slopes[pair, axis, j]
