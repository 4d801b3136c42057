"""MMGKSOF with a reference scan, and with frames of unequal views."""

from dataclasses import replace

import discs
import numpy as np
import pytest

import cil_mmgksof
from cil_mmgksof import Settings, join_frames, reconstruct
from cil_mmgksof.io.reference_files import ReferenceFile
from cil_mmgksof.metrics import relative_error

pytestmark = pytest.mark.cil
SHORT = Settings(max_iterations=30, repairs=())


def solved(operator, data, **options):
    algorithm = cil_mmgksof.MMGKSOF(operator=operator, data=data, settings=SHORT, **options)
    algorithm.run(30, verbose=0)
    return algorithm.result()


def image_data(values, size=1.0):
    from cil.framework import ImageData, ImageGeometry

    sizes = {f"voxel_size_{axis}": size for axis in "xyz"}
    return ImageData(values, geometry=ImageGeometry(*values.shape[::-1], **sizes))


@pytest.mark.parametrize("backend", ["matrix", "astra-cpu"])
@pytest.mark.parametrize("kind", ["scan", "volume"])
def test_it_gives_what_reconstruct_does(backend, kind):
    if backend != "matrix":
        pytest.importorskip("astra")
    scan, dense = discs.sparse_scan(views=3), discs.dense_scan(shift=(1, 0))
    weights = np.ones_like(scan.sinogram)
    weights[1, 1] = 0
    operator, data, trust = cil_mmgksof.from_scan(
        scan := replace(scan, weights=weights), backend=backend
    )
    given, plain = cil_mmgksof.from_scan(dense).data[0], dense
    if kind == "volume":
        given, plain = image_data(discs.image(96), 0.5), discs.image()
    result = solved(operator, data, weights=trust, reference_scan=given)
    expected = reconstruct(scan, settings=SHORT, reference_scan=plain)
    assert relative_error(result.images, truth=expected.images) < (
        0.01 if backend == "matrix" else 0.05
    )
    assert result.findings[0].mended


def test_blocks_of_unequal_views_have_their_geometry():
    from cil.framework import BlockDataContainer

    scans = [discs.dense_scan(), discs.sparse_scan()]
    data = BlockDataContainer(*(b for s in scans for b in cil_mmgksof.from_scan(s).data.containers))
    grid = image_data(discs.image()).geometry
    operator = cil_mmgksof.DynamicProjectionOperator.from_geometries(
        data.geometry, image_geometry=grid
    )
    expected = reconstruct(join_frames(scans), settings=SHORT, reference_scan=discs.image())
    result = solved(operator, data, reference_scan=discs.image())
    assert relative_error(result.images, truth=expected.images) < 0.01


def test_a_mismatch_warns_and_an_unknown_geometry_is_refused():
    from cil.optimisation.operators import IdentityOperator

    operator, data, _ = cil_mmgksof.from_scan(discs.sparse_scan())
    with pytest.warns(UserWarning, match="does not match"):
        cil_mmgksof.MMGKSOF(
            operator=operator, data=data, reference_scan=discs.image().clip(0, 0.05)
        )
    image = image_data(discs.image())
    with pytest.raises(ValueError, match="geometry can be told"):
        cil_mmgksof.MMGKSOF(
            operator=IdentityOperator(image.geometry), data=image, reference_scan=image
        )


def test_cils_file_of_a_volume_opens_in_any_order_of_axes(tmp_path):
    from cil.io import NEXUSDataWriter

    values = np.random.default_rng(0).random((3, 4, 5), np.float32)
    stored = image_data(values.copy(), 0.5)
    stored.reorder(["horizontal_x", "vertical", "horizontal_y"])
    NEXUSDataWriter(data=stored, file_name=str(tmp_path / "volume.nxs")).write()
    volume = ReferenceFile(tmp_path / "volume.nxs", {"slices": range(1, 3)}).read((2, 4, 5))
    np.testing.assert_array_equal(volume.values, values[1:])
    assert volume.pixel_size == (0.5, 0.5, 0.5)
