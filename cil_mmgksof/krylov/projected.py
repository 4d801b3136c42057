"""The small quadratic problem that one iteration solves, as a function of λ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cil_mmgksof.krylov.linear import Doubles

# Gram matrices come from float32 vectors: a smaller share of their range is rounding.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Quadratic:
    """``value + 2 slopeᵀz + zᵀ curvature z``, in the step ``z`` from the current iterate."""

    value: float
    slope: Doubles
    curvature: Doubles

    @classmethod
    def of_norm(cls, gram: Doubles, position: Doubles) -> "Quadratic":
        """Return ``(position + z)ᵀ gram (position + z)``."""
        return cls(float(position @ gram @ position), gram @ position, gram)

    def __call__(self, step: Doubles) -> float:
        """Evaluate at `step`."""
        return float(self.value + (2 * self.slope + self.curvature @ step) @ step)

    def plus(self, other: "Quadratic", factor: float = 1.0) -> "Quadratic":
        """Return ``self + factor other``."""
        return Quadratic(
            self.value + factor * other.value,
            self.slope + factor * other.slope,
            self.curvature + factor * other.curvature,
        )

    def minimiser(self) -> Doubles:
        """Return the step to the minimum; it stays still along directions without curvature."""
        basis = _whitening(self.curvature)
        return -basis @ (basis.T @ self.slope)


def _whitening(matrix: Doubles) -> Doubles:
    """Return columns ``B``, spanning the range of `matrix`, with ``Bᵀ matrix B = I``."""
    diagonal = np.diag(matrix)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
    kept = values > _RANK_TOLERANCE * values.max(initial=0)
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


class ProjectedProblem:
    """The regularised problem restricted to the current subspace, as a `ParameterRule` sees it.

    The solver makes these. After one small eigendecomposition, each method costs next to nothing.

    Attributes
    ----------
    measurements : int
        The number of measurements, those of zero weight left out.
    size : int
        The number of vectors in the basis.
    previous : float
        The λ of the last iteration. In the first it is the λ that balances the two terms.
    iteration : int
        The number of iterations done.
    """

    def __init__(
        self,
        *,
        misfit: Quadratic,
        penalty: Quadratic,
        constraint: Quadratic,
        residual: Quadratic,
        measurements: int,
        previous: float,
        iteration: int,
    ) -> None:
        self._misfit, self._penalty, self._residual = misfit, penalty, residual
        self.size = len(misfit.slope)
        self._fixed = misfit.plus(constraint)
        self.measurements, self.previous, self.iteration = measurements, previous, iteration

    def residual_norm(self, parameter: float) -> float:
        """Return ``‖Hu − b‖₂``, in the data's units, for the solution at λ = `parameter`."""
        return float(np.sqrt(max(self._residual(self._step(parameter)), 0.0)))

    def misfit(self, parameter: float) -> float:
        """Return the majorant's data term; for p = 2 it is the squared `residual_norm`."""
        return max(self._misfit(self._step(parameter)), 0.0)

    def degrees_of_freedom(self, parameter: float) -> float:
        """Return the trace of the matrix that maps the data to their fit at λ = `parameter`."""
        return float(np.sum(self._data_curvatures / self._curvatures(parameter)))

    def _step(self, parameter: float) -> Doubles:
        basis, _ = self._diagonalised
        slope = self._fixed.slope + parameter * self._penalty.slope
        return -basis @ (basis.T @ slope / self._curvatures(parameter))

    def _curvatures(self, parameter: float) -> Doubles:
        _, share = self._diagonalised
        return 1 - share + share * parameter / self.previous

    @cached_property
    def _data_curvatures(self) -> Doubles:
        basis, _ = self._diagonalised
        return np.sum(basis * (self._misfit.curvature @ basis), axis=0)

    @cached_property
    def _diagonalised(self) -> tuple[Doubles, Doubles]:
        """A basis in which both terms are diagonal, and the penalty's share at `previous`."""
        penalty = self.previous * self._penalty.curvature
        basis = _whitening(self._fixed.curvature + penalty)
        share, vectors = np.linalg.eigh(basis.T @ penalty @ basis)
        return basis @ vectors, share.clip(0, 1)
