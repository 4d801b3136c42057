import numpy as np
import pytest
from examples import bare_result, grains
from scipy.ndimage import gaussian_filter

from cil_mmgksof.analysis.windows import TILE_SIDES

spaces = pytest.mark.parametrize("space", [(48, 48), (24, 24, 24)])


def sliding(image, *, claimed=1.0, frames=2, gain=1.0):
    """A result in which an image moves one column a frame, and the flow says `claimed`."""
    flow = np.zeros((frames - 1, image.ndim, *image.shape))
    flow[:, -1] = claimed
    return bare_result([gain**n * np.roll(image, n, -1) for n in range(frames)], flow)


def middle(result):
    scores = result.confidence()[0]
    return scores[tuple(slice(size // 3, -size // 3) for size in scores.shape)].mean()


@spaces
def test_it_is_high_on_texture_only_if_the_flow_is_right_and_the_contrast_stays(space):
    assert middle(sliding(grains(space))) > 0.65
    assert middle(sliding(grains(space), claimed=-1)) < 0.15
    assert middle(sliding(grains(space), gain=1.4)) < 0.15


@spaces
def test_it_is_low_without_structure_in_every_direction(space):
    across = np.indices(space)
    assert middle(sliding(np.ones(space))) < 0.01
    assert middle(sliding(1.0 + (across[-2] > 0.4 * across[-1] + 0.3 * space[0]), claimed=1)) < 0.1
    assert middle(sliding(np.broadcast_to(grains(space[1:]), space))) < 0.01


def test_it_is_low_in_air_and_in_noise():
    image = grains((48, 96)) * np.where(np.arange(96) < 48, 1, 0.03)
    scores = sliding(image).confidence()[0]
    assert scores[:, 8:40].mean() > 0.65
    assert not scores[:, 52:90].any()
    noise = 1 + 0.3 * np.random.default_rng(0).standard_normal((2, 48, 48))
    assert bare_result(noise, np.zeros((1, 2, 48, 48))).confidence().max() < 0.15
    assert not bare_result(0 * noise, np.zeros((1, 2, 48, 48))).confidence().any()


def test_a_thin_volume_is_judged_in_its_plane_and_no_scale_matters():
    image = grains((32, 32))
    thin = sliding(1e-6 * np.array([image, image])).confidence()
    np.testing.assert_allclose(thin[:, 1], sliding(image).confidence(), atol=1e-4)


def test_parts_agree_with_the_whole(monkeypatch):
    result = sliding(grains((70, 60)))
    result.flow[:] += 20 * gaussian_filter(np.random.default_rng(1).normal(size=(2, 70, 60)), 6)
    whole = result.confidence()
    monkeypatch.setitem(TILE_SIDES, 2, 25)
    np.testing.assert_allclose(result.confidence(), whole, atol=1e-5)


def test_a_path_is_spoiled_by_one_bad_step_or_by_leaving():
    result = sliding(grains((48, 48)), frames=5)
    steps = result.confidence()
    forwards, backwards = result.confidence(0), result.confidence(2)
    met = np.array([steps[n, 20, 20 + n] for n in range(4)])
    assert forwards[4, 20, 20] == pytest.approx(4 / (1 / met).sum())
    assert backwards[0, 20, 22] == pytest.approx(2 / (1 / met[:2]).sum())
    assert forwards[2, :, 45].min() > 0 == forwards[3, :, 45].max()
    result.images[2] = grains((48, 48), seed=1)
    assert result.confidence(0)[4].mean() < 0.2 < 0.65 < result.confidence(0)[1, :, :40].mean()


def test_a_strong_feature_does_not_vouch_for_the_blank_around_it():
    radius = np.hypot(*(np.indices((48, 48)) - 24))
    scores = sliding(0.2 + (radius < 5)).confidence()[0]
    assert scores[radius < 5].min() > 0.6
    assert scores[radius > 9].max() < 0.2
