import numpy as np
import pytest

from cil_mmgksof import phantoms


@pytest.fixture(scope="session")
def simulation():
    """Four frames of 20 × 24, whose angles differ."""
    angles = phantoms.schedule("shifted", frames=4, views=6)
    return phantoms.simulate(
        phantoms.pinball, image_shape=(20, 24), angles=angles, beam="fan", duration=0.3
    )


@pytest.fixture
def gaussian():
    """A function that fills a geometry with normal noise, a harder test than CIL's uniform kind."""
    rng = np.random.default_rng(0)

    def fill(geometry):
        container = geometry.allocate(0)
        for part in getattr(container, "containers", [container]):
            part.fill(rng.standard_normal(part.shape).astype(part.dtype))
        return container

    return fill


@pytest.fixture
def check_adjoint(gaussian):
    """A function that checks the adjoint, and that `out` is overwritten and returned."""

    def check(operator, tolerance=1e-6):
        x, y = gaussian(operator.domain_geometry()), gaussian(operator.range_geometry())
        forward, back = operator.range_geometry().allocate(np.nan), x * np.nan
        assert operator.direct(x, forward) is forward
        assert operator.adjoint(y, out=back) is back
        assert abs(forward.dot(y) - x.dot(back)) < tolerance * forward.norm() * y.norm()

    return check
