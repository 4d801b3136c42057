"""MMGKS: majorisation-minimisation in a generalised Krylov subspace."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cil_mmgksof.checks import check_number
from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.krylov.nonnegativity import NonNegativity
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.preconditioner import precondition
from cil_mmgksof.krylov.projected import ProjectedProblem, Quadratic
from cil_mmgksof.krylov.rules import ParameterRule
from cil_mmgksof.krylov.subspace import Subspace
from cil_mmgksof.krylov.vectors import combine, dots, gram
from cil_mmgksof.memory import require_memory

_START_SIZE = 10  # the paper's ℓ, where the basis has room for it
_STIFFNESS = 100.0  # of the penalty on negative unknowns, against the stiffest other term
_PARAMETER_RANGE = 1e8  # a rule's λ stays within this factor of the λ that balances the terms


class Solver:
    """Minimise ``misfit(Hu − b) + λ Σ penalty(Θu)``, one iteration a call of `step`.

    Parameters
    ----------
    misfit : Norm
        The data term, whose operator is H and whose `local` factors weight the measurements.
    data : float32 array, shape (rows of H,)
        b.
    penalties : sequence of Norm
        The terms that λ multiplies. They may be changed between steps: call `refresh` then.
    parameter : float or ParameterRule
        λ, or the rule that chooses it.
    basis_size : int or None
        The size at which the basis restarts from the last two iterates. With None it grows, and
        room is made for `iterations` steps.
    initial : float32 array, shape (columns of H,), optional
        The first iterate; by default the least-squares solution in the first subspace.
    nonnegative : bool
        Add a stiff penalty on negative unknowns.
    preconditioned : bool
        Divide each new direction by the diagonal of the normal equations.
    chain : Norm, optional
        The penalty, if any, on plain differences between consecutive frames. The preconditioner
        then takes in its off-diagonals too.
    """

    def __init__(
        self,
        *,
        misfit: Norm,
        data: Floats,
        penalties: Sequence[Norm],
        parameter: float | ParameterRule,
        basis_size: int | None = 3,
        iterations: int = 0,
        initial: Floats | None = None,
        nonnegative: bool = False,
        preconditioned: bool = True,
        chain: Norm | None = None,
    ) -> None:
        self.misfit, self.penalties, self.rule = misfit, penalties, parameter
        self._data, self._basis_size, self._preconditioned = data, basis_size, preconditioned
        self._chain = chain
        operators = [term.operator for term in (misfit, *penalties)]
        unknowns = misfit.operator.shape[1]
        length = unknowns + sum(operator.shape[0] for operator in operators)
        capacity = basis_size or min(_START_SIZE + iterations, unknowns) + 1
        require_memory(
            4 * ((capacity + 2) * length + 4 * unknowns),
            purpose=f"a basis of {capacity} vectors for {unknowns:,} unknowns",
            remedy="let it restart (basis_size=3)" if capacity > 3 else "cut the scan into parts",
        )
        self._space = Subspace(operators, capacity)
        self._current, self._weights = np.zeros((2, length), np.float32)
        self._gradient, self._diagonal = np.empty((2, unknowns), np.float32)
        self._residual, self._weighted = np.empty((2, data.size), np.float32)
        self._trust = np.ones_like(data) if misfit.local is None else misfit.local
        self._measurements = int(np.count_nonzero(self._trust))
        self._constraint = NonNegativity(unknowns) if nonnegative else None
        self.iteration, self.parameter, self.change = 0, np.nan, np.inf
        self._start(initial, min(_START_SIZE, capacity - 1))

    @property
    def solution(self) -> Floats:
        """The iterate: a view that the next step overwrites, a little below zero in places."""
        return self._current[self._space.unknowns]

    def answer(self) -> Floats:
        """Return a copy of the iterate, without the traces below zero that the penalty leaves."""
        return np.maximum(self.solution, 0) if self._constraint else self.solution.copy()

    @property
    def residual(self) -> Floats:
        """``Hu − b``, as a view."""
        return self._residual

    def product(self, penalty: Norm) -> Floats:
        """Return a view of ``Θu`` for one of the penalties."""
        return next(self._current[part] for term, part in self._penalty_parts if term is penalty)

    def step(self) -> None:
        """Do one iteration of the paper's Algorithm 1, with one product by H and one by Hᵀ."""
        self._expand(self._normal_residual())  # lines 14 to 17
        if self._space.size:  # else Hᵀb = 0, and zero is the answer
            misfit, penalty = self._project()  # lines 9 and 10
            step = self._solve(misfit, penalty)  # lines 11 and 12
            self._move(step)  # line 13
            self._reweight()  # lines 7 and 8
        else:
            self.parameter, self.change = self._current_parameter(), 0.0
        self.iteration += 1

    def refresh(self, *moved: Norm) -> None:
        """Take up changes to the terms; `moved` are those whose operator has changed."""
        for term in moved:
            self._space.refresh(term.operator)
        self._reweight()

    def residual_norm(self) -> float:
        """Return ``‖Hu − b‖₂``, with the measurements' weights."""
        return float(np.sqrt(self._weighted_residual(self._trust)))

    def objective(self) -> float:
        """Return the function that a step lowers, at the present λ and ε."""
        value = self._misfit_value + self._current_parameter() * self._penalty_value
        if self._constraint:
            value += self._stiffness() * self._constraint.value(self.solution)
        return value

    def state(self) -> dict[str, NDArray[Any]]:
        """Return views of all that changes from step to step."""
        scalars = np.array([self.iteration, self.parameter, self.change])
        return {"basis": self._space.rows, "position": self._position, "scalars": scalars}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Go back to a `state`; the terms must be as they were then."""
        self._space.load(state["basis"])
        self._position = np.array(state["position"], np.float64).reshape(self._space.size)
        iteration, self.parameter, self.change = map(float, state["scalars"])
        self.iteration = int(iteration)
        self._reweight()

    @property
    def _penalty_parts(self) -> list[tuple[Norm, slice]]:
        return list(zip(self.penalties, self._space.parts[1:], strict=True))

    def _start(self, initial: Floats | None, size: int) -> None:
        """Span the Golub-Kahan subspace: Hᵀb, (HᵀH)Hᵀb, and so on."""
        space, fitted = self._space, self._space.parts[0]
        if initial is not None and not space.expand(initial):
            initial = None
        source = self._data
        while space.size < size:
            self.misfit.operator.adjoint(self._trust * source, self._gradient)
            if not space.expand(self._gradient):
                break
            source = space.rows[-1, fitted]
        if initial is None:
            slope = -dots(space.rows, self._trust * self._data, fitted)
            curvature = gram(space.rows, self._trust, fitted)
            self._position = Quadratic(0.0, slope, curvature).minimiser() if space.size else slope
        else:
            self._position = dots(space.rows, initial, space.unknowns)
        self._reweight()

    def _reweight(self) -> None:
        """Form the iterate with its products, and the majorant that touches the objective there."""
        fitted = self._space.parts[0]
        combine(self._position[None], self._space.rows, self._current[None])
        np.subtract(self._current[fitted], self._data, out=self._residual)
        self._misfit_value = self.misfit.majorise(self._residual, self._weights[fitted])
        self._penalty_value = sum(
            term.majorise(self._current[part], self._weights[part])
            for term, part in self._penalty_parts
        )
        if not np.isfinite(self._misfit_value + self._penalty_value):
            raise ValueError("the iterate is not finite: check the operator and the data's scale")

    def _current_parameter(self) -> float:
        """Return λ; before a rule has chosen one, the λ at which the two terms curve alike."""
        if not isinstance(self.rule, ParameterRule):
            return float(self.rule)
        return self._balanced_parameter() if np.isnan(self.parameter) else self.parameter

    def _balanced_parameter(self) -> float:
        return self._data_curvature() / max(term.peak_weight for term in self.penalties)

    def _data_curvature(self) -> float:
        return self.misfit.operator.mean_square * self.misfit.peak_weight

    def _stiffness(self) -> float:
        if not self._constraint:
            return 0.0
        peak = self._current_parameter() * self.penalties[0].peak_weight
        return _STIFFNESS * max(peak, self._data_curvature())

    def _normal_residual(self) -> Floats:
        """Return ``Hᵀ(Hu − b) + λΘᵀP²Θu``, preconditioned."""
        self._gradient[:] = 0
        self._diagonal[:] = np.finfo(np.float32).tiny
        sums = self._gradient, self._diagonal
        self.misfit.operator.accumulate(
            self._residual, self._weights[self._space.parts[0]], 1.0, *sums
        )
        parameter = self._current_parameter()
        links = self._weights[:0]
        for term, part in self._penalty_parts:
            term.operator.accumulate(self._current[part], self._weights[part], parameter, *sums)
            if term is self._chain:
                links = self._weights[part]
        if self._preconditioned:
            precondition(self.solution, *sums, self._stiffness(), links, parameter)
        return self._gradient

    def _expand(self, direction: Floats) -> None:
        if self._space.expand(direction):
            self._position = np.append(self._position, 0.0)

    def _project(self) -> tuple[Quadratic, Quadratic]:
        """Return the majorant's two terms in the subspace. Gram matrices stand in for QR."""
        rows, penalised = self._space.rows, slice(self._space.parts[1].start, None)
        penalty = Quadratic.of_norm(gram(rows, self._weights[penalised], penalised), self._position)
        return self._project_residual(self._weights[self._space.parts[0]]), penalty

    def _project_residual(self, weights: Floats) -> Quadratic:
        # Expanding about the iterate, not about zero, keeps a small residual's digits.
        rows, fitted = self._space.rows, self._space.parts[0]
        value = self._weighted_residual(weights)
        return Quadratic(value, dots(rows, self._weighted, fitted), gram(rows, weights, fitted))

    def _weighted_residual(self, weights: Floats) -> float:
        np.multiply(weights, self._residual, out=self._weighted)
        return float(dots(self._residual[None], self._weighted, slice(0, None))[0])

    def _solve(self, misfit: Quadratic, penalty: Quadratic) -> Doubles:
        """Choose λ, and return the step that minimises the majorant in the subspace."""
        rows, position, stiffness = self._space.rows, self._position, self._stiffness()
        nothing = Quadratic.of_norm(0 * misfit.curvature, position)
        here = (
            self._constraint.piece(rows, position, self.solution) if self._constraint else nothing
        )
        self.parameter = self._current_parameter()
        if isinstance(self.rule, ParameterRule):
            problem = ProjectedProblem(
                misfit=misfit,
                penalty=penalty,
                constraint=nothing.plus(here, stiffness),
                residual=misfit if self.misfit.q == 2 else self._project_residual(self._trust),
                measurements=self._measurements,
                previous=self.parameter,
                iteration=self.iteration,
            )
            chosen = self.rule.choose(problem)
            check_number(f"the λ of {type(self.rule).__name__}", chosen, above=0)
            balanced = self._balanced_parameter()
            limits = balanced / _PARAMETER_RANGE, balanced * _PARAMETER_RANGE
            self.parameter = float(np.clip(chosen, *limits))
        model = misfit.plus(penalty, self.parameter)
        if self._constraint:
            return self._constraint.descend(model, here, stiffness, rows, position)
        return model.minimiser()

    def _move(self, step: Doubles) -> None:
        self._position = self._position + step
        self.change = float(np.linalg.norm(step) / max(np.linalg.norm(self._position), 1e-300))
        if self._space.size == self._basis_size:
            self._position, _ = self._space.restart(np.array([self._position, step]))
