"""The paper's four regularisers, each with or without its motion term."""

from math import prod

from cil_mmgksof.krylov.differences import SpatialGradient
from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.motion.term import MotionTerm
from cil_mmgksof.motion.warp import Warp


class PaperRegulariser:
    """Θ = [Ψ; M̄; M̄′], as the terms of one of the paper's eight methods.

    Attributes
    ----------
    terms : list of Norm
        All terms, the spatial one first.
    moving : list of Norm
        Those that depend on the flow.
    """

    def __init__(self, shape: tuple[int, ...], settings: Settings) -> None:
        frames, space = shape[0], shape[1:]
        groups = {
            "isotropic": (frames, len(space), prod(space)),  # a pixel's differences in space
            "group": (1, frames, len(space) * prod(space)),  # one difference, in all frames
        }.get(settings.regulariser)
        self.terms = [Norm(operator=SpatialGradient(frames, space), q=settings.q, groups=groups)]
        if frames > 1 and settings.regulariser in ("anisotropic", "isotropic"):
            self.terms.append(Norm(operator=MotionTerm(shape), q=settings.q))
        self._interpolation = settings.interpolation
        self._forward, self._reverse = MotionTerm(shape), MotionTerm(shape)
        self.moving = [
            Norm(operator=operator, q=settings.q, weight=settings.motion_weight or 1.0)
            for operator in (self._forward, self._reverse)
            if frames > 1 and settings.motion
        ]
        self.terms += self.moving

    def follow(self, flow: Floats, reverse: Floats) -> None:
        """Compare frames along `flow` and `reverse` from now on."""
        self._forward.later = Warp(flow, interpolation=self._interpolation)
        self._reverse.earlier = Warp(reverse, interpolation=self._interpolation)
