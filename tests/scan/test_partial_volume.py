"""Slopes within voxels, against data from much thinner slices."""

from dataclasses import replace

import numpy as np
import pytest
from cone_balls import blank_cone, exact, voxels

from cil_mmgksof.scan.cone import ConeProjector
from cil_mmgksof.scan.partial_volume import SlopedProjector, overshoot, remove_overshoot

THINNER, FREQUENCY = 8, 0.8


def layered(**fields):
    """Return a scan, a wave along the axis as the means of its voxels, and the wave's shadow."""
    rows = round(60 / fields.get("row_pitch", 1.5))
    scan = blank_cone((40, 24, 24), rows=rows, bins=40, **fields)
    heights = (np.arange(40 * THINNER) + 0.5) / THINNER
    wave = np.sin(FREQUENCY * heights) * np.sin(np.pi * heights / 40) ** 2
    fine = np.broadcast_to(wave[:, None, None], (len(wave), 24, 24)).astype(np.float32)
    thin = ConeProjector(replace(scan, image_shape=fine.shape), voxel_height=1 / THINNER)
    return scan, fine.reshape(40, THINNER, 24, 24).mean(axis=1), thin.matvec(fine)


def excess(projector, volume, data):
    """Return the share by which the volume must be scaled up to fit the data best."""
    shadow = projector.matvec(volume).astype(float)
    return shadow @ data / (shadow @ shadow) - 1


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"row_pitch": 0.75},
        {"row_pitch": 0.4},
        {"row_pitch": 3.0},
        {"detector_height": 4.0, "volume_height": 2.3},
        {"source_distance": 9e4, "detector_distance": 4.5e4, "volume_height": 0.5},
    ],
)
def test_uniform_voxels_overshoot_and_sloped_ones_do_not(fields):
    scan, volume, data = layered(**fields)
    uniform = excess(ConeProjector(scan), volume, data)
    assert uniform > 0.015
    assert abs(excess(SlopedProjector(scan), volume, data)) < 0.3 * uniform


def test_nothing_overshoots_where_each_row_sees_one_slice():
    scan, volume, data = layered(source_distance=9e4, detector_distance=4.5e4)
    assert abs(excess(ConeProjector(scan), volume, data)) < 1e-3
    assert overshoot(scan).max() < 1e-3


@pytest.mark.parametrize("slices", [1, 2, 9])
def test_the_adjoint_is_exact_and_the_input_is_kept(slices):
    operator = SlopedProjector(
        blank_cone((slices, 6, 7), rows=9, bins=12, angles=[[0, 50], [9, 7]])
    )
    y, x = (np.random.default_rng(0).standard_normal(n, np.float32) for n in operator.shape)
    given = x.copy()
    assert operator.matvec(x) @ y == pytest.approx(x @ operator.rmatvec(y), rel=1e-4)
    np.testing.assert_array_equal(x, given)


@pytest.mark.parametrize("own_voxels", [False, True])
def test_the_overshoot_is_removed_only_if_the_data_show_slopes(own_voxels):
    scan = blank_cone()
    uniform, truth = ConeProjector(scan), voxels(scan)[None]
    data = uniform.matvec(truth) if own_voxels else exact(scan, samples=5).ravel()
    data = data + np.random.default_rng(0).normal(0, 0.05, data.size)
    overshooting = truth.copy()
    overshooting[:, 1:-1] -= np.diff(truth, 2, axis=1) / 12
    images = overshooting.copy()
    residual = (uniform.matvec(images) - data).astype(np.float32)
    remove_overshoot(images, scan, residual, np.ones_like(residual))
    left = np.linalg.norm(images - truth) / np.linalg.norm(overshooting - truth)
    assert (left > 0.9) if own_voxels else (left < 0.5)
