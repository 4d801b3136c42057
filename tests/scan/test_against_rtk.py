import numpy as np
import pytest
from cone_balls import blank_cone, voxels
from scipy import ndimage

from cil_mmgksof.scan.projector import projector


@pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
@pytest.mark.parametrize(
    "fields",
    [{}, {"axis_offset": 3, "detector_height": -4, "volume_height": 2.5, "row_pitch": 1.1}],
)
def test_a_cone_beam_agrees_with_rtks(fields):
    reason = "RTK is not installed (pip install itk-rtk)"
    if not hasattr(pytest.importorskip("itk", reason=reason), "RTK"):
        pytest.skip(reason)
    import rtk_pair

    scan = blank_cone((80, 88, 96), pixel_size=0.5, **fields)
    # Smooth, since RTK samples one ray for each detector pixel, and we average over it.
    volume = ndimage.gaussian_filter(voxels(scan), 3)
    theirs = rtk_pair.project(scan, volume).ravel()
    assert np.linalg.norm(projector(scan).matvec(volume) - theirs) < 0.005 * np.linalg.norm(theirs)
