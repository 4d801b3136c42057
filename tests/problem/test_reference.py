"""A reference scan is aligned, weighted and judged, against exact projections."""

import math
from dataclasses import replace

import discs
import numpy as np
import pytest
from scipy import ndimage

from cil_mmgksof import Scan, Settings, reconstruct, repair_scan
from cil_mmgksof.metrics import relative_error
from cil_mmgksof.problem.finished import FinishedVolume
from cil_mmgksof.problem.problem import Problem
from cil_mmgksof.problem.reference import reference_views
from cil_mmgksof.scan.projector import projector

SHORT = Settings(max_iterations=40, repairs=())


def joined(scan, reference):
    views, (finding,) = reference_views(scan, reference, repairs=())
    return views, finding.values


def miss(views):
    return np.sqrt(np.mean((views.sinogram - discs.projections(views.angles)) ** 2))


@pytest.mark.parametrize("count", [2, 10])
@pytest.mark.parametrize("seed", range(3))
def test_a_reference_that_matches_is_left_as_it_is(count, seed):
    dense = discs.dense_scan(seed=100 + seed)
    views, _ = joined(discs.sparse_scan(views=count, seed=seed), dense)
    np.testing.assert_allclose(views.sinogram, dense.sinogram, atol=1e-5)


def test_motion_within_the_first_frame_is_no_shift():
    angles, times = discs.golden(3, 10), np.arange(30).reshape(3, 10) / 10 - 0.45
    views = [
        discs.projections(angle, shift=(t, -t / 2), turn=2 * t)
        for angle, t in zip(angles.flat, times.flat, strict=True)
    ]
    scan = discs.noisy(np.reshape(views, (3, 10, -1)), angles, times=times)
    added, found = joined(scan, discs.dense_scan())
    assert (found["shift"], found["turn"]) == (0, 0)
    problem = Problem.of_scan(scan, reference=added)
    np.testing.assert_allclose(problem.views.times[:72], 0, atol=1e-12)
    np.testing.assert_allclose(problem.views.given_times, [0, 1, 2], atol=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        {"shift": (0.15, 0)},
        {"shift": (2.5, -1.5), "turn": 4.0},
        {"gain": 1.3, "offset": 0.1},
        {"shift": (1, 1), "pitch": 0.5, "bins": 120},
    ],
    ids=str,
)
def test_another_place_exposure_or_detector_is_undone(change):
    views, found = joined(discs.sparse_scan(), discs.dense_scan(**change))
    place = {name: change[name] for name in ("shift", "turn") if name in change}
    centres = [ndimage.center_of_mass(each**2) for each in (discs.image(**place), discs.image())]
    assert found["shift"] == pytest.approx(math.dist(*centres), abs=0.05)
    assert found["turn"] == pytest.approx(change.get("turn", 0), abs=0.2)
    assert found["gain"] == pytest.approx(1 / change.get("gain", 1), rel=0.005)
    assert miss(views) < 0.015  # The noise is 0.01.


def test_a_scan_with_another_blur_keeps_its_measurements():
    dense = discs.dense_scan(noise=0.03)
    views, _ = joined(discs.sparse_scan(), replace(dense, blur=0.3))
    errors = [each.sinogram - discs.projections(dense.angles) for each in (views, dense)]
    assert views.blur is None
    assert np.corrcoef(*map(np.ravel, errors))[0, 1] > 0.97


def test_it_is_not_sharpened_unless_the_scan_was():
    dense = discs.dense_scan(200, bins=90, noise=0.03)
    dense = replace(dense, sinogram=ndimage.gaussian_filter1d(dense.sinogram, 0.7))
    assert "blur" in [each.fault for each in repair_scan(dense).findings]
    scan = replace(dense, sinogram=dense.sinogram[:, ::10], angles=dense.angles[:, ::10])
    views, _ = reference_views(scan, dense, repairs=("blur",))
    np.testing.assert_allclose(views.sinogram, dense.sinogram, atol=0.005)


def test_a_noisier_reference_weighs_less():
    angles = discs.golden(3, 10)
    scan = discs.noisy(discs.projections(angles), angles, noise=0.05, weights=np.full((), 500))
    views, _ = joined(scan, discs.dense_scan(noise=0.2))
    assert views.weights.mean() == pytest.approx(500 / 16, rel=0.4)


@pytest.mark.parametrize("side", [36, 48, 96])
def test_a_volume_may_have_another_grid_and_scale(side):
    volume = FinishedVolume(1000 * discs.image(side, shift=(-1, 0)), discs.SIDE / side)
    views, found = joined(discs.sparse_scan(), volume)
    assert found["gain"] == pytest.approx(1e-3, rel=0.005)
    assert miss(views) < 0.03


@pytest.mark.parametrize("beam", [{}, {"source_distance": 90.0, "detector_distance": 0.0}])
def test_a_volume_that_sank_is_raised_and_its_unseen_rows_get_no_weight(beam):
    tall = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((20, 24, 24)), 1.5)
    tall = (tall > 0) * (np.hypot(*np.mgrid[-11.5:12, -11.5:12]) < 9) * np.float32(0.1)

    def scanned(volume, angles):
        blank = np.zeros((len(angles), 16, angles.shape[1], 30))
        scan = Scan(sinogram=blank, angles=angles, image_shape=volume.shape, **beam)
        clean = projector(scan).matvec(np.stack([volume] * len(angles))).reshape(blank.shape)
        return replace(scan, sinogram=clean + np.random.default_rng(1).normal(0, 0.01, blank.shape))

    angles = np.arange(48)[None] * 7.5
    views, found = joined(scanned(tall[2:18], discs.golden(2, 8)), scanned(tall[4:20], angles))
    assert found["shift"] == pytest.approx(2, abs=0.1)
    assert not views.weights[0, :2, :, 10:20].any()
    assert views.weights[0, 4:-2].all()
    errors = (views.sinogram - scanned(tall[2:18], angles).sinogram)[views.weights > 0]
    assert errors.std() < 0.03


@pytest.mark.parametrize(
    ("stored", "words"),
    [(np.flipud, "reversed in its rows"), (np.transpose, "transposed")],
)
def test_another_programs_volume_is_put_the_right_way_round(stored, words):
    corners = np.hypot(*np.mgrid[-23.5:24, -23.5:24]) > 24
    volume = FinishedVolume(stored(discs.image()) + np.float32(0.02) * corners)
    views, (finding,) = reference_views(discs.sparse_scan(), volume, repairs=())
    assert f"matches once it is {words};" in finding.message
    assert miss(views) < 0.02


def test_a_flickering_beam_and_a_wobbling_stage_are_no_mismatch():
    random, angles = np.random.default_rng(0), discs.golden(3, 10)
    views = [discs.projections(each, shift=random.uniform(-0.4, 0.4, 2)) for each in angles.flat]
    sinogram = np.reshape(views, (3, 10, -1)) + random.normal(0, 0.05, (3, 10, 1))
    added, found = joined(discs.noisy(sinogram, angles), discs.dense_scan())
    assert added
    assert (found["shift"], found["turn"]) == (0, 0)


@pytest.mark.parametrize("wrong", [discs.image().clip(0, 0.05), -discs.image(), 0 * discs.image()])
def test_one_that_does_not_match_warns_and_is_not_used(wrong):
    scan = discs.sparse_scan()
    with pytest.warns(UserWarning, match="reference scan does not match"):
        result = reconstruct(scan, settings=SHORT, reference_scan=wrong)
    np.testing.assert_array_equal(result.images, reconstruct(scan, settings=SHORT).images)
    assert not result.findings[-1].mended


def test_every_kind_of_reference_improves_every_frame():
    scan, dense = discs.sparse_scan(views=2), discs.dense_scan()
    alone = relative_error(reconstruct(scan, settings=SHORT).images[-1:], truth=discs.image()[None])
    for reference in (dense, discs.image(), reconstruct(dense, settings=SHORT)):
        result = reconstruct(scan, settings=SHORT, reference_scan=reference)
        assert relative_error(result.images[-1:], truth=discs.image()[None]) < alone / 2
        assert result.findings[-1].fault == "reference"
        assert result.fit.by_view.shape == (6,)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("before.npz", "read and read_result open files"),
        (np.ones((40, 40)), "shape of a frame"),
        (np.ones((48, 48, 48)), "is 3D"),
        (np.full((48, 48), np.nan), "NaN"),
        (discs.sparse_scan(), "one frame"),
        (replace(discs.dense_scan(), length_unit="um"), "one unit"),
    ],
)
def test_refusals(reference, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(replace(discs.sparse_scan(), length_unit="mm"), reference_scan=reference)
