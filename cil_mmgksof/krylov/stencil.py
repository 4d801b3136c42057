"""Operators that give the gradient and the diagonal of a weighted sum of squares in one pass."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from cil_mmgksof.krylov.linear import Floats, LinearMap
from cil_mmgksof.krylov.vectors import norm


class Stencil(LinearMap):
    """A linear operator ``A`` that knows the diagonal of ``AᵀWA``, for Jacobi preconditioning."""

    @abstractmethod
    def accumulate(
        self, y: Floats, weights: Floats, factor: float, gradient: Floats, diagonal: Floats
    ) -> None:
        """Add ``factor AᵀWy`` to `gradient` and ``factor diag(AᵀWA)`` to `diagonal`."""

    def adjoint(self, y: Floats, out: Floats) -> None:
        """Overwrite `out` with ``Aᵀ y``."""
        out[:] = 0
        self.accumulate(y, np.ones_like(y), 1.0, out, np.zeros_like(out))

    @cached_property
    def mean_square(self) -> float:
        """The mean of ``diag(AᵀA)``, estimated from the product with one vector of random signs."""
        signs = np.random.default_rng(0).integers(0, 2, self.shape[1], np.int8) * 2 - 1
        return norm(self.matvec(signs)) ** 2 / self.shape[1]


class Probed(Stencil):
    """Any linear operator, with the mean of its diagonal in place of the diagonal.

    That is probed for, unless `mean_square` gives it.
    """

    def __init__(self, operator: LinearMap, *, mean_square: float | None = None) -> None:
        self._operator, self.shape = operator, operator.shape
        if mean_square is not None:
            self.mean_square = mean_square
        if not np.isfinite(self.mean_square):
            raise ValueError("the operator returns NaN or infinite values")

    def forward(self, x: Floats, out: Floats) -> None:
        """Overwrite `out` with ``A x``."""
        self._operator.forward(x, out)

    def adjoint(self, y: Floats, out: Floats) -> None:
        """Overwrite `out` with ``Aᵀ y``."""
        self._operator.adjoint(y, out)

    def accumulate(
        self, y: Floats, weights: Floats, factor: float, gradient: Floats, diagonal: Floats
    ) -> None:
        """Add ``factor AᵀWy`` to `gradient`, and the mean diagonal to `diagonal`."""
        gradient += self._operator.rmatvec(y * weights * np.float32(factor))
        diagonal += factor * self.mean_square * float(weights.mean(dtype=np.float64))


def as_stencil(operator: LinearMap) -> Stencil:
    """Return `operator` as a `Stencil`."""
    return operator if isinstance(operator, Stencil) else Probed(operator)
