"""The paper's eight methods."""

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.models.estimate import Estimate
from cil_mmgksof.models.model import Model
from cil_mmgksof.models.specification import Specification
from cil_mmgksof.motion.motion_term import MotionTerm
from cil_mmgksof.motion.warp import Warp, carry
from cil_mmgksof.priors.paper_terms import PaperPrior
from cil_mmgksof.priors.prior import Prior
from cil_mmgksof.problem.problem import Problem


class PaperModel(Model):
    """``‖Hu − b‖ₚᵖ + λ‖[Ψ; M̄; M̄′] u‖_q^q``, with the views of a frame taken as simultaneous.

    References
    ----------
    Okunola, Pasha, Kilmer and Freitag, "Efficient dynamic image reconstruction with motion
    estimation".
    """

    name, description = "paper", "the paper's method"

    def __init__(
        self, problem: Problem, specification: Specification, start: Estimate | None
    ) -> None:
        super().__init__(problem, specification, start)
        if self._along_flow and specification.known_flow is not None:
            self._take(specification.known_flow, None)
        elif self._along_flow:
            self.first_update = 0

    def _make_operator(self) -> Stencil:
        return self._problem.measured.operator

    def _make_prior(self) -> Prior:
        own = self._specification
        moves = own.motion and self.shape[0] > 1
        self._along_flow = [MotionTerm(self.shape) for _ in range(2 * moves)]
        return PaperPrior(
            self.shape,
            regulariser=own.regulariser,
            along_flow=self._along_flow,
            q=own.q,
            smoothing=own.smoothing,
            motion_weight=own.motion_weight or 1.0,
        )

    def update(self, images: Floats, age: int) -> list[Stencil]:
        """Estimate the flow of `images`, and follow it: lines 4 to 6 of Algorithm 1."""
        solved = self._specification.reverse_flow == "solved"
        reverse = self._estimated_flow(images[::-1].copy())[::-1] if solved else None
        return self._take(self._estimated_flow(images), reverse)

    def flow(self, images: Floats, space: tuple[int, ...]) -> Floats:
        """Return the flow as it was estimated."""
        return self._flows["flow"].copy() if self._flows else super().flow(images, space)

    def _take(self, flow: Floats, reverse: Floats | None) -> list[Stencil]:
        reverse = -carry(flow, 1) if reverse is None else reverse
        self._flows = {"flow": flow, "reverse_flow": reverse}
        return self._follow()

    def _follow(self) -> list[Stencil]:
        (forward, reverse), interpolation = self._along_flow, self._specification.interpolation
        forward.later = Warp.along(self._flows["flow"], interpolation=interpolation)
        reverse.earlier = Warp.along(self._flows["reverse_flow"], interpolation=interpolation)
        return [forward, reverse]
