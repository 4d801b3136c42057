"""Smoothed ℓq terms of an objective, and the weights of their quadratic majorants."""

from dataclasses import dataclass

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.krylov.vectors import BLOCK, block_count
from cil_mmgksof.threads import kernel, spread


@dataclass(kw_only=True)
class Norm:
    """The term ``weight Σ local ((‖z‖² + ε²)^(q/2) − ε^q)``, over the groups ``z`` of ``Θu``.

    Attributes
    ----------
    operator : Stencil
        Θ.
    q, smoothing, weight : float
        The exponent, ε and the factor.
    groups : (int, int, int), optional
        A shape for ``Θu`` whose middle axis runs over the members of a group. By default every
        value stands alone.
    local : float32 array, optional
        One factor a group.
    """

    operator: Stencil
    q: float = 1.0
    smoothing: float = 1.0
    weight: float = 1.0
    groups: tuple[int, int, int] | None = None
    local: Floats | None = None

    @property
    def peak_weight(self) -> float:
        """The majorant's weight where ``Θu`` vanishes, its largest, apart from `local`."""
        return self.weight * self.q / 2 * self.smoothing ** (self.q - 2)

    def majorise(self, values: Floats, weights: Floats) -> float:
        """Return the term at ``Θu = values``, and write its majorant's `weights`, the paper's P².

        ``Σ weights z²``, plus a constant, touches the term at `values` and lies above it elsewhere.
        """
        shape = self.groups or (1, 1, values.size)
        local = np.empty(0, np.float32) if self.local is None else self.local.reshape(-1)
        sums = np.empty(shape[0] * block_count(shape[2]))
        scalars = np.float32(self.q), np.float32(1 / self.smoothing), np.float32(self.peak_weight)
        arrays = values.reshape(shape), local, weights.reshape(shape), sums
        spread(_majorise, len(sums), *scalars, *arrays, work=3 * values.size)
        return self.weight * self.smoothing**self.q * float(sums.sum())


@kernel
def _majorise(
    start: int,
    stop: int,
    q: np.float32,
    per_smoothing: np.float32,
    peak: np.float32,
    values: Floats,
    local: Floats,
    weights: Floats,
    sums: Doubles,
) -> None:
    # Values are measured in ε, so that their squares fit float32 at any scale of the data.
    one = np.float32(1)
    outer, members, inner = values.shape
    square, power, factor = np.ones((3, BLOCK), np.float32)
    for item in range(start, stop):
        run, block = divmod(item, len(sums) // outer)
        first = block * BLOCK
        length = min(BLOCK, inner - first)
        square[:] = 0
        for member in range(members):
            value = values[run, member, first:]
            for j in range(length):
                square[j] += (value[j] * per_smoothing) ** 2
        if q == 2:
            power[:] = 1
        elif q == 1:
            for j in range(length):
                power[j] = one / np.sqrt(square[j] + one)
        else:
            for j in range(length):
                power[j] = (square[j] + one) ** (q / np.float32(2) - one)
        if local.size:
            factor = local[run * inner + first :]
        total = np.float32(0)
        for j in range(length):
            total += factor[j] * (power[j] * square[j] + (power[j] - one))
        sums[item] = total
        for member in range(members):
            weight = weights[run, member, first:]
            for j in range(length):
                weight[j] = peak * factor[j] * power[j]
