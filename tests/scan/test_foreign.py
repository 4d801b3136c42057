import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator
from unmatched import FAULTS, OURS, SCAN, TRUTH, differences, error, foreign

from cil_mmgksof import Settings, mmgks, solve
from cil_mmgksof.scan.projector import as_projector

RAYS = np.random.default_rng(1).standard_normal(OURS.shape[0])


def dynamic(operator):
    settings = Settings(quick=True, max_iterations=60)
    return solve(
        operator=operator, data=SCAN.sinogram, image_shape=TRUTH.shape, settings=settings
    ).images


def plain(operator):
    options = {"regulariser": differences(), "parameter": 0.3, "max_iterations": 60}
    return mmgks(operator=operator, data=SCAN.sinogram, **options).x


@pytest.mark.parametrize("scale", [1e-9, 0.01, 0.9, 3, 100, 1e9])
def test_the_scale_of_an_adjoint_is_removed(scale):
    found = as_projector(foreign(scale)).rmatvec(RAYS)
    np.testing.assert_allclose(found, OURS.rmatvec(RAYS), atol=1e-4)


def test_a_true_adjoint_keeps_every_bit():
    np.testing.assert_array_equal(as_projector(foreign()).rmatvec(RAYS), OURS.rmatvec(RAYS))


def test_each_frame_has_its_own_scale():
    blocks = [LinearOperator((4, 4), lambda x: 2 * x, lambda y, s=s: s * y) for s in (0.1, 30)]
    np.testing.assert_allclose(as_projector(blocks).rmatvec(np.ones(8)), 2, rtol=1e-6)


@pytest.mark.parametrize("method", [dynamic, plain])
def test_images_are_as_good_as_with_the_true_adjoint(method):
    best = error(method(OURS))
    for scale, back, allowance in FAULTS:
        assert error(method(foreign(scale, back))) < (1 + allowance) * best


@pytest.mark.parametrize("scale", [0, -1, np.nan])
def test_what_is_no_adjoint_at_all_is_refused(scale):
    with pytest.raises(ValueError, match="adjoint is not its transpose"):
        as_projector(foreign(scale))


def test_the_adjoint_of_another_geometry_is_warned_of():
    with pytest.warns(UserWarning, match="same angles and order of axes"):
        as_projector(foreign(back=lambda y: OURS.rmatvec(y).reshape(TRUTH.shape)[..., ::-1]))
