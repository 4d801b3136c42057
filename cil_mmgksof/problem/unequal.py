"""The projector of frames of which a few have far more views than the rest."""

import numpy as np

from cil_mmgksof.krylov.linear import Floats, LinearMap
from cil_mmgksof.krylov.stencil import Probed
from cil_mmgksof.problem.measurements import Measurements
from cil_mmgksof.problem.views import Views


class UnequalFrames(Probed):
    """An `operator` whose `mean_square` is that of a sparse frame, with that frame's weights.

    The default λ follows it. With the mean over all frames, a dense one would smooth the others as
    if they had its views. For the preconditioner, each frame has a diagonal of its own.
    """

    def __init__(self, operator: LinearMap, measured: Measurements, views: Views) -> None:
        self._frames, self.mean_of_all = views.frames[views.of_line], measured.operator.mean_square
        lines = measured.weights.sum(axis=1, dtype=float)
        share = lines[views.sparse[views.of_line]].sum() / lines.sum() / views.sparse_share
        super().__init__(operator, mean_square=self.mean_of_all * (share or 1))

    def accumulate(
        self, y: Floats, weights: Floats, factor: float, gradient: Floats, diagonal: Floats
    ) -> None:
        """Add ``factor AᵀWy`` to `gradient`, and each frame's mean diagonal to `diagonal`."""
        gradient += self.rmatvec(y * weights * np.float32(factor))
        lines = weights.reshape(len(self._frames), -1).sum(axis=1, dtype=float)
        shares = np.bincount(self._frames, lines) / weights.size
        by_frame = diagonal.reshape(len(shares), -1)
        by_frame += (factor * self.mean_of_all * len(shares) * shares[:, None]).astype(np.float32)
