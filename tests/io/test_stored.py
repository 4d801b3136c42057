"""Files from each version of the formats. They are never written again: they must keep opening."""

from pathlib import Path

import numpy as np
import pytest

from cil_mmgksof.io import read, read_result

STORED = Path(__file__).parent / "stored"
VALUES = np.arange(12).reshape(2, 2, 3)


@pytest.mark.parametrize("name", ["scan_v1.npz", "scan_v1.h5"])
def test_scan(name):
    scan = read(STORED / name)
    np.testing.assert_array_equal(scan.sinogram, VALUES)
    np.testing.assert_array_equal(scan.angles, [[0, 90], [45, 135]])
    np.testing.assert_array_equal(scan.weights[1, 1], [1, 0, 2])
    assert (scan.image_shape, scan.pixel_size, scan.detector_pitch) == ((2, 3), 0.5, 0.75)
    assert (scan.source_distance, scan.detector_distance) == (20, 10)
    assert (scan.axis_offset, scan.detector_tilt) == (0.25, 180)


def test_scan_of_matrices():
    matrices = [matrix.toarray() for matrix in read(STORED / "matrices_v1.npz").matrices]
    np.testing.assert_array_equal(matrices, [np.eye(6), 2 * np.eye(6, k=1)])


@pytest.mark.parametrize("name", ["result_v1.npz", "result_v1.nxs"])
def test_result(name):
    result = read_result(STORED / name)
    np.testing.assert_array_equal(result.images, VALUES)
    np.testing.assert_array_equal(result.flow, [-VALUES])
    np.testing.assert_array_equal(result.history["residual"], [2, 1])
    assert (result.converged, result.stop_reason, result.noise_norm) == (True, "converged", 0.25)
    assert (result.settings.regulariser, result.settings.noise_norm) == ("spatial", 0.25)
