import numpy as np
import pytest

from cil_mmgksof.scan.placement import geometry_fields


def test_a_source_at_plus_y_mirrors_the_detector():
    fields = geometry_fields(
        angles=[[0, np.pi / 2]],
        initial_angle=np.pi,
        angle_unit="radian",
        source_position=(0, 100),
        detector_position=(0, -200),
        axis_position=(3, 10),
    )
    np.testing.assert_allclose(fields.pop("angles"), [[180, 270]])
    assert fields == {
        "source_distance": 90,
        "detector_distance": 210,
        "axis_offset": -3,
        "detector_tilt": 180,
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either a source position or a ray direction"),
        ({"ray_direction": (0, 0)}, "ray direction has no length"),
        ({"ray_direction": (0, 1, 0)}, "two finite numbers"),
        ({"ray_direction": (0, 1), "angle_unit": "turn"}, "angle unit"),
        ({"ray_direction": (0, 1), "panel_origin": "right"}, "panel origin"),
    ],
)
def test_bad_vectors_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        geometry_fields(angles=[0], **arguments)
