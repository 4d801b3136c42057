import numpy as np
import pytest
import tifffile

from cil_mmgksof.io import read

VALUES = np.arange(12 * 2 * 5, dtype=np.uint16).reshape(12, 2, 5) + 1
VOLUME = VALUES.transpose(1, 0, 2)[None]
ANGLES = np.arange(12) * 15.0


def npy(folder, values, name="scan.npy"):
    np.save(folder / name, values)
    return folder / name


def test_tiff_projections_in_one_file_or_many(tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", VALUES, byteorder=">")
    (tmp_path / "views").mkdir()
    for index, image in enumerate(VALUES):
        tifffile.imwrite(tmp_path / "views" / f"view_{index}.TIF", image)
        tifffile.imwrite(tmp_path / "appended.tif", image, append=True)
    for name in ("stack.tif", "views", "appended.tif"):
        np.testing.assert_array_equal(read(tmp_path / name, angles=ANGLES).sinogram, VOLUME)


@pytest.mark.parametrize(
    ("values", "angles", "expected"),
    [
        (VALUES, ANGLES, VOLUME),
        (VALUES, [0, 90], VALUES),
        (VALUES, np.arange(24) * 7, VALUES),
        (VALUES[:, 0], ANGLES, VOLUME[:, 0]),
        (VALUES[:, 0].T, ANGLES, VOLUME[:, 0]),
        (VALUES[:, :1], ANGLES, VOLUME[:, 0]),
    ],
)
def test_the_number_of_angles_tells_the_axes(tmp_path, values, angles, expected):
    np.testing.assert_array_equal(read(npy(tmp_path, values), angles=angles).sinogram, expected)


def test_axes_in_doubt_must_be_stated(tmp_path):
    path = npy(tmp_path, VALUES[:2])
    with pytest.raises(ValueError, match="views,slices,bins or frames,views,bins"):
        read(path, angles=[0, 90])
    scan = read(path, angles=[0, 90], axes=["views", "frames", "bins"])
    np.testing.assert_array_equal(scan.sinogram, VALUES[:2].transpose(1, 0, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angles": None}, "give an angle file"),
        ({"angles": ANGLES[:11]}, "11 angles for 12 views"),
        ({"axes": ["views", "time", "bins"]}, "3 different axes"),
        ({"angle_unit": "turns"}, "'degree' or 'radian'"),
        ({"pixel_size": 0}, "pixel_size must be positive"),
        ({"detector_pitch": float("nan")}, "must be one finite number"),
        ({"dark": 3}, "without a flat"),
        ({"flat": 3, "dark": 4}, "above the dark"),
        ({"dead_pixels": [5]}, "from 0 to 4"),
    ],
)
def test_options_that_do_not_suit_are_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        read(npy(tmp_path, VALUES), **({"angles": ANGLES} | options))


def test_the_default_image_is_the_field_of_view(tmp_path):
    fan = {"source_distance": 100, "detector_distance": 200, "detector_pitch": 0.6}
    path = npy(tmp_path, VALUES[:, 0])
    assert read(path, angles=ANGLES, **fan).pixel_size == pytest.approx(0.2)
    assert read(path, angles=ANGLES, pixel_size=0.1, **fan).image_shape == (10, 10)


@pytest.mark.parametrize(("slices", "index"), [(None, np.s_[:]), (1, 1), (range(1, 2), np.s_[1:])])
def test_flats_from_a_file(tmp_path, slices, index):
    beam = np.arange(200, 210).reshape(2, 5)
    flats = npy(tmp_path, [beam + 9, beam + 11], "flats.npy")
    scan = read(npy(tmp_path, VALUES + 10), angles=ANGLES, flat=flats, dark=10, slices=slices)
    np.testing.assert_allclose(scan.sinogram, -np.log(VOLUME / beam[:, None])[:, index], atol=1e-5)


def test_flats_of_another_detector_are_refused(tmp_path):
    flats = npy(tmp_path, np.ones((3, 1, 5)), "flats.npy")
    with pytest.raises(ValueError, match="do not suit the detector"):
        read(npy(tmp_path, VALUES), angles=ANGLES, flat=flats)


def test_dead_pixels_get_no_weight(tmp_path):
    values = VALUES[:, 0].astype(float)
    values[4, 1] = np.nan
    path = npy(tmp_path, values)
    assert (read(path, angles=ANGLES, dead_pixels=[1, 3]).weights == [1, 0, 1, 0, 1]).all()
    weights = read(path, angles=ANGLES, dead_pixels="nan").weights
    assert np.argwhere(weights == 0).tolist() == [[0, 4, 1]]


@pytest.mark.parametrize("slices", [None, 1, range(2)])
def test_a_flat_of_another_height_is_refused_whichever_slices_are_read(tmp_path, slices):
    flat = npy(tmp_path, np.full((3, 5), 500), "flat.npy")
    with pytest.raises(ValueError, match=r"\(3, 5\), do not suit the detector's \(2, 5\)"):
        read(npy(tmp_path, VALUES), angles=ANGLES, flat=flat, slices=slices)
