import json

import numpy as np
import pytest
import tifffile

from cil_mmgksof.io import read, read_result, results, write
from cil_mmgksof.model.result import Result
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.version import __version__

shapes = pytest.mark.parametrize("shape", [(3, 4, 5), (1, 4, 5), (3, 2, 4, 5), (2, 1, 4, 5)])


def example(shape=(3, 4, 5)):
    frames, *space = shape
    rng = np.random.default_rng(0)
    return Result(
        images=rng.random(shape, np.float32),
        flow=rng.random((frames - 1, len(space), *space), np.float32),
        settings=Settings.paper(noise_norm=0.25),
        converged=True,
        stop_reason="λ settled",
        noise_norm=0.25,
        history={name: rng.random(6) for name in ("parameter", "residual", "objective")},
    )


@shapes
@pytest.mark.parametrize("name", ["result.npz", "result.NXS"])
def test_a_result_comes_back_whole(tmp_path, name, shape):
    write(tmp_path / name, example(shape))
    np.testing.assert_equal(vars(read_result(tmp_path / name)), vars(example(shape)))
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_numpy_alone_reads_an_npz(tmp_path):
    write(tmp_path / "result.npz", example(), pixel_size=0.2)
    stored = dict(np.load(tmp_path / "result.npz"))
    np.testing.assert_array_equal(stored["flow"], example().flow)
    assert json.loads(stored["settings"].item())["noise_norm"] == 0.25
    assert (stored["software"], stored["pixel_size"]) == (f"cil-mmgksof {__version__}", 0.2)


@pytest.mark.cil
@shapes
def test_cil_opens_nexus_as_image_data(tmp_path, shape):
    from cil.framework import ImageData
    from cil.io import NEXUSDataReader

    write(tmp_path / "result.nxs", example(shape), pixel_size=0.2)
    images = NEXUSDataReader(str(tmp_path / "result.nxs")).read()
    assert isinstance(images, ImageData)
    np.testing.assert_array_equal(images.array, example(shape).images.squeeze())
    grid = images.geometry
    assert (grid.channels, grid.voxel_num_x, grid.voxel_size_y) == (shape[0], 5, 0.2)


@shapes
def test_tiff_is_an_imagej_hyperstack_over_time(tmp_path, shape):
    write(tmp_path / "result.tif", example(shape), pixel_size=0.2)
    with tifffile.TiffFile(tmp_path / "result.tif") as file:
        np.testing.assert_array_equal(file.asarray(), example(shape).images.squeeze())
        assert file.imagej_metadata.get("frames", 1) == shape[0]
        assert file.pages[0].resolution == (5, 5)
        description = json.loads(file.imagej_metadata["Info"])
    assert __version__ in description["software"]
    assert json.loads(description["settings"])["noise_norm"] == 0.25


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(path, *_):
        path.write_bytes(b"half")
        raise OSError("no space left")

    (tmp_path / "result.npz").write_bytes(b"old")
    monkeypatch.setitem(results.WRITERS, ".npz", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        write(tmp_path / "result.npz", example())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_results_and_scans_are_not_mistaken_for_each_other(tmp_path):
    write(tmp_path / "result.npz", example())
    with pytest.raises(ValueError, match="holds a result, not a scan"):
        read(tmp_path / "result.npz")
    np.savez(tmp_path / "scan.npz", sinogram=np.ones((2, 3, 4)))
    with pytest.raises(ValueError, match="not a result"):
        read_result(tmp_path / "scan.npz")


def test_a_later_format_is_refused(tmp_path):
    write(tmp_path / "result.npz", example())
    np.savez(tmp_path / "later.npz", **dict(np.load(tmp_path / "result.npz"), format_version=2))
    with pytest.raises(ValueError, match="upgrade"):
        read_result(tmp_path / "later.npz")
