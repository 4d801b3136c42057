"""A deforming solid that also cracks or changes."""

from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.models.optical_flow import OpticalFlow


class DeformingFlow(OpticalFlow):
    """`OpticalFlow` in the coordinates of a fitted deformation: its data term has ``Hₜ W(dₜ) uₜ``.

    The flow is then only what the deformation leaves over.
    """

    name, description = "both", "deformation and flow"
    deforms = True

    def _make_operator(self) -> Stencil:
        return self._deformed_projector()
