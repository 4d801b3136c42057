from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from cil_mmgksof.scan.record import Scan

GOOD = {"sinogram": np.ones((2, 3, 5)), "image_shape": (4, 4), "angles": np.zeros((2, 3))}
FAN = {"source_distance": 10, "detector_distance": 5}


def matrices(change=lambda matrix: None, shape=(15, 16)):
    matrix = sparse.eye(*shape, format="csr")
    change(matrix)
    return {"angles": None, "matrices": (matrix, matrix)}


def test_any_real_array_is_stored_as_c_ordered_float32():
    values = np.asfortranarray(np.arange(30).reshape(2, 3, 5).astype(">i2"))
    scan = Scan(**GOOD | {"sinogram": values, "image_shape": np.array([4.0, 4.0])})
    assert scan.sinogram.dtype == np.float32
    assert scan.sinogram.flags.c_contiguous
    np.testing.assert_array_equal(scan.sinogram, values)
    assert (scan.image_shape, scan.frames, scan.views, scan.bins) == ((4, 4), 2, 3, 5)


def test_nan_is_allowed_only_in_dead_pixels():
    sinogram = np.ones((2, 3, 5))
    sinogram[..., 1] = np.nan
    scan = Scan(**GOOD | {"sinogram": sinogram, "weights": [1, 0, 1, 1, 1]})
    np.testing.assert_array_equal(scan.sinogram, scan.weights)
    assert np.isnan(sinogram).any()
    with pytest.raises(ValueError, match=r"6 NaN .* at \(0, 0, 1\)"):
        replace(scan, sinogram=sinogram, weights=[0, 1, 1, 1, 1])


def test_frames_that_share_a_matrix_keep_sharing_it():
    first, second = Scan(**GOOD | matrices()).matrices
    assert first is second


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sinogram": np.ones((3, 5))}, "need a sinogram of shape"),
        ({"sinogram": np.ones((2, 3, 0))}, "need a sinogram of shape"),
        ({"sinogram": np.ones((2, 3, 5), complex)}, "real numbers"),
        ({"sinogram": np.full((2, 3, 5), 1e300)}, "infinite"),
        ({"sinogram": [[[1, 2], [3]]]}, "equal length"),
        ({"image_shape": (4, 4.5)}, "whole numbers"),
        ({"image_shape": (7, 4, 4), "sinogram": np.ones((2, 6, 3, 5))}, "7 slices"),
        ({"image_shape": (6, 4, 4), **FAN}, "detector rows"),
        ({"row_pitch": 2}, "cone beam"),
        ({"times": np.ones((2, 4))}, "times has shape"),
        ({"times": [[3, 4, 5], [0, 1, 2]]}, "order of time"),
        ({"angles": np.zeros(3)}, "angles has shape"),
        ({"angles": np.full((2, 3), np.nan)}, "angles has NaN"),
        ({"angles": None}, "either angles or matrices"),
        ({"pixel_size": 0}, "pixel_size must be positive"),
        ({"axis_offset": np.nan}, "axis_offset must be one finite"),
        ({"detector_tilt": 90}, "along the rays"),
        ({"source_distance": 10}, "needs both"),
        (FAN | {"source_distance": 2}, "inside the image"),
        (FAN | {"detector_distance": -11}, "behind the source"),
        ({"weights": -np.ones(5)}, "non-negative"),
        ({"weights": np.ones(4)}, "do not broadcast"),
        (matrices(shape=(15, 17)), r"shape \(15, 16\)"),
        (matrices(lambda matrix: matrix.indices.put(0, 16)), "out of range"),
        (matrices(lambda matrix: matrix.indices.put(0, -1)), "out of range"),
        (matrices(lambda matrix: matrix.indptr.put(3, 99)), "out of order"),
        (matrices(lambda matrix: matrix.data.put(0, np.nan)), "NaN"),
    ],
)
def test_bad_fields_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        Scan(**GOOD | changes)
