"""Candidates solved for without the left-out views, and measured by them.

References
----------
Birattari, Stützle, Paquete and Varrentrapp, "A racing algorithm for configuring metaheuristics",
2002.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.models.estimate import Estimate, Work
from cil_mmgksof.models.multilevel import iterate, on_grid
from cil_mmgksof.models.partings import PARTINGS, Parting
from cil_mmgksof.models.registration import refit, register, remeshed
from cil_mmgksof.models.specification import Specification
from cil_mmgksof.problem.grids import Grids
from cil_mmgksof.problem.problem import Problem
from cil_mmgksof.scan.framing import Indices
from cil_mmgksof.selection.holdout import HoldOut
from cil_mmgksof.selection.paired import predicts_better

_EARLY = 20  # iterations, after which a trial may be given up


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate that has been solved for.

    Attributes
    ----------
    specification : Specification
    estimate : Estimate
    residual : float32 array
        In all the views.
    squares, early : float64 arrays, shape (groups,)
        The squared errors in the left-out groups: at the end, and after the first iterations.
    """

    specification: Specification
    estimate: Estimate
    residual: Floats
    squares: Doubles
    early: Doubles

    @property
    def total(self) -> float:
        """The square of the relative error of its prediction."""
        return float(self.squares.sum())


def simplest_unbeaten(trials: list[Trial]) -> Trial:
    """Return the first of `trials`, in order of simplicity, that no later one predicts better."""
    return next(
        trial
        for place, trial in enumerate(trials, 1)
        if not any(predicts_better(other.squares, trial.squares) for other in trials[place:])
    )


class Trials:
    """Makes trials on one of the `grids`, by default the choosing one, or on a finer one.

    Attributes
    ----------
    left_out : bool array, shape (views,)
        The views that are in one of the `groups`.
    """

    def __init__(self, grids: Grids, groups: Indices, zoom: float | None = None) -> None:
        self.grids, self._groups, self.left_out = grids, groups, groups >= 0
        self._zoom = zoom or grids.choosing

    def on(self, zoom: float) -> "Trials":
        """Return trials with the same left-out views on the grid of this `zoom`."""
        return Trials(self.grids, self._groups, zoom)

    @cached_property
    def problem(self) -> Problem:
        """The problem on their grid, with no weight on the left-out views."""
        return self.grids[self._zoom].without(self.left_out)

    def zoom(self, specification: Specification) -> float:
        """Return the grid on which this candidate is tried."""
        return specification.oversampling if self.grids.may_refine else self._zoom

    def solve(
        self,
        specification: Specification,
        start: Estimate,
        iterations: int,
        *,
        sharpness: float = 1.0,
        rival: Trial | None = None,
    ) -> Work[Trial]:
        """Solve from a `start`, but give up early if it is behind a `rival` and slow to gain."""
        zoom = self.zoom(specification)
        solve = on_grid(self.grids, zoom, specification, start, sharpness, self.left_out)
        yield from iterate(solve, _EARLY // 2)
        before = self._holdout.squares(solve.residual).sum()
        estimate = yield from iterate(solve, _EARLY // 2)
        early = self._holdout.squares(solve.residual)
        hope = early.sum() - (before - early.sum()) * (iterations - _EARLY) / (_EARLY // 2)
        if not (rival and predicts_better(rival.early, early) and hope > rival.total):
            estimate = yield from iterate(solve, iterations - _EARLY)
        residual = solve.residual.copy()
        return Trial(specification, estimate, residual, self._holdout.squares(residual), early)

    def register(self, specification: Specification, frames: Estimate) -> Work[Trial]:
        """Find the deformation of `frames` that are linked by their flow."""
        start = yield from register(self.grids, specification, frames, self.left_out)
        fit = yield from self.refit(specification, remeshed(start, self.problem.shape[1:]), 4)
        if specification.parts not in PARTINGS:
            return fit
        parted = yield from self.part(PARTINGS[specification.parts], specification, fit)
        return parted or replace(fit, specification=replace(specification, parts="one"))

    def part(
        self, parting: Parting, specification: Specification, whole: Trial
    ) -> Work[Trial | None]:
        """Part a fit, if it can be."""
        parted = yield from parting(self.problem, specification, whole.estimate)
        return (yield from self.refit(specification, parted)) if parted else None

    def refit(
        self,
        specification: Specification,
        start: Estimate,
        linearisations: int = 2,
        *,
        rival: Trial | None = None,
    ) -> Work[Trial]:
        """Fit a deformation again. That is too brief to be given up for a `rival`."""
        estimate, residual = yield from refit(self.problem, specification, start, linearisations)
        squares = self._holdout.squares(residual)
        return Trial(specification, estimate, residual, squares, squares)

    @cached_property
    def _holdout(self) -> HoldOut:
        return HoldOut(self.grids[self._zoom], self._groups)
