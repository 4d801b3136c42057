import numpy as np
import pytest
from scipy import sparse

from cil_mmgksof.scan.framing import cut_frames, thin_views
from cil_mmgksof.scan.record import Scan


def labelled(angles, slices=()):
    """A scan in which every measurement and weight tells the angle of its view."""
    angles = np.atleast_2d(angles).astype(float)
    label = angles[:, None, :, None] if slices else angles[:, :, None]
    sinogram = label + np.zeros((len(angles), *slices, angles.shape[1], 3))
    return Scan(sinogram=sinogram, angles=angles, weights=sinogram + 1, image_shape=(*slices, 2, 2))


def assert_views(scan, angles):
    expected = labelled(angles, scan.image_shape[:-2])
    for name in ("angles", "sinogram", "weights"):
        np.testing.assert_array_equal(getattr(scan, name), getattr(expected, name))


@pytest.mark.parametrize("slices", [(), (4,)])
def test_frames_follow_time_not_angle(slices):
    scan = labelled([0, 111, 42, 154, 85, 16], slices)
    assert_views(cut_frames(scan, views=3), [[0, 111, 42], [154, 85, 16]])
    assert_views(cut_frames(scan, views=4, overlap=2), [[0, 111, 42, 154], [42, 154, 85, 16]])


def test_frames_are_joined_before_they_are_cut():
    assert_views(cut_frames(labelled([[0, 1, 2], [3, 4, 5]]), views=2), [[0, 1], [2, 3], [4, 5]])


def test_leftover_views_are_dropped_aloud():
    with pytest.warns(UserWarning, match="last 2 of 8 views"):
        assert_views(cut_frames(labelled(range(8)), views=3), [[0, 1, 2], [3, 4, 5]])


@pytest.mark.parametrize(("views", "overlap"), [(0, 0), (9, 0), (4, 4), (4, -1)])
def test_impossible_frames_are_refused(views, overlap):
    with pytest.raises(ValueError, match=f"frames of {views} views"):
        cut_frames(labelled(range(8)), views=views, overlap=overlap)


def test_thinning_without_interlacing_keeps_every_third_view():
    kept, left_out = thin_views(labelled([range(6)] * 2), views=2, interlace=False)
    assert_views(kept, [[0, 3]] * 2)
    assert_views(left_out, [[1, 2, 4, 5]] * 2)


@pytest.mark.parametrize(("total", "views"), [(72, 9), (30, 10), (18, 9), (45, 7), (5, 4), (6, 1)])
def test_interlaced_frames_cover_every_view_as_soon_as_they_can(total, views):
    frames = -(-total // views)
    kept, left_out = thin_views(labelled([range(total)] * frames), views=views)
    assert set(kept.angles.flat) == set(range(total))
    assert np.diff(kept.angles).max(initial=0) <= frames
    assert (np.sort(np.hstack([kept.angles, left_out.angles])) == np.arange(total)).all()


def test_a_thinned_golden_angle_scan_keeps_its_spread():
    kept, _ = thin_views(labelled(np.arange(40) * 111.246 % 180), views=5)
    assert np.diff(np.sort(kept.angles), append=180).max() < 45


def test_thinning_at_its_limits():
    scan = labelled([range(4)] * 2)
    assert thin_views(scan, views=4) == (scan, None)
    with pytest.raises(ValueError, match="cannot keep 5 views of the 4"):
        thin_views(scan, views=5)


def test_matrix_rows_go_with_their_views():
    rng = np.random.default_rng(0)
    matrices, image = rng.random((2, 18, 4)), rng.random(4)
    scan = Scan(
        sinogram=(matrices @ image).reshape(2, 6, 3),
        matrices=[sparse.csr_matrix(matrix) for matrix in matrices],
        image_shape=(2, 2),
    )
    for part in (*thin_views(scan, views=2), cut_frames(scan, views=4)):
        predicted = [matrix @ image for matrix in part.matrices]
        np.testing.assert_allclose(predicted, part.sinogram.reshape(part.frames, -1), rtol=1e-5)


def test_a_parallel_beam_keeps_no_opposite_views():
    kept, _ = thin_views(labelled(np.arange(36) * 10), views=4)
    assert sorted(kept.angles[0] % 180) == [0, 40, 90, 130]


@pytest.mark.parametrize("choose", [cut_frames, thin_views])
def test_views_are_counted_in_whole_numbers(choose):
    with pytest.raises(ValueError, match="views"):
        choose(labelled(np.arange(6)), views=2.5)
