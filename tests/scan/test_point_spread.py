"""A blur in the projector, against SciPy's convolution."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from cil_mmgksof import Scan, read, write
from cil_mmgksof.problem.problem import Problem
from cil_mmgksof.problem.regridding import regridded
from cil_mmgksof.scan.projector import projector

RNG = np.random.default_rng(0)
ANGLES, TIMES = RNG.uniform(0, 360, (2, 3)), np.arange(6.0).reshape(2, 3)
PLANE = Scan(sinogram=np.ones((2, 3, 24)), angles=ANGLES, image_shape=(16, 16), times=TIMES)
VOLUME = replace(PLANE, sinogram=np.ones((2, 5, 3, 24)), image_shape=(5, 16, 16))
CONE = replace(VOLUME, source_distance=60, detector_distance=10)
KERNEL = np.array([[1, 2, 5, 2, 1], [-1, 4, 9, 4, -1], [1, 2, 5, 2, 1]]) / 37


def images_for(scan):
    return RNG.standard_normal((scan.frames, *scan.image_shape))


@pytest.mark.parametrize("scan", [PLANE, VOLUME, CONE], ids=["plane", "volume", "cone"])
def test_the_projector_is_followed_by_the_kernel(scan):
    x, y = images_for(scan), RNG.standard_normal(scan.sinogram.size)
    sharp = projector(scan).matvec(x).reshape(2, -1, 3, 24)
    blurred = replace(scan, blur=37 * KERNEL)
    expected = ndimage.correlate(sharp, KERNEL[None, :, None]).ravel()
    np.testing.assert_allclose(projector(blurred).matvec(x), expected, atol=1e-4)
    assert projector(blurred).rmatvec(y) @ x.ravel() == pytest.approx(y @ expected, rel=1e-3)
    at_instants = Problem.of_scan(blurred).instants().operator.matvec(np.repeat(x, 3, axis=0))
    np.testing.assert_allclose(at_instants, expected, atol=1e-4)


def test_a_number_is_the_width_of_a_gaussian():
    x = images_for(VOLUME)
    sharp = projector(VOLUME).matvec(x).reshape(VOLUME.sinogram.shape)
    expected = ndimage.gaussian_filter(sharp, (0, 0.9, 0, 0.9)).ravel()
    found = projector(replace(VOLUME, blur=0.9)).matvec(x)
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)
    assert replace(VOLUME, blur=0).blur is None


def test_on_a_coarser_detector_it_has_the_same_length():
    (taps,) = regridded(replace(PLANE, blur=2.4), 0.5).blur
    places = np.arange(len(taps)) - len(taps) // 2
    assert np.sqrt(places**2 @ taps) == pytest.approx(1.2, rel=0.03)


def test_binning_on_reading_keeps_its_length(tmp_path):
    write(tmp_path / "scan.npz", replace(PLANE, blur=2.4))
    (taps,) = read(tmp_path / "scan.npz", binning=2).blur
    places = np.arange(len(taps)) - len(taps) // 2
    assert np.sqrt(places**2 @ taps) == pytest.approx(1.2, rel=0.03)


def test_a_cone_has_it_on_the_finer_grid():
    sharp, blurred = (Problem.of_scan(replace(CONE, blur=b)).zoomed(2) for b in (None, KERNEL))
    x = RNG.standard_normal(sharp.shape)
    views = sharp.measured.operator.matvec(x).reshape(CONE.sinogram.shape)
    expected = ndimage.correlate(views, KERNEL[None, :, None]).ravel()
    np.testing.assert_allclose(blurred.measured.operator.matvec(x), expected, atol=1e-4)


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_it_is_stored(tmp_path, suffix):
    scan = replace(VOLUME, blur=KERNEL)
    write(tmp_path / f"scan{suffix}", scan)
    assert read(tmp_path / f"scan{suffix}").blur == scan.blur
    np.testing.assert_allclose(read(tmp_path / f"scan{suffix}", slices=1).blur, [KERNEL.sum(0)])


@pytest.mark.parametrize(
    "blur", [-1, 50, np.nan, "wide", True, (0.5, 0.6), [1, 2, 3], [0, 0, 0], np.ones((3, 3, 3))]
)
def test_a_bad_blur_is_refused(blur):
    with pytest.raises(ValueError, match="blur"):
        replace(PLANE, blur=blur)
