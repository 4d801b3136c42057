"""The search space: an orthonormal basis V, kept together with HV and ΘV."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats, LinearMap
from cil_mmgksof.krylov.vectors import combine, dots, norm
from cil_mmgksof.memory import require_memory

# A direction with less than this share outside the subspace holds only float32 rounding.
_BREAKDOWN = 1e-6


class Subspace:
    """An orthonormal basis, each vector stored end to end with its products.

    A row is ``[v, A₁v, A₂v, ...]`` for the given operators. Any combination of rows is such a row
    again, so neither forming an iterate nor restarting applies an operator.

    Attributes
    ----------
    size, capacity : int
        The number of vectors held, and the room for them.
    unknowns : slice
        Where ``v`` lies in a row.
    parts : list of slice
        Where each operator's product lies in a row.
    """

    def __init__(self, operators: Sequence[LinearMap], capacity: int) -> None:
        self._operators = operators
        ends = accumulate([0, operators[0].shape[1], *(each.shape[0] for each in operators)])
        self.unknowns, *self.parts = (slice(first, end) for first, end in pairwise(ends))
        self.size, self.capacity = 0, capacity
        self._rows = np.empty((capacity, self.parts[-1].stop), np.float32)

    @property
    def rows(self) -> Floats:
        """The vectors in use, shape (size, row length)."""
        return self._rows[: self.size]

    def expand(self, direction: Floats) -> bool:
        """Add the part of `direction` that is new; return False at breakdown, when none is."""
        if self.size == self.capacity:
            self._grow()
        new = self._rows[self.size, self.unknowns]
        new[:] = direction
        original = norm(new)
        for _ in range(2):  # the second pass removes what rounding left of the first
            *overlaps, square = dots(self._rows[: self.size + 1], new, self.unknowns)
            if not square > (_BREAKDOWN * original) ** 2:
                return False
            factors = np.append(np.negative(overlaps), 1.0) / np.sqrt(square)
            combine(factors[None], self._rows[: self.size + 1], new[None])
            original /= np.sqrt(square)
        for operator, part in zip(self._operators, self.parts, strict=True):
            operator.forward(new, self._rows[self.size, part])
        self.size += 1
        return True

    def restart(self, kept: Doubles) -> Doubles:
        """Shrink to the span of the coefficient vectors `kept`; return them in the new basis."""
        rotation, triangle = np.linalg.qr(kept.T)
        combine(rotation.T, self.rows, self._rows[: len(triangle)])
        self.size = len(triangle)
        return triangle.T

    def refresh(self, operator: LinearMap) -> None:
        """Recompute the products with `operator`, which has changed."""
        part = self.parts[self._operators.index(operator)]
        for row in self.rows:
            operator.forward(row[self.unknowns], row[part])

    def load(self, rows: Floats) -> None:
        """Replace the basis by stored `rows`."""
        if rows.shape[1:] != self._rows.shape[1:]:
            raise ValueError("the stored subspace belongs to a problem of another size")
        while self.capacity < len(rows):
            self._grow()
        self.size = len(rows)
        self.rows[:] = rows

    def _grow(self) -> None:
        capacity = self.capacity + max(self.capacity // 2, 1)
        require_memory(
            4 * capacity * self._rows.shape[1],
            purpose=f"growing the basis to {capacity} vectors",
            remedy="let it restart (basis_size=3), or stop here",
        )
        rows = np.empty((capacity, self._rows.shape[1]), np.float32)
        rows[: self.size] = self.rows
        self._rows, self.capacity = rows, capacity
