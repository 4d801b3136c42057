"""The ℓq term of any operator, whose products the subspace keeps."""

from dataclasses import dataclass

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.krylov.term import Exponent, Term, add_squares, weigh
from cil_mmgksof.krylov.vectors import BLOCK, block_count, dots, gram
from cil_mmgksof.threads import kernel, spread


@dataclass(kw_only=True, eq=False)
class Norm(Term):
    """A `Term` for any Θ.

    Attributes
    ----------
    operator : Stencil
        Θ.
    groups : (int, int, int), optional
        A shape for ``Θu`` whose middle axis runs over the members of a group. By default every
        value stands alone.
    """

    operator: Stencil
    groups: tuple[int, int, int] | None = None

    @property
    def kept(self) -> Stencil:
        """Θ."""
        return self.operator

    @property
    def group_count(self) -> int:
        """The number of groups."""
        return self.operator.shape[0] // (self.groups[1] if self.groups else 1)

    def reweight(self, values: Floats) -> float:
        """Form the majorant at ``Θu = values``, and return the term's value there."""
        if self.local is not None and (self.q, self.weight, self.groups) == (2, 1, None):
            self.weights = self._flat_local()  # A sum of squares is its own majorant.
            return float(dots(values[None], values, slice(0, None), self.weights)[0])
        if self.weights.size != values.size or not self.weights.flags.owndata:
            self.weights = np.empty_like(values)
        shape = self.groups or (1, 1, values.size)
        sums = np.empty(shape[0] * block_count(shape[2]))
        arrays = values.reshape(shape), self._flat_local(), self.weights.reshape(shape), sums
        spread(_majorise, len(sums), self._exponent(), *arrays, work=3 * values.size)
        return self._total(sums)

    def accumulate(self, values: Floats, factor: float, gradient: Floats, diagonal: Floats) -> None:
        """Add ``factor ΘᵀP²Θu`` to `gradient` and ``factor diag(ΘᵀP²Θ)`` to `diagonal`."""
        self.operator.accumulate(values, self.weights, factor, gradient, diagonal)

    def gram(self, rows: Floats, part: slice) -> Doubles:
        """Return ``VᵀΘᵀP²ΘV``."""
        return gram(rows[1:], self.weights, part)


@kernel
def _majorise(
    start: int,
    stop: int,
    exponent: Exponent,
    values: Floats,
    local: Floats,
    weights: Floats,
    sums: Doubles,
) -> None:
    outer, members, inner = values.shape
    scratch = np.empty(BLOCK, np.float32)
    for item in range(start, stop):
        run, block = divmod(item, len(sums) // outer)
        first, end = block * BLOCK, min((block + 1) * BLOCK, inner)
        square, weight = scratch[: end - first], weights[run, 0][first:end]
        square[:] = 0
        for member in range(members):
            add_squares(values[run, member][first:end], exponent[1], square)
        sums[item] = weigh(exponent, square, local[run * inner + first :], weight)
        for member in range(1, members):
            same = weights[run, member][first:end]
            for j in range(same.size):
                same[j] = weight[j]
