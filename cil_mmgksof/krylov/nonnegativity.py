"""Non-negativity as a stiff quadratic penalty on the negative unknowns, ``μ‖min(u, 0)‖²``."""

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.krylov.projected import Quadratic
from cil_mmgksof.krylov.vectors import combine, gram, norm

_MOST_HALVINGS = 20


class NonNegativity:
    """The penalty within a subspace whose basis lies in the first `unknowns` columns of `rows`.

    Its only quadratic majorant would hold every pixel as stiffly as the negative ones. So it is
    kept as it is, piecewise quadratic, and a Newton step is shortened until the sum falls.
    """

    def __init__(self, unknowns: int) -> None:
        self._scratch = np.empty(unknowns, np.float32)

    def value(self, iterate: Floats) -> float:
        """Return ``‖min(u, 0)‖²``."""
        return norm(np.minimum(iterate, 0, out=self._scratch)) ** 2

    def piece(self, rows: Floats, position: Doubles, iterate: Floats) -> Quadratic:
        """Return the quadratic that equals ``‖min(u, 0)‖²`` around the iterate at `position`."""
        negative = np.less(iterate, 0, out=self._scratch)
        return Quadratic.of_norm(gram(rows, negative, slice(0, iterate.size)), position)

    def descend(
        self, model: Quadratic, piece: Quadratic, stiffness: float, rows: Floats, position: Doubles
    ) -> Doubles:
        """Return a step that lowers `model` plus the penalty, whose present `piece` is given."""
        local = model.plus(piece, stiffness)
        step = local.minimiser()
        for _ in range(_MOST_HALVINGS):
            combine((position + step)[None], rows, self._scratch[None])
            if model(step) + stiffness * self.value(self._scratch) <= local.value:
                return step
            step = step / 2
        return np.zeros_like(step)
