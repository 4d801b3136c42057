"""The block-bidiagonal motion term: each frame compared with the next, along the flow."""

from math import prod

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.motion.warp import NoWarp, Warp


class MotionTerm(Stencil):
    """``earlier(u[t]) − later(u[t + 1])`` for each pair of frames, where both are warps.

    Maps ``(frames, *space)`` to ``(frames - 1, *space)``. With a `later` warp by the flow it is the
    paper's M̄; with an `earlier` warp by the reverse flow, −M̄′; with neither, a time difference.

    Attributes
    ----------
    earlier, later : Warp or NoWarp
        They may be replaced when the flow changes.
    """

    def __init__(
        self, shape: tuple[int, ...], *, earlier: Warp | None = None, later: Warp | None = None
    ) -> None:
        self._pixels = prod(shape[1:])
        self.shape = (prod(shape) - self._pixels, prod(shape))
        self.earlier: Warp | NoWarp = earlier or NoWarp()
        self.later: Warp | NoWarp = later or NoWarp()

    def forward(self, x: Floats, out: Floats) -> None:
        """Overwrite `out` with the differences along the flow."""
        out[:] = 0
        self.earlier.add(x[: self.shape[0]], 1.0, out)
        self.later.add(x[self._pixels :], -1.0, out)

    def accumulate(
        self, y: Floats, weights: Floats, factor: float, gradient: Floats, diagonal: Floats
    ) -> None:
        """Add ``factor M̄ᵀWy`` to `gradient` and ``factor diag(M̄ᵀWM̄)`` to `diagonal`."""
        first, last = slice(self.shape[0]), slice(self._pixels, None)
        self.earlier.accumulate(y, weights, factor, gradient[first], diagonal[first])
        self.later.accumulate(y, weights, -factor, gradient[last], diagonal[last])
