"""The grids that a run passes through, and solves of bounded length on them."""

from collections.abc import Callable
from dataclasses import replace
from math import log2, prod

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.rules import ParameterRule
from cil_mmgksof.model.alternation import Reconstructor
from cil_mmgksof.model.estimate import Estimate, Work
from cil_mmgksof.model.problem import Problem
from cil_mmgksof.model.regridding import zoomed_shape
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.motion.pyramid import PyramidFlow

# The choice is made on the finest grid that has at most so many unknowns, and so many pixels in all
# its views. Only if that is the grid that was asked for is a finer one tried.
MOST_UNKNOWNS, MOST_PIXEL_VIEWS = 1_200_000, 12_000_000
_SMALLEST_SIDE = {2: 40, 3: 20}  # by the number of axes: a coarser grid shows too little
_FIRST_ITERATIONS, _PASSING_ITERATIONS = 400, 100  # at most: from nothing, and on later grids
REFINED = 0.6  # the share of the continuation that a start from a coarser grid has been through


def choosing_share(unknowns: float, pixel_views: float) -> float:
    """Return the share of a problem that is small enough to choose on: 1 if all of it is."""
    return min(MOST_UNKNOWNS / unknowns, MOST_PIXEL_VIEWS / pixel_views, 1)


class Levels:
    """A problem on grids whose `zoom`, against the grid that was asked for, is a power of 2.

    Attributes
    ----------
    fixed : bool
        Whether the user's own flow, estimator or warps tie the run to one grid and to flow.
    coarsest, choosing : float
        The zooms at which a run starts, and at which it makes its choices.
    may_refine : bool
        Whether a finer grid may be chosen.
    """

    def __init__(
        self, problem: Problem, settings: Settings, flow: Floats | None, *, refine: bool = True
    ) -> None:
        self._problems, self._flow, self._settings = {1.0: problem}, flow, settings
        own = type(settings.flow_estimator) is not PyramidFlow or settings.interpolation != "linear"
        self.fixed, space = own or flow is not None, problem.shape[1:]
        self.choosing = self.coarsest = 1.0
        while not self.fixed and max(space) * self.coarsest >= 2 * _SMALLEST_SIDE[len(space)]:
            if not self._is_small(self.coarsest):
                self.choosing /= 2
            self.coarsest /= 2
        # A number that is given for λ holds for the grid that was asked for.
        free = refine and not self.fixed and settings.parameter is None
        self.may_refine = free and problem.has_geometry and self._is_small(1.0)

    def __getitem__(self, zoom: float) -> Problem:
        if zoom not in self._problems:
            self._problems[zoom] = self._problems[1.0].zoomed(zoom)
        return self._problems[zoom]

    def from_coarse(
        self, settings: Settings, left_out: np.ndarray | None = None, zoom: float | None = None
    ) -> Work[tuple[Estimate, Floats]]:
        """Solve from nothing, on finer and finer grids up to `zoom`, by default `choosing`."""
        start, zooms = None, self.between(self.coarsest / 2, zoom or self.choosing)
        for each in zooms:
            problem = self[each] if left_out is None else self[each].without(left_out)
            long = each == self.choosing or not start
            iterations = _FIRST_ITERATIONS if long else _PASSING_ITERATIONS
            progress = REFINED if start else 0
            # A start from nothing goes best with an ε that shrinks.
            own = settings if each == zooms[-1] else replace(settings, smoothing=None)
            start, residual = yield from self.solve(problem, own, start, progress, iterations)
        assert start is not None
        return start, residual

    def onwards(self, settings: Settings, start: Estimate, zoom: float) -> Work[Estimate]:
        """Take a `start` on to the grid of this `zoom`, with all the views."""
        problem = self[zoom]
        return (yield from self.solve(problem, settings, start, REFINED, _PASSING_ITERATIONS))[0]

    def between(self, coarse: float, fine: float) -> list[float]:
        """Return the zooms above `coarse`, up to and including `fine`."""
        return [coarse * 2**step for step in range(1, round(log2(fine / coarse)) + 1)]

    def solve(
        self,
        problem: Problem,
        settings: Settings,
        start: Estimate | None,
        progress: float,
        iterations: int,
        lost: Callable[[Floats], bool] = lambda residual: False,
    ) -> Work[tuple[Estimate, Floats]]:
        """Return the estimate and the residual on convergence, or after so many `iterations`.

        It also ends half-way if its residual shows that it has `lost`.
        """
        # A given λ, rule or noise norm is for the last solve; others keep a λ on its grid alone.
        last_grid = problem.shape == self[1.0].shape and self._settings.oversampling != 2
        keep = last_grid and not isinstance(settings.parameter, ParameterRule)
        own = replace(
            settings,
            parameter=settings.parameter if keep else None,
            noise_norm=None,
            basis_size=Settings.basis_size,
            tolerance=Settings.tolerance,
        )
        solver = Reconstructor(problem, own, start, progress=progress, flow=self._flow)
        while solver.iteration < iterations and not solver.converged:
            solver.step()
            yield solver.estimate
            if solver.iteration == iterations // 2 and lost(solver.residual):
                break
        return solver.estimate(), solver.residual

    def _is_small(self, zoom: float) -> bool:
        problem = self._problems[1.0]
        pixels = prod(zoomed_shape(problem.shape[1:], zoom))
        return choosing_share(pixels * problem.shape[0], pixels * len(problem.views.frames)) == 1
