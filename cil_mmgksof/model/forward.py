"""From the unknown images to the data: the projector, after any motion up to each view's time."""

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.stencil import Probed, Stencil
from cil_mmgksof.model.problem import FEWEST_INSTANTS, Problem
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.motion.field import enlarged_field
from cil_mmgksof.motion.moving import MovingProjector
from cil_mmgksof.motion.sampling import places
from cil_mmgksof.motion.spline import Deformation

_INSTANTS_WITH_FLOW = 4  # in a frame: more would be lost in the flow's own error


class ForwardModel:
    """H, or ``H W`` where the object moves between the unknown images and the views.

    A `deformation` gives W for good. Without one, the flow gives it, if the views have times.

    Attributes
    ----------
    operator : Stencil
    deformation : Deformation or None
    """

    def __init__(
        self,
        problem: Problem,
        shape: tuple[int, ...],
        settings: Settings,
        deformation: Deformation | None,
    ) -> None:
        self._frame_times, self._space = problem.views.frame_times, shape[1:]
        self.deformation = deformation if settings.motion_model in ("deformation", "both") else None
        flowing = settings.motion and settings.motion_model in (None, "flow")
        # The paper takes a frame's views as simultaneous.
        self._follows = flowing and problem.views.timed and settings.regulariser == "adaptive"
        self.operator: Stencil = problem.measured.operator
        if self.deformation:
            self._moving = MovingProjector(
                problem.instants(self.deformation.instants_needed(self._space)), shape
            )
            times = self._moving.instants.times.reshape(-1)
            self._moving.places = places(self.deformation.field(times, self._space), self._space)
        elif self._follows:
            most = FEWEST_INSTANTS if settings.quick else _INSTANTS_WITH_FLOW
            self._moving = MovingProjector(problem.instants(most), shape)
        elif shape != problem.shape:
            self._moving = MovingProjector(problem.instants(1), shape)
        else:
            return
        mean_square = self.operator.mean_square * problem.shape[0] / shape[0]
        self.operator = Probed(self._moving, mean_square=mean_square)

    def follow(self, midway_flow: Floats | None) -> bool:
        """Carry each frame to its views' times along this flow, and say if the operator changed."""
        if not self._follows or midway_flow is None:
            return False
        times, steps = self._moving.instants.times, np.diff(self._frame_times)
        offsets = times - self._frame_times[:, None]
        pairs = np.clip(np.arange(len(times))[:, None] - (offsets < 0), 0, len(steps) - 1).ravel()
        field = enlarged_field(midway_flow, self._space)
        self._moving.places = places(field, self._space, -offsets.ravel() / steps[pairs], pairs)
        return True
