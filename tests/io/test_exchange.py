import h5py
import numpy as np
import pytest

from cil_mmgksof.io import read

RNG = np.random.default_rng(0)
INTEGRALS = RNG.random((6, 4, 5))  # theta, y, x
DARK = RNG.integers(90, 110, (4, 5))
WHITE = RNG.integers(30000, 50000, (4, 5))
DEGREES = np.arange(6) * 30.0


def saved(path, *, order=(0, 1, 2), theta=DEGREES, units="deg", dead=None):
    counts = np.round(DARK + (WHITE - DARK) * np.exp(-INTEGRALS))
    if dead:
        counts[dead] = 3
    wobble = np.array([-5, 5])[:, None, None]
    with h5py.File(path, "w") as file:
        for suffix, images in (("", counts), ("_white", WHITE + wobble), ("_dark", DARK + wobble)):
            data = file.create_dataset(
                f"exchange/data{suffix}", data=images.transpose(order), dtype=">u2"
            )
            if order != (0, 1, 2):
                data.attrs["axes"] = np.bytes_(
                    ":".join([f"theta{suffix}", "y", "x"][i] for i in order)
                )
        if theta is not None:
            file.create_dataset("exchange/theta", data=theta).attrs["units"] = units
    return path


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_counts_become_line_integrals(tmp_path, order):
    path, expected = saved(tmp_path / "scan.h5", order=order), INTEGRALS.transpose(1, 0, 2)[None]
    scan = read(path)
    assert (scan.image_shape, scan.weights) == ((4, 5, 5), None)
    np.testing.assert_array_equal(scan.angles, [DEGREES])
    np.testing.assert_allclose(scan.sinogram, expected, atol=1e-4)
    np.testing.assert_allclose(read(path, slices=2).sinogram, expected[:, 2], atol=1e-4)
    np.testing.assert_allclose(read(path, slices=range(1, 3)).sinogram, expected[:, 1:3], atol=1e-4)


def test_theta_has_units(tmp_path):
    scan = read(saved(tmp_path / "scan.h5", theta=np.deg2rad(DEGREES), units="rad"))
    np.testing.assert_allclose(scan.angles, [DEGREES])


def test_missing_angles_are_not_invented(tmp_path):
    path = saved(tmp_path / "scan.h5", theta=None)
    with pytest.raises(ValueError, match="no angles"):
        read(path)
    np.testing.assert_array_equal(read(path, angles=DEGREES).angles, [DEGREES])


def test_counts_below_the_dark_field_are_masked(tmp_path):
    with pytest.warns(UserWarning, match="1 of 120 measurements are masked"):
        scan = read(saved(tmp_path / "scan.h5", dead=(5, 2, 3)))
    assert np.argwhere(scan.weights == 0).tolist() == [[0, 2, 5, 3]]


def test_a_lone_sinogram_with_several_flats(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = WHITE[0] * np.exp(-INTEGRALS[:, 0])
        file["exchange/data_white"] = WHITE[0] + np.array([[-5], [5]])
    scan = read(tmp_path / "a.h5", angles=DEGREES)
    np.testing.assert_allclose(scan.sinogram, INTEGRALS[None, :, 0], atol=1e-5)


def test_a_flat_of_another_height_is_refused(tmp_path):
    with h5py.File(saved(tmp_path / "a.h5"), "r+") as file:
        del file["exchange/data_white"]
        file["exchange/data_white"] = np.full((2, 6, 5), 40000)
    with pytest.raises(ValueError, match=r"data_white has shape \(2, 6, 5\)"):
        read(tmp_path / "a.h5", slices=1)
