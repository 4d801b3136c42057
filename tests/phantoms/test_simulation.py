import numpy as np
import pytest

from cil_mmgksof import phantoms
from cil_mmgksof.metrics import prediction_error
from cil_mmgksof.phantoms import schedule, simulate

ANGLES = schedule("shifted", frames=3, views=4)


def test_the_schedules_are_the_papers_examples():
    def angles(kind):
        return schedule(kind, frames=3, views=4)

    np.testing.assert_allclose(angles("fixed"), [[0, 45, 90, 135]] * 3)
    np.testing.assert_allclose(angles("wedge").ravel(), np.arange(0, 180, 15))
    np.testing.assert_allclose(angles("shifted"), np.add.outer([0, 15, 30], [0, 45, 90, 135]))
    np.testing.assert_allclose(np.diff(angles("golden").ravel()) % 180, 111.246, atol=1e-3)
    assert 180 < schedule("random", frames=9, views=4, arc=360).max() < 360


@pytest.mark.parametrize("name", ["blocks", "digits", "discs", "pinball", "rotating", "deforming"])
@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_each_phantom_moves_and_its_truth_explains_its_scan(name, beam):
    phantom = getattr(phantoms, name)
    scan, truth, _ = simulate(phantom, image_shape=(40, 48), angles=ANGLES, beam=beam, noise=0)
    assert 0 <= truth.min() < 0.5 < truth.max() <= 1
    assert np.linalg.norm(truth[1] - truth[0]) > 0.1 * np.linalg.norm(truth[0])
    assert 1e-3 < prediction_error(truth, scan=scan) < 0.07


def test_a_disc_has_the_chords_of_a_circle():
    def disc(t, y, x):
        return np.hypot(y, x - 0.25) < 0.5

    scan, _, _ = simulate(disc, image_shape=(64, 64), angles=[[0, 90]], bins=64, noise=0)
    places = np.arange(64) - 31.5 - np.array([[8], [0]])
    chords = 2 * np.sqrt(np.maximum(16**2 - places**2, 0))
    np.testing.assert_allclose(scan.sinogram[0], chords, atol=0.7)


def test_the_spheres_cross_slices():
    scan, truth, _ = simulate(phantoms.spheres, image_shape=(20, 16, 18), angles=ANGLES, noise=0)
    masses = truth.sum(axis=(2, 3))
    np.testing.assert_allclose(scan.sinogram[:, :, 0].sum(axis=-1), masses, atol=1e-3)
    assert abs(masses[1] - masses[0]).sum() > 0.5 * masses[0].sum()


def test_the_noise_has_the_stated_norm():
    options = {"image_shape": (16, 16), "angles": ANGLES}
    clean = simulate(phantoms.discs, noise=0, **options).scan.sinogram
    noisy, _, noise_norm = simulate(phantoms.discs, noise=0.05, **options)
    assert np.linalg.norm(noisy.sinogram - clean) == pytest.approx(noise_norm, rel=1e-4)
    assert noise_norm == pytest.approx(0.05 * np.linalg.norm(clean))


def test_a_stack_of_images_is_its_own_truth_and_no_duration_is_rest():
    stack = np.random.default_rng(0).random((3, 6, 7))
    np.testing.assert_allclose(
        simulate(stack, image_shape=(6, 7), angles=ANGLES).truth, stack, 1e-6
    )
    still = simulate(phantoms.blocks, image_shape=(9, 9), angles=ANGLES, duration=0).truth
    np.testing.assert_array_equal(still[0], still[2])


def test_a_continuous_scan_sees_a_disc_where_it_is_at_each_views_time():
    def disc(t, y, x):
        return np.hypot(y, x + 0.3 - t) < 0.3

    options = {"image_shape": (40, 40), "angles": np.zeros((3, 4)), "noise": 0, "duration": 0.5}
    scan, truth, _ = simulate(disc, continuous=True, bins=40, **options)
    np.testing.assert_allclose(scan.times.ravel(), np.arange(-0.375, 2.5, 0.25))
    centres = scan.sinogram @ (np.arange(40) - 19.5) / scan.sinogram.sum(axis=-1)
    np.testing.assert_allclose(centres, -6 + 5 * scan.times, atol=0.05)
    stepped = simulate(disc, **options)
    assert stepped.scan.times is None
    np.testing.assert_array_equal(truth, stepped.truth)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_only_the_middle_view_of_a_continuous_volume_is_that_of_its_frame(beam):
    options = {"image_shape": (8, 9, 10), "angles": ANGLES[:, :3], "beam": beam, "noise": 0}
    stepped = simulate(phantoms.spheres, **options).scan.sinogram
    continuous = simulate(phantoms.spheres, continuous=True, **options).scan.sinogram
    differences = abs(continuous - stepped).max(axis=(1, 3))
    assert differences[:, 1].max() < 1e-4 < 0.1 < differences[:, ::2].min()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"angles": [0, 90]}, "angles must have shape"),
        ({"beam": "pencil"}, "beam must be one of"),
        ({"noise": -1}, "noise"),
        ({"image_shape": (8,)}, "image_shape"),
        ({"phantom": phantoms.spheres, "image_shape": (8, 8, 8), "beam": "fan"}, "cone"),
        ({"image_shape": (8, 8, 8)}, r"must take the arguments \(t, z, y, x\)"),
        ({"phantom": np.ones((2, 8, 8))}, "needs 3 frames"),
        ({"phantom": np.ones((3, 8, 8)), "continuous": True}, "nothing between its frames"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        simulate(**{"phantom": phantoms.discs, "image_shape": (8, 8), "angles": ANGLES} | changes)
