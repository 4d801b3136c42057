"""Non-negativity as a stiff quadratic penalty on the negative unknowns, ``μ‖min(u, 0)‖²``."""

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.krylov.projected import Quadratic
from cil_mmgksof.krylov.vectors import combine, gram

import os
NEWTON = int(os.environ.get("NEWTON", 2))
_MOST_HALVINGS = 20


class NonNegativity:
    """The penalty within a subspace whose basis lies in the first `unknowns` columns of `rows`.

    Its only quadratic majorant would hold every pixel as stiffly as the negative ones. So it is
    kept as it is, piecewise quadratic, and Newton's method finds the pieces that apply.
    """

    def __init__(self, unknowns: int) -> None:
        self._trial, self._negative = np.empty((2, unknowns), np.float32)

    def piece(self, rows: Floats, position: Doubles, step: Doubles) -> Quadratic:
        """Return the quadratic that equals ``‖min(u, 0)‖²`` around ``position + step``."""
        combine((position + step)[None], rows, self._trial[None])
        np.less(self._trial, 0, out=self._negative)
        return Quadratic.of_norm(gram(rows, self._negative, slice(0, self._trial.size)), position)

    def descend(
        self, model: Quadratic, here: Quadratic, stiffness: float, rows: Floats, position: Doubles
    ) -> Doubles:
        """Return a step that lowers `model` plus the penalty, whose piece at rest is `here`."""
        step, piece = np.zeros_like(position), here
        for _ in range(NEWTON):
            local = model.plus(piece, stiffness)
            lowest, change = local(step), local.minimiser() - step
            for _ in range(_MOST_HALVINGS):
                piece = self.piece(rows, position, step + change)
                if model.plus(piece, stiffness)(step + change) <= lowest:
                    break
                change = change / 2
            else:
                break
            step = step + change
        return step
