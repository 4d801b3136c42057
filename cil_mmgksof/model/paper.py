"""The paper's four regularisers, each with or without its motion term."""

from math import prod

from cil_mmgksof.krylov.differences import SpatialGradient
from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.model.regulariser import Regulariser
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.motion.motion_term import MotionTerm
from cil_mmgksof.motion.warp import Warp, carry


class PaperRegulariser(Regulariser):
    """Θ = [Ψ; M̄; M̄′], as the terms of one of the paper's eight methods."""

    def __init__(self, shape: tuple[int, ...], settings: Settings) -> None:
        super().__init__(shape, settings)
        frames, space = shape[0], shape[1:]
        groups = {
            "isotropic": (frames, len(space), prod(space)),  # a pixel's differences in space
            "group": (1, frames, len(space) * prod(space)),  # one difference, in all frames
        }.get(settings.regulariser)
        self.terms = [Norm(operator=SpatialGradient(frames, space), q=settings.q, groups=groups)]
        if frames > 1 and settings.regulariser in ("anisotropic", "isotropic"):
            self.chain = Norm(operator=MotionTerm(shape), q=settings.q)
            self.terms.append(self.chain)
        self._forward, self._reverse = MotionTerm(shape), MotionTerm(shape)
        self.moving = [
            Norm(operator=operator, q=settings.q, weight=settings.motion_weight or 1.0)
            for operator in (self._forward, self._reverse)
            if frames > 1 and settings.motion
        ]
        self.terms += self.moving

    def follow(self, flow: Floats, reverse: Floats | None = None) -> None:
        """Compare frames along `flow`, and back along `reverse`, by default its inverse."""
        self._flows = {
            "flow": flow,
            "reverse_flow": -carry(flow, 1) if reverse is None else reverse,
        }
        self._build_warps()

    def track(self, images: Floats, age: int) -> None:
        """Estimate the flow of `images`, and follow it: lines 4 to 6 of Algorithm 1."""
        solved = self._settings.reverse_flow == "solved"
        reverse = self._estimate(images[::-1].copy())[::-1] if solved else None
        self.follow(self._estimate(images), reverse)

    def _build_warps(self) -> None:
        interpolation = self._settings.interpolation
        self._forward.later = Warp.along(self._flows["flow"], interpolation=interpolation)
        self._reverse.earlier = Warp.along(self._flows["reverse_flow"], interpolation=interpolation)
