import numpy as np
import pytest
from scipy import ndimage

pytestmark = pytest.mark.cil

AXES = ["channel", "vertical", "horizontal_y", "horizontal_x"]


def grid(space, frames=3, **options):
    from cil.framework import ImageGeometry

    return ImageGeometry(*space[::-1], channels=frames, **options)


def random_flow(space, frames):
    return np.random.default_rng(0).normal(0, 1.5, (frames, len(space), *space))


def warped(image, flow):
    return ndimage.map_coordinates(image, np.indices(image.shape) + flow, order=1, mode="nearest")


@pytest.mark.parametrize("space", [(6, 7), (4, 6, 7)])
@pytest.mark.parametrize("frames", [2, 3])
@pytest.mark.parametrize("options", [{}, {"dtype": np.float64}, {"dimension_labels": AXES[::-1]}])
def test_the_operators_are_scipys_interpolation(space, frames, options, gaussian, check_adjoint):
    from cil_mmgksof.plugin import MotionOperator, WarpingOperator

    geometry, flow = grid(space, frames, **options), random_flow(space, frames)
    x = gaussian(geometry)
    ordered = np.transpose if "dimension_labels" in options else np.asarray
    u = ordered(x.array)
    warp, motion = WarpingOperator(geometry, flow=flow), MotionOperator(geometry, flow=flow[1:])
    np.testing.assert_allclose(ordered(warp.direct(x).array), [*map(warped, u, flow)], atol=1e-5)
    differences = np.squeeze(u[:-1] - [*map(warped, u[1:], flow[1:])])
    np.testing.assert_allclose(ordered(motion.direct(x).array), differences, atol=1e-5)
    assert motion.direct(x).dtype == x.dtype
    check_adjoint(warp)
    check_adjoint(motion)


def test_one_image_is_warped_in_place(gaussian):
    from cil_mmgksof.plugin import WarpingOperator

    x, (flow,) = gaussian(grid((6, 7), 1)), random_flow((6, 7), 1)
    expected = warped(x.array, np.rint(flow))
    WarpingOperator(x.geometry, flow=flow, interpolation="nearest").direct(x, out=x)
    np.testing.assert_allclose(x.array, expected, atol=1e-6)


def test_a_new_flow_changes_the_operator_and_its_norm():
    from cil_mmgksof.plugin import MotionOperator

    motion = MotionOperator(grid((4, 5), 2))
    assert motion.norm() == pytest.approx(np.sqrt(2), rel=1e-3)
    to_one_corner = -np.indices((4, 5), np.float32)[None]
    motion.flow = to_one_corner
    to_one_corner[:] = 0
    assert motion.norm() == pytest.approx(np.sqrt(21), rel=1e-3)
    assert motion.flow.min() == -4
    with pytest.raises(ValueError, match="read-only"):
        motion.flow[:] = 0


def test_cils_cgls_solves_a_block_system_with_them(gaussian):
    from cil.framework import BlockDataContainer
    from cil.optimisation.algorithms import CGLS
    from cil.optimisation.operators import BlockOperator, IdentityOperator

    from cil_mmgksof.plugin import MotionOperator, WarpingOperator

    geometry, flow = grid((6, 7)), random_flow((6, 7), 3)
    warp, motion = WarpingOperator(geometry, flow=flow), MotionOperator(geometry, flow=flow[1:])
    truth = gaussian(geometry)
    data = BlockDataContainer(truth, warp.direct(truth), 2 * motion.direct(truth))
    operator = BlockOperator(IdentityOperator(geometry), warp, 2 * motion)
    cgls = CGLS(initial=geometry.allocate(0), operator=operator, data=data)
    cgls.run(40, verbose=0)
    np.testing.assert_allclose(cgls.solution.array, truth.array, atol=1e-3)


def test_bad_arguments_are_refused():
    from cil_mmgksof.plugin import MotionOperator

    motion = MotionOperator(grid((6, 7)))
    for call, message in [
        (lambda: MotionOperator(grid((6, 7), 1)), "two or more frames"),
        (lambda: MotionOperator((3, 6, 7)), "ImageGeometry"),
        (lambda: setattr(motion, "flow", np.zeros((3, 2, 6, 7))), r"shape \(2, 2, 6, 7\)"),
        (lambda: setattr(motion, "flow", np.full((2, 2, 6, 7), np.nan)), "NaN"),
        (lambda: motion.direct(grid((7, 6)).allocate()), r"x must have shape \(3, 6, 7\)"),
        (lambda: motion.direct(grid((6, 7), dtype=np.complex64).allocate()), "complex"),
        (lambda: motion.direct(np.zeros((3, 6, 7))), "CIL container"),
        (lambda: motion.direct(grid((6, 7)).allocate(), grid((6, 7)).allocate()), "out must"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
