import numpy as np
import pytest

from cil_mmgksof import phantoms
from cil_mmgksof.problem.regridding import regridded
from cil_mmgksof.scan.projector import projector


@pytest.mark.parametrize("zoom", [0.5, 2])
@pytest.mark.parametrize(
    ("shape", "beam"), [((33, 41), "fan"), ((18, 24, 24), "parallel"), ((20, 24, 24), "cone")]
)
def test_another_grid_sees_the_same_object(shape, beam, zoom):
    def blob(t, *places):
        return np.exp(-6 * sum((each - 0.1 * n) ** 2 for n, each in enumerate(places)))

    angles = phantoms.schedule("golden", frames=2, views=3)
    scan = regridded(
        phantoms.simulate(blob, image_shape=shape, angles=angles, beam=beam, noise=0).scan, zoom
    )
    sides = [
        scan.pixel_size * side / own for side, own in zip(scan.image_shape, shape, strict=True)
    ]
    sides[0] = 1 if beam == "parallel" else sides[0]
    axes = (
        span * ((2 * np.arange(n) + 1) / n - 1)
        for span, n in zip(sides, scan.image_shape, strict=True)
    )
    images = np.array([blob(0, *np.meshgrid(*axes, indexing="ij"))] * 2)
    found = projector(scan).matvec(images).reshape(scan.sinogram.shape)
    assert np.linalg.norm(found - scan.sinogram) < 0.04 * np.linalg.norm(scan.sinogram)
