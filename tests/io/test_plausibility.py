import numpy as np
import pytest

from cil_mmgksof.io import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DISC = np.sqrt(np.maximum(1 - np.linspace(-1.3, 1.3, 40) ** 2, 0))
STEPS = np.arange(90)


@pytest.fixture
def scan(tmp_path):
    def read_back(profile=DISC, angles=2.0 * STEPS, **options):
        np.savez(tmp_path / "scan.npz", sinogram=np.tile(profile, (90, 1)), angles=angles)
        return read(tmp_path / "scan.npz", **options)

    return read_back


@pytest.mark.parametrize("degrees", [2 * STEPS, 8 * STEPS, 111.246 * STEPS, 137.5078 * STEPS % 360])
def test_radians_are_noticed_and_degrees_are_not(scan, degrees):
    scan(angles=degrees)
    radians = np.deg2rad(degrees).round(4)
    with pytest.warns(UserWarning, match="look like radians"):
        scan(angles=radians)
    np.testing.assert_allclose(
        scan(angles=radians, angle_unit="radian").angles[0], degrees, atol=0.01
    )
    np.testing.assert_array_equal(scan(angles=radians, angle_unit="degree").angles[0], radians)


def test_degrees_under_a_heading_of_radians_are_noticed(tmp_path):
    np.save(tmp_path / "scan.npy", np.tile(DISC, (90, 1)))
    np.savetxt(tmp_path / "angles.txt", 2 * STEPS, header="radians")
    with pytest.warns(UserWarning, match="look like degrees"):
        read(tmp_path / "scan.npy", angles=tmp_path / "angles.txt")


@pytest.mark.parametrize(("beam", "density"), [(1, 2), (1, 0.02), (40000, 1)])
def test_transmission_is_noticed_and_can_be_converted(scan, beam, density):
    counts = beam * np.exp(-density * DISC)
    with pytest.warns(UserWarning, match="transmission"):
        scan(counts)
    np.testing.assert_allclose(scan(counts, flat=beam).sinogram[0, 0], density * DISC, atol=1e-5)


def test_a_tube_and_a_truncated_object_are_not_transmission(scan):
    scan(DISC - 0.8 * np.sqrt(np.maximum(1 - np.linspace(-1.6, 1.6, 40) ** 2, 0)))
    scan(5 + DISC)


def test_an_image_that_crops_the_object_is_noticed(scan):
    with pytest.warns(UserWarning, match="enlarge the image"):
        scan(image_shape=(16, 16))
    scan(image_shape=(16, 16), pixel_size=2)
