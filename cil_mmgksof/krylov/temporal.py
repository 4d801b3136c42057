"""Total variation in time. It keeps its weights, which the preconditioner needs, and no more."""

from dataclasses import dataclass
from math import prod

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.krylov.term import Exponent, Term, add_products, add_squares, weigh
from cil_mmgksof.krylov.vectors import BLOCK, block_count
from cil_mmgksof.threads import kernel, spread


@dataclass(kw_only=True, eq=False)
class TemporalVariation(Term):
    """A `Term` on the differences between consecutive frames.

    Attributes
    ----------
    shape : (frames, members, *space)
        How the unknowns are laid out. A pixel's members share a group, so `local` is
        (frames - 1, *space).
    """

    shape: tuple[int, ...]

    @property
    def group_count(self) -> int:
        """The number of groups."""
        return (self.shape[0] - 1) * prod(self.shape[2:])

    def reweight(self, values: Floats) -> float:
        """Form the majorant, and return the term's value."""
        if not self.weights.size:
            self.weights = np.empty(values.size - prod(self.shape[1:]), np.float32)
        sums = np.zeros(block_count(prod(self.shape[2:])))
        arrays = self._stack(values), self._flat_local(), self._stack(self.weights), sums
        spread(_majorise, len(sums), self._exponent(), *arrays, work=3 * values.size)
        return self._total(sums)

    def accumulate(self, values: Floats, factor: float, gradient: Floats, diagonal: Floats) -> None:
        """Add ``factor ΘᵀP²Θu`` to `gradient` and ``factor diag(ΘᵀP²Θ)`` to `diagonal`."""
        size = prod(self.shape[1:])
        arrays = (each.reshape(-1, size) for each in (values, self.weights, gradient, diagonal))
        spread(_accumulate, block_count(size), np.float32(factor), *arrays, work=3 * values.size)

    def gram(self, rows: Floats, part: slice) -> Doubles:
        """Return ``VᵀΘᵀP²ΘV``."""
        sums = np.zeros((block_count(self.weights.size), len(rows) - 1, len(rows) - 1))
        arguments = rows[1:], prod(self.shape[1:]), self.weights, sums
        spread(_gram, len(sums), *arguments, work=len(rows) * self.weights.size)
        return sums.sum(axis=0)

    def _stack(self, vector: Floats) -> Floats:
        return vector.reshape(-1, self.shape[1], prod(self.shape[2:]))


@kernel
def _subtract(later: Floats, earlier: Floats, out: Floats) -> None:
    for j in range(out.size):
        out[j] = later[j] - earlier[j]


@kernel
def _majorise(
    start: int,
    stop: int,
    exponent: Exponent,
    frames: Floats,
    local: Floats,
    weights: Floats,
    sums: Doubles,
) -> None:
    pairs, members, pixels = weights.shape
    scratch = np.empty((2, BLOCK), np.float32)
    for block in range(start, stop):
        first, end = block * BLOCK, min((block + 1) * BLOCK, pixels)
        square, change = scratch[0][: end - first], scratch[1][: end - first]
        for pair in range(pairs):
            square[:] = 0
            for member in range(members):
                _subtract(frames[pair + 1, member][first:], frames[pair, member][first:], change)
                add_squares(change, exponent[1], square)
            weight = weights[pair, 0][first:end]
            sums[block] += weigh(exponent, square, local[pair * pixels + first :], weight)
            for member in range(1, members):
                same = weights[pair, member][first:end]
                for j in range(same.size):
                    same[j] = weight[j]


@kernel
def _accumulate(
    start: int,
    stop: int,
    factor: np.float32,
    frames: Floats,
    weights: Floats,
    gradient: Floats,
    diagonal: Floats,
) -> None:
    for block in range(start, stop):
        part = slice(block * BLOCK, (block + 1) * BLOCK)
        for pair in range(len(weights)):
            weight, earlier, later = weights[pair][part], frames[pair][part], frames[pair + 1][part]
            for frame, signed in ((pair, -factor), (pair + 1, factor)):
                slope, curvature = gradient[frame][part], diagonal[frame][part]
                for j in range(weight.size):
                    slope[j] += signed * weight[j] * (later[j] - earlier[j])
                    curvature[j] += factor * weight[j]


@kernel
def _gram(
    start: int, stop: int, basis: Floats, stride: int, weights: Floats, sums: Doubles
) -> None:
    changes = np.empty((len(basis), BLOCK), np.float32)
    for block in range(start, stop):
        first = block * BLOCK
        weight = weights[first : first + BLOCK]
        for i in range(len(basis)):
            _subtract(basis[i][first + stride :], basis[i][first:], changes[i][: weight.size])
        add_products(changes, weight, sums[block])
