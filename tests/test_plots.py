import numpy as np
import pytest

from cil_mmgksof.plots import plot_frames


def pictures(figure):
    return [axes.images[0] for axes in figure.axes if axes.images]


@pytest.mark.parametrize("origin", ["lower", "upper"])
@pytest.mark.parametrize("direction", [(0, 1), (1, 0), (-1, 0)])
def test_flow_has_the_colour_of_the_wheel_in_its_direction(origin, direction):
    flow = np.zeros((1, 2, 4, 4))
    flow[0, :, :2] = 3 * np.array(direction)[:, None, None]
    figure = plot_frames({"a": np.ones((2, 4, 4))}, flow=flow, frames=[0], origin=origin)
    _, panel, wheel = pictures(figure)
    rim = wheel.get_array()[tuple(64 + 64 * np.array(direction))]
    np.testing.assert_allclose(panel.get_array()[0, 0], rim[:3])
    np.testing.assert_allclose(panel.get_array()[3, 3], 1)
    assert (rim[:3] == (1, 0, 0)).all() == (direction == (0, 1))
    assert panel.origin == wheel.origin == origin
    assert "rim: 3 pixels" in wheel.axes.get_title()


def test_rows_share_a_grey_scale_and_volumes_show_their_middle():
    volumes = np.random.default_rng(0).random((9, 5, 4, 6))
    shown = pictures(plot_frames({"a": volumes, "b": 2 * volumes}, frames=[7]))
    np.testing.assert_array_equal(shown[1].get_array(), 2 * volumes[7, 2])
    assert shown[0].get_clim() == shown[1].get_clim()


def test_shapes_that_disagree_are_refused():
    with pytest.raises(ValueError, match="one shape"):
        plot_frames({"a": np.ones((2, 4, 4)), "b": np.ones((3, 4, 4))})
    with pytest.raises(ValueError, match="flow must have shape"):
        plot_frames({"a": np.ones((2, 4, 4))}, flow=np.ones((1, 4, 4, 2)))
