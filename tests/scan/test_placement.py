import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cil_mmgksof.scan.placement import cone_fields, geometry_fields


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


CONE = {
    "source_position": (0, -100, 2),
    "detector_position": (0, 50, 7),
    "detector_direction": (1, 0, 0),
    "detector_up": (0, 0, 1),
    "axis_position": (3, 0, 0),
    "axis_direction": (0, 0, 1),
}


@pytest.mark.parametrize("turn", [(0, 0, 0), (0.3, -2, 1)])
def test_a_cone_beam_is_the_same_however_it_lies_in_space(turn):
    turned = {name: Rotation.from_rotvec(turn).apply(each) for name, each in CONE.items()}
    fields, top_first = cone_fields(angles=[5], **turned)
    assert not top_first
    assert fields.pop("angles") == [5]
    lengths = {"source_distance": 100, "detector_distance": 50, "axis_offset": 3}
    heights = {"detector_height": 5, "volume_height": -2}
    assert fields == pytest.approx(lengths | heights | {"detector_tilt": 0})


@pytest.mark.parametrize(
    ("change", "top_first"),
    [
        ({"panel_origin": "top-left"}, True),
        ({"detector_up": (0, 0, -1)}, True),
        ({"axis_direction": (0, 0, -1), "panel_origin": "top-right"}, False),
    ],
)
def test_the_order_of_a_cones_rows(change, top_first):
    assert cone_fields(angles=[0], **CONE | change)[1] == top_first


def test_a_centred_axis_is_not_stated():
    assert "axis_offset" not in geometry_fields(angles=[0], ray_direction=(0, 1))
    fields, _ = cone_fields(
        angles=[0], source_position=(-3, -7, 0), detector_position=(0.9, 2.1, 0)
    )
    assert set(fields) == {"angles", "source_distance", "detector_distance", "detector_tilt"}


@pytest.mark.parametrize("axis", [(0.01, 0, 1), (0, 0.01, 1)])
def test_a_tilted_axis_is_refused_beyond_the_tolerance(axis):
    with pytest.raises(ValueError, match=r"tilted by 0\.573°"):
        cone_fields(angles=[0], **CONE | {"axis_direction": axis})
    cone_fields(angles=[0], **CONE | {"axis_direction": axis}, tolerance=0.011)
