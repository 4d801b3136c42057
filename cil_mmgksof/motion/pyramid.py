"""The default flow estimator: robust, coarse to fine, and smooth along time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from cil_mmgksof.checks import as_sequence
from cil_mmgksof.krylov.differences import SpatialGradient
from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.solver import Solver
from cil_mmgksof.motion.constancy import BrightnessConstancy
from cil_mmgksof.motion.resample import resize, resize_flow
from cil_mmgksof.motion.term import MotionTerm
from cil_mmgksof.motion.warp import warp


@dataclass(frozen=True, kw_only=True)
class PyramidFlow:
    """Optical flow for a whole sequence at once."""

    def __call__(self, images: ArrayLike) -> Floats:
        """Return the flow from each frame of `images` to the next."""
        frames = as_sequence("images", images)
        frames = frames / (np.max(abs(frames)) or 1)
        space = frames.shape[1:]
        flow = np.zeros((len(frames) - 1, len(space), *[1] * len(space)), np.float32)
        for shrink in (8, 4, 2):
            level = resize(frames, tuple(-(-side // shrink) for side in space))
            flow = resize_flow(flow, level.shape[1:])
            for _ in range(2):
                flow = _refine(level, flow)
        return resize_flow(flow, space)


def _refine(images: Floats, flow: Floats) -> Floats:
    pairs, axes, *space = flow.shape
    earlier, later = images[:-1], warp(images[1:], flow)
    slopes = np.stack(np.gradient((earlier + later) / 2, axis=range(1, axes + 1)), axis=1)
    data = np.sum(slopes * flow, axis=1) - (later - earlier)
    penalties = [Norm(operator=SpatialGradient(pairs * axes, tuple(space)), smoothing=0.05)]
    if pairs > 1:
        penalties.append(Norm(operator=MotionTerm(flow.shape), smoothing=0.05))
    solver = Solver(
        misfit=Norm(operator=BrightnessConstancy(slopes), smoothing=0.05),
        data=data.reshape(-1),
        penalties=penalties,
        parameter=0.1,
        initial=flow.reshape(-1),
    )
    for _ in range(15):
        solver.step()
    return solver.answer().reshape(flow.shape)
