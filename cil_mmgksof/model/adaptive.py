"""The default regulariser: total variation in space and along the flow, with local weights."""

from math import prod, sqrt

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.steadiness import Steadiness
from cil_mmgksof.krylov.variation import Variation
from cil_mmgksof.model.local_weights import edge_weights, still_weights
from cil_mmgksof.model.regulariser import Regulariser
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.motion.motion_term import MotionTerm
from cil_mmgksof.motion.pyramid import PyramidFlow, midway_flow
from cil_mmgksof.motion.resample import resize_flow
from cil_mmgksof.motion.warp import Warp, carry

# Weights are against the spatial term, and contrasts are shares of the image scale.
MOTION_WEIGHT = 1.8
FEW_RAYS = 4.0  # a frame's measurements over the image's side, below which they count as scarce
STILL_WEIGHT = 24.0  # at about 15, streaks that turn with the views begin to pay in spatial TV
STILL_CONTRAST = 0.003  # a change a frame that halves the still weight
STILL_SMOOTHING = 0.003  # its ε from the start: a large one would make the drift of streaks cheap
EDGE_CONTRAST = 0.2  # a slope that halves the spatial weight
ITERATIONS_AT_REST = 40  # all is taken to stand still until the data have shown what does not
ITERATIONS_WITH_PYRAMID = 100  # after these the last flow is a good enough start


class AdaptiveRegulariser(Regulariser):
    """Three terms: differences in space, along the flow, and in time where nothing moves.

    The spatial term relents near edges, which keeps the contrast of thin things. The motion term
    warps both frames half-way, so that interpolation blurs them alike. The still term starts strong
    everywhere and lets go only where the data force a change; a flow that follows streaks therefore
    finds none to follow.

    One image that stands for all `frames` has the spatial term alone, once for each of them.
    """

    first_tracked = ITERATIONS_AT_REST

    def __init__(self, shape: tuple[int, ...], settings: Settings, frames: int, rays: int) -> None:
        super().__init__(shape, settings)
        stack, q = (shape[0], 1, *shape[1:]), settings.q
        self._spatial = Variation(
            shape=stack, isotropic=bool(settings.isotropic), q=q, weight=frames / shape[0]
        )
        self.terms, self.moving = [self._spatial], []
        self._still: Steadiness | None = None
        if shape[0] == 1:
            return
        # A frame seen from one or two views must take most of its image from its neighbours, and
        # says less about the flow.
        views = rays * sqrt(prod(shape[-2:])) / prod(shape)
        self._scarcity = FEW_RAYS / min(max(views, 1), FEW_RAYS)
        weight = MOTION_WEIGHT * self._scarcity * (settings.motion_strength or 1)
        weight = settings.motion_weight or weight
        if settings.motion and settings.motion_model != "none":
            self._motion = MotionTerm(shape)
            self.moving = [Norm(operator=self._motion, q=q, weight=weight)]
            self.terms += self.moving
        else:
            self.chain = Steadiness(shape=stack, q=q, weight=weight)
            self.terms.append(self.chain)
        if settings.motion_weight is None:
            self.chain = self._still = Steadiness(shape=stack, q=q, weight=STILL_WEIGHT)
            self.terms.append(self._still)

    def follow(self, flow: Floats) -> None:
        """Compare frames along `flow` from now on."""
        self.resume(carry(flow, 0.5))

    def track(self, images: Floats, age: int) -> None:
        """Estimate the flow of `images`, and follow it."""
        if type(self._settings.flow_estimator) is not PyramidFlow:
            self.follow(self._estimate(images))
            return
        start = self.midway_flow() if age > ITERATIONS_WITH_PYRAMID else None
        self.resume(midway_flow(images, start, self._scarcity))

    def adapt(self, images: Floats, scale: float, progress: float, age: int) -> None:
        """Set ε and the local weights from the iterate."""
        super().adapt(images, scale, progress, age)
        if self._still:
            self._still.smoothing = scale * (self._settings.smoothing or STILL_SMOOTHING)
        if age < ITERATIONS_AT_REST:
            return
        spatial = self._spatial
        spatial.local = None  # so that the old weights and the new are never held together
        spatial.local = edge_weights(images, scale * EDGE_CONTRAST, progress, spatial.isotropic)
        if self._still:
            self._still.local = None
            self._still.local = still_weights(images, scale * STILL_CONTRAST)

    def _build_warps(self) -> None:
        flow, space = self._flows["midway_flow"], self._shape[1:]
        if self._settings.interpolation == "nearest":
            flow = np.rint(resize_flow(flow, space))
            half = np.floor(flow / 2)
            self._motion.earlier, self._motion.later = Warp.along(-half), Warp.along(flow - half)
        else:
            self._motion.earlier, self._motion.later = Warp.half_way(flow, space)
