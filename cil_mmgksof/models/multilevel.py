"""Solves of bounded length that only lead up to the last one, from coarse grids to fine."""

from dataclasses import replace

import numpy as np

from cil_mmgksof.models.alternation import Alternation
from cil_mmgksof.models.estimate import Estimate, Work
from cil_mmgksof.models.specification import Specification
from cil_mmgksof.problem.grids import Grids

REFINED = 0.6  # the sharpness of a start that comes from a coarser grid
_FIRST_ITERATIONS, _PASSING_ITERATIONS = 400, 100  # at most: from nothing, and on later grids
_LARGE_ITERATIONS = 60  # and on the way from the choice to a large grid, which redoes the edges


def on_grid(
    grids: Grids,
    zoom: float,
    specification: Specification,
    start: Estimate | None,
    sharpness: float,
    left_out: np.ndarray | None = None,
) -> Alternation:
    """Return a solve on the grid of this `zoom`, which does not see the `left_out` views."""
    problem = grids[zoom] if left_out is None else grids[zoom].without(left_out)
    if zoom != 1:  # A number that is given for λ holds for the grid that was asked for.
        specification = replace(specification, parameter=None)
    return Alternation(problem, specification, start, sharpness)


def iterate(solve: Alternation, iterations: int) -> Work[Estimate]:
    """Do so many more `iterations`, or fewer if it converges, and return its estimate."""
    for _ in range(iterations):
        if solve.converged:
            break
        solve.step()
        yield solve.estimate
    return solve.estimate()


def coarse_to_fine(
    grids: Grids,
    specification: Specification,
    zooms: list[float],
    start: Estimate | None = None,
    left_out: np.ndarray | None = None,
) -> Work[Estimate]:
    """Solve on the grid of each of the `zooms` in turn, from a `start` or from nothing."""
    # A start from nothing goes best with an ε that shrinks.
    early = specification if start else replace(specification, smoothing=None)
    for zoom in zooms:
        own = specification if zoom == zooms[-1] else early
        iterations = _PASSING_ITERATIONS if start and zoom != grids.choosing else _FIRST_ITERATIONS
        iterations = _LARGE_ITERATIONS if grids.choosing < zoom < 1 else iterations
        solve = on_grid(grids, zoom, own, start, REFINED if start else 0, left_out)
        start = yield from iterate(solve, iterations)
        del solve  # Its memory serves the next grid.
    assert start is not None
    return start
