"""The paper's four regularisers, each with or without its motion terms."""

from collections.abc import Sequence
from math import prod

from cil_mmgksof.krylov.differences import SpatialGradient
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.motion.motion_term import MotionTerm
from cil_mmgksof.priors.prior import Prior


class PaperPrior(Prior):
    """Θ = [Ψ; M̄; M̄′], where Ψ is the `regulariser` and the others are `along_flow`."""

    def __init__(
        self,
        shape: tuple[int, ...],
        *,
        regulariser: str,
        along_flow: Sequence[Stencil],
        q: float,
        smoothing: float | None,
        motion_weight: float,
    ) -> None:
        super().__init__(smoothing)
        frames, space = shape[0], shape[1:]
        groups = {
            "isotropic": (frames, len(space), prod(space)),  # a pixel's differences in space
            "group": (1, frames, len(space) * prod(space)),  # one difference, in all frames
        }.get(regulariser)
        self.terms = [Norm(operator=SpatialGradient(frames, space), q=q, groups=groups)]
        if frames > 1 and regulariser in ("anisotropic", "isotropic"):
            self.chain = Norm(operator=MotionTerm(shape), q=q)
            self.terms.append(self.chain)
        self.terms += [Norm(operator=each, q=q, weight=motion_weight) for each in along_flow]
