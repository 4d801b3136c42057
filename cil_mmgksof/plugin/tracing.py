"""Finding the geometry behind a CIL operator, so that our own projector can do some of its work."""

from dataclasses import replace
from typing import Any

import numpy as np
from cil.optimisation.operators import Operator

from cil_mmgksof.plugin.adapters import MapOperator
from cil_mmgksof.plugin.containers import Container, parts
from cil_mmgksof.plugin.conversion import to_scan
from cil_mmgksof.plugin.geometry import is_upside_down
from cil_mmgksof.problem.problem import Problem

# The share by which a smooth image's projections may differ: for our own model, and for others.
_SAME, _ALIKE = 1e-4, 0.02


def traced(
    problem: Problem, operator: Operator, data: Container, times: Any
) -> tuple[Problem, Problem | None]:
    """Return the problem to solve, and perhaps one to prepare on.

    If `operator` is our strip model, the first gains its geometry. If it only projects alike, it
    is still the one that is solved with, and the second has the strip model in its place. A `Scan`
    has its lowest detector row first, so data that begin with the top row are turned over for it.
    """
    try:
        known = getattr(operator, "_scan", None)
        scan = known or to_scan(data, image_geometry=operator.domain_geometry())
        measured, shape = problem.measured, scan.sinogram.shape
        flipped = not known and is_upside_down(parts(data)[0].geometry)

        def upright(values: np.ndarray) -> np.ndarray:
            return values.reshape(shape)[:, :: -1 if flipped else 1]

        scan = replace(
            scan,
            sinogram=upright(measured.data),
            weights=upright(measured.weights),
            times=None if times is None else np.array(list(times), float).reshape(scan.frames, -1),
        )
        twin = Problem.of_scan(scan)
    except ValueError:  # The strip model has no such geometry.
        return problem, None
    image = _lopsided_image(problem.shape)
    theirs, ours = (each.measured.operator.matvec(image) for each in (problem, twin))
    distance = np.linalg.norm(upright(theirs).ravel() - ours) / np.linalg.norm(ours)
    if isinstance(operator, MapOperator) and distance < _SAME:
        return twin if flipped else replace(problem, scan=scan), None
    return problem, twin if distance < _ALIKE else None


def _lopsided_image(shape: tuple[int, ...]) -> np.ndarray:
    """Return a smooth image that no turn, mirror or change in the order of frames leaves alone."""
    image = np.linspace(1, 2, shape[0], dtype=np.float32)
    for axis, side in enumerate(shape[1:]):
        places = (np.arange(side, dtype=np.float32) + 0.5) / side
        image = image[..., None] * (np.sin(np.pi * places) ** 2 * places ** (axis + 1))
    return image
