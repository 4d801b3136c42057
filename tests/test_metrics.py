import numpy as np
import pytest
from scipy import sparse
from skimage.metrics import structural_similarity

from cil_mmgksof.metrics import endpoint_error, global_ssim, prediction_error, relative_error, ssim
from cil_mmgksof.scan.record import Scan

TRUTH = np.random.default_rng(0).random((2, 9, 9)) * [[[0.01]], [[0.05]]]
IMAGES = 0.8 * TRUTH + np.random.default_rng(1).normal(0, 0.005, TRUTH.shape)


def test_every_frame_counts_equally_in_the_relative_error():
    assert relative_error(TRUTH * [[[1.1]], [[0.7]]], truth=TRUTH) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("metric", "options"),
    [(ssim, {}), (global_ssim, {"win_size": 9, "use_sample_covariance": False})],
)
def test_ssim_is_scikit_images_with_a_small_or_a_whole_window(metric, options):
    pairs = zip(IMAGES, TRUTH, strict=True)
    values = [structural_similarity(*pair, data_range=np.ptp(TRUTH), **options) for pair in pairs]
    assert metric(IMAGES, truth=TRUTH) == pytest.approx(np.mean(values), rel=1e-4)


def test_the_prediction_error_leaves_out_dead_pixels():
    scan = Scan(
        sinogram=[[[3, 4, np.nan]]], image_shape=(1, 3), matrices=[sparse.eye(3)], weights=[1, 1, 0]
    )
    assert prediction_error([[[3, 5, 9]]], scan=scan) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("metric", "images", "truth", "message"),
    [
        (relative_error, IMAGES[:1], TRUTH, "images must have shape"),
        (relative_error, IMAGES[0], TRUTH[0], r"\(frames, \*space\)"),
        (relative_error, IMAGES, 0 * TRUTH, "all 0"),
        (ssim, IMAGES[:, :5], TRUTH[:, :5], "at least 7 wide"),
        (global_ssim, IMAGES, 0 * TRUTH, "constant"),
    ],
)
def test_what_has_no_score_is_refused(metric, images, truth, message):
    with pytest.raises(ValueError, match=message):
        metric(images, truth=truth)


def test_the_endpoint_error_is_the_mean_length_of_the_miss():
    truth = np.random.default_rng(0).random((2, 2, 1, 2))
    flow = truth + np.array([[[3, 5]], [[4, 12]]])
    assert endpoint_error(flow, truth=truth) == pytest.approx(9)
    assert endpoint_error(flow, truth=truth, where=[[True, False]]) == pytest.approx(5)
    for where, message in (([[1, 0]], "Boolean"), ([[False, False]], "no pixel")):
        with pytest.raises(ValueError, match=message):
            endpoint_error(flow, truth=truth, where=where)
    with pytest.raises(ValueError, match="truth must have shape"):
        endpoint_error(flow[:, :1], truth=truth[:, :1])


@pytest.mark.cil
@pytest.mark.parametrize("metric", [relative_error, ssim, global_ssim])
def test_cils_images_are_scored_in_any_order_of_axes(metric):
    from cil.framework import AcquisitionGeometry, BlockDataContainer, ImageGeometry

    images, truth = (ImageGeometry(9, 9, channels=2).allocate() for _ in range(2))
    images.fill(IMAGES.astype(np.float32))
    truth.fill(TRUTH.astype(np.float32))
    block = BlockDataContainer(*(truth.get_slice(channel=frame) for frame in range(2)))
    images.reorder(["horizontal_x", "channel", "horizontal_y"])
    for true in (truth, block, TRUTH):
        assert metric(images, truth=true) == pytest.approx(metric(IMAGES, truth=TRUTH))
    views = AcquisitionGeometry.create_Parallel2D().set_panel(9).set_angles(range(9)).allocate()
    with pytest.raises(ValueError, match="its axes are: angle, horizontal"):
        metric(views, truth=truth)
