import numpy as np
import pytest
from dense import check_stencil, matrix_of, warped

from cil_mmgksof.motion.constancy import BrightnessConstancy
from cil_mmgksof.motion.motion_term import MotionTerm
from cil_mmgksof.motion.resample import resize, resize_flow, typical_peak
from cil_mmgksof.motion.warp import Warp, carry
from cil_mmgksof.threads import use_threads


def random_case(seed):
    """Frames and a flow that often leaves them, in 2D or 3D, with sides down to one pixel."""
    rng = np.random.default_rng(seed)
    frames, space = rng.integers(2, 5), tuple(rng.integers(1, 6, 2 + seed % 2).tolist())
    flow = 2 * rng.standard_normal((frames - 1, len(space), *space), "f")
    return rng, rng.standard_normal((frames, *space), "f"), flow


@pytest.mark.parametrize("interpolation", ["linear", "nearest"])
@pytest.mark.parametrize("seed", range(10))
def test_warp_agrees_with_scipy_and_has_an_exact_adjoint(seed, interpolation):
    rng, images, flow = random_case(seed)
    warp = Warp.along(flow, interpolation=interpolation)
    expected = warped(images[1:], flow if interpolation == "linear" else flow.round())
    np.testing.assert_allclose(warp.matvec(images[1:]), expected.ravel(), atol=1e-5)
    check_stencil(warp, rng)


@pytest.mark.parametrize("space", [(5, 43), (3, 4, 27), (30, 1), (2, 12, 3)])
def test_a_smooth_flow_on_a_coarser_grid_is_followed_in_stretches(space):
    rng = np.random.default_rng(0)
    images = rng.standard_normal((2, *space), "f")
    flow = 0.2 + 0.1 * rng.standard_normal((2, len(space), *np.minimum(space, 2)), "f")
    for share, warp in zip((-0.5, 0.5), Warp.half_way(flow, space), strict=True):
        expected = warped(images, share * resize_flow(flow, space))
        np.testing.assert_allclose(warp.matvec(images), expected.ravel(), atol=1e-4)
        check_stencil(warp, rng)


@pytest.mark.parametrize("seed", range(10))
def test_motion_term_is_block_bidiagonal(seed):
    rng, images, flow = random_case(seed)
    for earlier, later in [(0, 1), (-1, 0), (-0.5, 0.5), (0, 0)]:
        first, second = (Warp.along(share * flow) if share else None for share in (earlier, later))
        term = MotionTerm(images.shape, earlier=first, later=second)
        expected = warped(images[:-1], earlier * flow) - warped(images[1:], later * flow)
        np.testing.assert_allclose(term.matvec(images), expected.ravel(), atol=1e-5)
        check_stencil(term, rng)


def test_threads_do_not_race_in_the_adjoint():
    rng = np.random.default_rng(0)
    flow = 5 * rng.standard_normal((7, 2, 200, 200), "f")
    term = MotionTerm((8, 200, 200), earlier=Warp.along(-flow), later=Warp.along(flow))
    y, answers = rng.standard_normal(term.shape[0]), []
    for threads in (1, 3, 8):
        with use_threads(threads):
            answers.append(term.rmatvec(y))
    np.testing.assert_array_equal(answers, [answers[0]] * 3)


@pytest.mark.parametrize("seed", range(4))
def test_brightness_constancy_is_a_scalar_product_a_pixel(seed):
    rng, _, slopes = random_case(seed)
    operator, flow = BrightnessConstancy(slopes), rng.standard_normal(slopes.shape)
    expected = np.sum(slopes * flow, axis=1).ravel()
    np.testing.assert_allclose(matrix_of(operator) @ flow.ravel(), expected, atol=1e-5)
    check_stencil(operator, rng)


def test_the_reverse_of_a_zoom():
    offsets = (np.indices((21, 21), "f") - 10)[None]
    reverse = -carry(0.1 * offsets, 1)
    np.testing.assert_allclose(reverse, (1 / 1.1 - 1) * offsets, atol=1e-3)


def test_resizing_keeps_ramps_and_rescales_flow():
    ramp = np.tile(np.arange(16, dtype="f"), (1, 6, 1))
    np.testing.assert_allclose(resize(ramp, (3, 8))[0, 1, 1:-1], np.arange(2.5, 13, 2))
    flow = resize_flow(np.ones((1, 2, 6, 16), "f"), (3, 32))
    np.testing.assert_allclose(flow[0, :, 1, 5], [0.5, 2])


def test_typical_peak_is_the_objects_value():
    images = np.zeros((2, 100, 100), "f")
    images[:, 20:70, 30:60] = 3e-20
    images[0, 0, 0] = 6e-20
    assert typical_peak(images) == pytest.approx(3e-20, rel=0.01, abs=0)
