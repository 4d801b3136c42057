import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from shadows import golden, integrals

from cil_mmgksof import phantoms
from cil_mmgksof.scan.blur import estimate_blurred_noise
from cil_mmgksof.scan.noise import estimate_noise, roughness

RNG = np.random.default_rng(0)
DISC = np.tile(50 * np.sqrt(np.maximum(1 - np.linspace(-1.5, 1.5, 400) ** 2, 0)), (60, 1))
NOISE, ONES = 0.2 * RNG.standard_normal(DISC.shape), np.ones_like(DISC)


def test_noise_is_found_under_a_signal_with_edges():
    assert estimate_noise(DISC + NOISE, ONES) == pytest.approx(0.2, rel=0.06)


def test_masked_air_does_not_hide_the_noise():
    sinogram = np.pad((DISC + NOISE) * (DISC > 0), ((0, 0), (300, 300)))
    assert estimate_noise(sinogram, np.ones_like(sinogram)) == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("measure", [estimate_noise, roughness])
def test_weights_whiten_and_dead_pixels_are_ignored(measure):
    weights = RNG.uniform(0.1, 3, DISC.shape)
    values = NOISE / np.sqrt(weights)
    values[:, ::17], weights[:, ::17] = 1e6, 0
    assert measure(values, weights) == pytest.approx(0.2, rel=0.03)
    assert measure(values[:, :4], weights[:, :4]) == 0


def test_roughness_ignores_a_smooth_bias():
    assert roughness(NOISE + 5 * np.sin(np.arange(400) / 20), ONES) == pytest.approx(0.2, rel=0.03)


@pytest.mark.parametrize("signal", [DISC, 0 * DISC, 5 * ONES], ids=["disc", "air", "interior"])
@pytest.mark.parametrize("views", [60, 1])
def test_blurred_noise_is_found_whole(signal, views):
    noise = gaussian_filter1d(NOISE, 0.7)
    sinogram, weights = (each.reshape(views, -1) for each in (signal + noise, ONES))
    assert estimate_noise(sinogram, weights) < 0.6 * noise.std()
    assert estimate_blurred_noise(sinogram, weights) == pytest.approx(noise.std(), rel=0.1)


@pytest.mark.parametrize("phantom", [phantoms.blocks, phantoms.pinball])
@pytest.mark.parametrize("side", [12, 24])
@pytest.mark.parametrize("views", [30, 6, 1])
def test_a_small_object_is_not_taken_for_blurred_noise(phantom, side, views):
    angles = phantoms.schedule("shifted", frames=6, views=5)
    scan = phantoms.simulate(phantom, image_shape=(side, side), angles=angles, noise=0.1).scan
    sinogram = scan.sinogram.reshape(views, -1)
    weights = np.ones_like(sinogram)
    assert estimate_blurred_noise(sinogram, weights) == estimate_noise(sinogram, weights)


@pytest.mark.parametrize("seed", range(8))
def test_the_crown_of_a_round_object_is_not_taken_for_air(seed):
    random = np.random.default_rng(seed)
    grains = [(*random.uniform(-11, 11, 2), 2.5, random.choice([-1, 1.3])) for _ in range(10)]
    sinogram = integrals(lambda t: [(0, 0, 17, 1), *grains], golden(1, 72, 180), bins=48)[0]
    sinogram += random.standard_normal(sinogram.shape)
    assert estimate_blurred_noise(sinogram, np.ones_like(sinogram)) < 2
