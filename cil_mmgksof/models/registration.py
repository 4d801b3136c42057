"""Registration: finding the deformation that carries one image through a sequence."""

from dataclasses import replace

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.models.estimate import Estimate, Work
from cil_mmgksof.models.gauss_newton import STEPS, DeformationFit
from cil_mmgksof.models.specification import Specification
from cil_mmgksof.motion.displacement import flow_of, follow
from cil_mmgksof.motion.resample import typical_peak
from cil_mmgksof.motion.spline import Deformation
from cil_mmgksof.priors.strength import residual_scale
from cil_mmgksof.problem.problem import Problem
from cil_mmgksof.problem.regridding import zoomed_shape

MOST_FITTED_PIXELS = 2**25  # in all instants: a finer grid than that adds nothing to the motion
_CELLS = {2: 24, 3: 8}  # by the number of axes: the most cells of the spline along a side
_PIXELS_PER_CELL = 4  # at least
_FIRST_REACH, _FIRST_VIEWS = 3, 20  # frames, or views if that is more, on each side of the middle
_LEEWAY = 1.2  # by which the noise may seem to grow when more frames are taken in
_TRUSTED_TRAVEL = 5.0  # pixels: over a longer way, the flow's error would lead the fit astray


def refit(
    problem: Problem,
    specification: Specification,
    start: Estimate,
    linearisations: int,
    sigma: float = np.inf,
) -> Work[tuple[Estimate, Floats]]:
    """Return the image and the deformation after so many linearisations, and their residual."""
    assert start.deformation is not None
    deformation = start.deformation.with_cells(_cells(problem.shape[1:]))
    image, measured = start.images.mean(axis=0), problem.measured
    if typical_peak(image) <= measured.negligible:  # An empty image would take any motion.
        empty = np.zeros((1, *problem.shape[1:]), np.float32)
        still = replace(deformation, points=np.zeros_like(deformation.points))
        return Estimate(empty, deformation=still), -measured.data.reshape(-1)
    fit = DeformationFit(problem, specification, image, deformation, sigma)
    for _ in range(linearisations * STEPS):
        fit.step()
        yield fit.estimate
    return fit.estimate(), fit.residual


def register(problem: Problem, specification: Specification, flowing: Estimate) -> Work[Estimate]:
    """Return a deformation for a coarse `problem`, from frames that are linked by their flow.

    It is fitted to the middle frames first, and then to more and more of them. So the errors of
    the flow never add up over a long way.
    """
    views, (frames, *space) = problem.views, problem.shape
    times, grid, middle = views.frame_times, zoomed_shape(tuple(space), 0.5), frames // 2
    images, flow = flowing.frames(times, grid), flowing.flow(times, grid)
    trust = np.clip(2 * abs(images) / np.float32(typical_peak(images) or 1), 1e-3, 1)
    speeds = 2 * np.average(
        np.linalg.norm(flow, axis=1).reshape(frames - 1, -1), 1, trust[1:].reshape(frames - 1, -1)
    )
    cells = _cells(tuple(space))
    spline = Deformation.at_rest(tuple(space), times, views.times if views.timed else None, cells)
    whole = flowing.frames(times, tuple(space))
    fitted = Estimate(whole[None, middle], deformation=spline)
    first = last = middle
    residual = problem.measured.operator.matvec(whole)
    sigma = residual_scale(
        residual - problem.measured.data.ravel(), problem.measured, p=specification.p
    )
    reach = max(_FIRST_REACH, _FIRST_VIEWS * frames // len(views.frames))
    while (first, last) != (0, frames - 1):
        known = spline.displacement(times, grid)
        further = _extended(spline, known, times, flow, first, last)
        last += _frames_within(speeds[last:], reach)
        first -= _frames_within(speeds[:first][::-1], reach)
        inside, window = (first <= views.frames) & (views.frames <= last), slice(first, last + 1)
        moments = views.times[inside] if views.timed else None
        blank = Deformation.at_rest(tuple(space), times[window], moments, cells)
        # Only the broad lines of the flow are taken over: its detail would cost more than it tells.
        broad = blank.with_cells(1).matching(
            (further - known)[window], times[window], trust[window]
        )
        spline = blank.matching(known[window], times[window], np.ones_like(trust[window]))
        spline = replace(spline, points=spline.points + broad.with_cells(cells).points)
        start = Estimate(fitted.images, deformation=spline)
        part = problem.without(~inside)
        if not part.measured.count:  # These frames are all dead.
            continue
        fitted, residual = yield from refit(part, specification, start, 3, sigma)
        sigma = _LEEWAY * residual_scale(residual, part.measured, p=specification.p)
        assert fitted.deformation is not None
        spline, reach = fitted.deformation, max(reach, (last - first) // 2)
    return fitted


def _cells(space: tuple[int, ...]) -> int:
    return int(np.clip(max(space) // _PIXELS_PER_CELL, 2, _CELLS[len(space)]))


def _frames_within(speeds: Floats, reach: int) -> int:
    within = int(np.count_nonzero(np.cumsum(speeds) < _TRUSTED_TRAVEL))
    return min(max(within, 1), reach, len(speeds))


def _extended(
    spline: Deformation, known: Floats, times: np.ndarray, flow: Floats, first: int, last: int
) -> Floats:
    """Keep the spline's `known` displacement from frame `first` to `last`, and go on by `flow`.

    Beyond each end, the flow is corrected by as much as the fit corrected it there.
    """
    grid = flow.shape[2:]
    displacement = known.copy(order="K")
    before = after = np.zeros_like(flow[0])
    if last > first:
        before = flow_of(spline, times[first : first + 2], grid)[0] - flow[first]
        after = flow_of(spline, times[last - 1 : last + 1], grid)[0] - flow[last - 1]
    fastest = np.max(abs(flow))  # In air the fit may say anything.
    before, after = np.clip(before, -fastest, fastest), np.clip(after, -fastest, fastest)
    for pair in range(last, len(flow)):
        displacement[pair + 1] = follow(displacement[pair], flow[pair] + after, onwards=True)
    for pair in reversed(range(first)):
        displacement[pair] = follow(displacement[pair + 1], flow[pair] + before, onwards=False)
    return displacement
