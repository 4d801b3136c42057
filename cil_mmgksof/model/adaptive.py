"""The default regulariser: total variation in space and along the flow, with local weights."""

from math import prod, sqrt

import numpy as np

from cil_mmgksof.krylov.differences import SpatialGradient
from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.solver import Solver
from cil_mmgksof.model.regulariser import Regulariser
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.motion.pyramid import PyramidFlow, midway_flow
from cil_mmgksof.motion.resample import blur
from cil_mmgksof.motion.term import MotionTerm
from cil_mmgksof.motion.warp import Warp, carry

# Weights are against the spatial term, contrasts are shares of the image scale, radii are pixels.
MOTION_WEIGHT = 1.8
FEW_RAYS = 4.0  # a frame's measurements over the image's side, below which they count as scarce
STILL_WEIGHT = 24.0  # at about 15, streaks that turn with the views begin to pay in spatial TV
STILL_CONTRAST = 0.003  # a change a frame that halves the still weight
STILL_SMOOTHING = 0.003  # its ε from the start: a large one would make the drift of streaks cheap
EDGE_CONTRAST = 0.2  # a slope that halves the spatial weight
ITERATIONS_AT_REST = 40  # all is taken to stand still until the data have shown what does not
_STILL_RADIUS, _STILL_FRAMES = 2.0, 1.5
_EDGE_RADIUS = 1.5
_ITERATIONS_WITH_PYRAMID = 100  # after these the last flow is a good enough start


class AdaptiveRegulariser(Regulariser):
    """Three terms: differences in space, along the flow, and in time where nothing moves.

    The spatial term relents near edges, which keeps the contrast of thin things. The motion term
    warps both frames half-way, so that interpolation blurs them alike. The still term starts strong
    everywhere and lets go only where the data force a change; a flow that follows streaks therefore
    finds none to follow.
    """

    first_tracked = ITERATIONS_AT_REST

    def __init__(self, shape: tuple[int, ...], settings: Settings, measurements: int) -> None:
        super().__init__(shape, settings)
        self._spatial = Norm(operator=SpatialGradient(shape[0], shape[1:]), q=settings.q)
        self.terms, self.moving = [self._spatial], []
        if shape[0] == 1:
            return
        self._motion = MotionTerm(shape)
        # A frame seen from one or two views must take most of its image from its neighbours, and
        # says less about the flow. `rays` is about the number of views.
        rays = measurements * sqrt(prod(shape[-2:])) / prod(shape)
        self._scarcity = FEW_RAYS / min(max(rays, 1), FEW_RAYS)
        weight = settings.motion_weight or MOTION_WEIGHT * self._scarcity
        self.terms.append(Norm(operator=self._motion, q=settings.q, weight=weight))
        if settings.motion:
            self.moving = self.terms[1:]
        if settings.motion_weight is None:
            self.chain = Norm(operator=MotionTerm(shape), q=settings.q, weight=STILL_WEIGHT)
            self.terms.append(self.chain)

    def flow(self) -> Floats:
        """Return the flow from each frame to the next, as a new array."""
        if not self._flows:
            return np.zeros(self.flow_shape, np.float32)
        return carry(self._flows["midway_flow"], -0.5)

    def follow(self, flow: Floats) -> None:
        """Compare frames along `flow` from now on."""
        self._flows = {"midway_flow": carry(flow, 0.5)}
        self._build_warps()

    def track(self, images: Floats, iteration: int) -> None:
        """Estimate the flow of `images`, and follow it."""
        if type(self._settings.flow_estimator) is not PyramidFlow:
            self.follow(self._estimate(images))
            return
        start = self._flows.get("midway_flow") if iteration > _ITERATIONS_WITH_PYRAMID else None
        self._flows = {"midway_flow": midway_flow(images, start, self._scarcity)}
        self._build_warps()

    def adapt(self, solver: Solver, scale: float, progress: float) -> None:
        """Set ε and the local weights from the iterate."""
        super().adapt(solver, scale, progress)
        if self.chain:
            self.chain.smoothing = scale * (self._settings.smoothing or STILL_SMOOTHING)
        if solver.iteration < ITERATIONS_AT_REST:
            return
        space = self._shape[1:]
        slope = abs(solver.product(self._spatial)).reshape(-1, *space)
        slope = blur(slope / np.float32(scale * EDGE_CONTRAST), (_EDGE_RADIUS,) * len(space))
        self._spatial.local = (1 + slope.reshape(-1)) ** -np.float32(progress)
        if self.chain:
            change = abs(solver.product(self.chain)).reshape(-1, *space)
            change = blur(
                change / np.float32(scale * STILL_CONTRAST), (_STILL_RADIUS,) * len(space)
            )
            change = blur(change.reshape(len(change), -1), (_STILL_FRAMES, 0))
            self.chain.local = np.reciprocal(1 + np.square(change.reshape(-1)))

    def _build_warps(self) -> None:
        flow = self._flows["midway_flow"]
        if self._settings.interpolation == "nearest":
            flow = np.rint(flow)
            half = np.floor(flow / 2)
        else:
            half = flow / 2
        self._motion.earlier, self._motion.later = Warp(-half), Warp(flow - half)
