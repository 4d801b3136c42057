"""The models that a user may name, and that the data choose among."""

from cil_mmgksof.models.change import ChangeInPlace
from cil_mmgksof.models.deforming import DeformingImage
from cil_mmgksof.models.deforming_change import DeformingChange
from cil_mmgksof.models.model import Model
from cil_mmgksof.models.optical_flow import OpticalFlow
from cil_mmgksof.models.still_image import StillImage

# In order of simplicity: one image before many, and then by how much of the motion is left to
# optical flow, which is free at every pixel. A tie goes to the earlier row.
_ROWS: tuple[type[Model], ...] = (
    StillImage,
    DeformingImage,
    ChangeInPlace,
    DeformingChange,
    OpticalFlow,
)
MODELS = {model.name: model for model in _ROWS}
