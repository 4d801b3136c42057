from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from shadows import BINS, golden, grains, integrals, scan_of, still

from cil_mmgksof import Settings, reconstruct
from cil_mmgksof.repair.misfit import assess_fit
from cil_mmgksof.scan.projector import projector


def fit_of(residual, data, weights=1):
    residual, data = (each.reshape(-1, 1, each.shape[-1]).astype("f4") for each in (residual, data))
    weights = np.broadcast_to(np.float32(weights), data.shape)
    return assess_fit(residual=residual, data=data, weights=weights, views=(len(data) // 4,) * 4)


@pytest.mark.parametrize("blur", [0.1, 0.6, 1.0])
def test_blurred_noise_is_one_noise_level_and_no_structure(blur):
    exact = integrals(grains, golden(), bins=160)
    noise = np.random.default_rng(0).standard_normal(exact.shape)
    noise = 2 * ndimage.gaussian_filter1d(noise, blur)
    fit = fit_of(-noise, exact + noise)
    assert fit.ratio == pytest.approx(1, rel=0.3)
    assert not fit.cause


def test_the_figures_by_view_and_bin_skip_what_has_no_weight():
    noise = np.random.default_rng(0).standard_normal((40, BINS))
    weights, residual = np.ones(BINS), noise.copy()
    weights[:48], residual[:, :48] = 0, 1e6
    residual[7] *= 3
    fit = fit_of(residual, noise, weights)
    assert fit.by_view[7] == pytest.approx(3, rel=0.25)
    assert np.median(fit.by_view) == pytest.approx(1, rel=0.1)
    assert not fit.by_bin[:48].any()
    assert fit == fit_of(residual, noise, weights) != fit_of(noise, noise, weights)


def test_what_is_fine_across_the_rows_of_a_volume_is_no_structure():
    data = np.repeat(integrals(grains, golden()).reshape(-1, 1, BINS), 12, axis=1).astype("f4")
    arrays = {"data": data, "weights": np.ones_like(data), "views": (10,) * 8}
    signs = np.float32([1, -1] * 6)[:, None]
    assert not assess_fit(residual=0.03 * data * signs, **arrays).cause
    assert assess_fit(residual=0.03 * data, **arrays).cause


def add(where, value):
    def change(sinogram):
        sinogram[where] += value

    return change


@pytest.mark.parametrize(
    ("fields", "change", "words"),
    [
        ({}, None, None),
        ({"noise": 0}, None, None),
        ({"axis": 2}, None, "rotation axis"),
        ({"image_shape": (24, 24)}, None, "beyond the image"),
        ({"image_shape": (38, 38)}, add(..., 5), "air does not read 0"),
        ({}, add(np.s_[1, 2], 60), "view 2 of frame 1"),
        ({}, add(np.s_[..., 20], 60), "every view (20"),
        ({}, add(np.s_[:, 3, 25], -60), "a few measurements"),
        ({}, add(..., np.random.default_rng(0).standard_normal(56)), "rings"),
    ],
)
def test_the_cause_of_a_misfit_is_named(fields, change, words, recwarn):
    def small(t):
        return [(x / 2, y / 2, r / 2, m) for x, y, r, m in still(t)]

    scan = scan_of(small, golden(4, 16), **{"bins": 56, "noise": 0.1} | fields)
    sinogram = scan.sinogram.copy()
    if change:
        change(sinogram)
    scan = replace(scan, sinogram=sinogram)
    settings = Settings(quick=True, repairs=(), motion=False, max_iterations=60)
    images = reconstruct(scan, settings=settings).images
    cause = fit_of(
        projector(scan).matvec(images).reshape(sinogram.shape) - sinogram, sinogram
    ).cause
    assert words in cause if words else not cause
