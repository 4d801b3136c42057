from dataclasses import replace

import numpy as np
import pytest

from cil_mmgksof import (
    Scan,
    Settings,
    phantoms,
    read,
    read_result,
    reconstruct,
    reconstruct_slabs,
    write,
)
from cil_mmgksof.metrics import relative_error
from cil_mmgksof.scan.projector import projector
from cil_mmgksof.slabs.parts import cut
from cil_mmgksof.slabs.sources import open_volume

pytestmark = pytest.mark.filterwarnings("ignore:not converged", "ignore:the object")


@pytest.mark.parametrize(
    "geometry",
    [
        {},
        {"row_pitch": 0.7, "detector_height": 9.0, "volume_height": 4.0, "axis_offset": 1.5},
        {"row_pitch": 3.1, "detector_tilt": 160.0, "pixel_size": 0.8},
    ],
)
def test_a_slab_explains_its_rows_as_the_whole_volume_does(geometry):
    images = np.random.default_rng(0).random((1, 40, 8, 10), np.float32)
    scan = Scan(
        sinogram=np.zeros((1, 50, 7, 20)),
        image_shape=images.shape[1:],
        angles=[np.arange(7) * 51.0],
        source_distance=60,
        detector_distance=30,
        detector_pitch=1.4,
        **geometry,
    )
    whole = projector(scan)
    write("cone.h5", replace(scan, sinogram=whole.matvec(images.ravel()).reshape(1, 50, 7, 20)))
    volume = open_volume("cone.h5", {}, None)
    for part in cut(40, slab=5, margin=1):
        alone = np.zeros_like(images)
        alone[:, part.solved] = 1
        reached = np.flatnonzero(whole.matvec(alone.ravel()).reshape(50, -1).max(axis=1) > 1e-4)
        assert set(reached) <= set(volume.rows(part))
        if rows := volume.read(part):
            slab, solved = volume.problem(rows, part)
            assert len(solved) < 24
            predicted = projector(slab).matvec(images[:, solved].ravel())
            np.testing.assert_allclose(predicted, slab.sinogram.ravel(), atol=2e-3)


@pytest.fixture(scope="module")
def balls():
    angles = phantoms.schedule("golden", frames=3, views=6, arc=360)
    return phantoms.simulate(
        phantoms.spheres,
        image_shape=(18, 16, 16),
        angles=angles,
        beam="cone",
        duration=0.2,
        oversampling=2,
    )


@pytest.mark.parametrize("reading", [{}, {"slices": range(4, 13)}])
def test_slabs_come_near_the_whole_cone(balls, client, reading):
    write("cone.h5", balls.scan)
    settings = Settings(quick=True, repairs=(), motion=False, max_iterations=40)
    options = {"slab": 6, "margin": 1, "settings": settings, "client": client}
    reconstruct_slabs("cone.h5", "out.h5", reading=reading, **options)
    whole = reconstruct(read("cone.h5", **reading), settings=settings)
    assert relative_error(read_result("out.h5").images, truth=whole.images) < 0.1
