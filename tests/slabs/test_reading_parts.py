from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from slab_hooks import cheap_flow

from cil_mmgksof.driver import reconstruct
from cil_mmgksof.io import read_result, write
from cil_mmgksof.io.ingest.extent import count_slices
from cil_mmgksof.settings import Settings
from cil_mmgksof.slabs import reconstruct_slabs
from cil_mmgksof.slabs.pools import Pool

pytestmark = pytest.mark.filterwarnings("ignore:not converged")

BRIEF = Settings(quick=True, max_iterations=3, flow_estimator=cheap_flow)


@pytest.fixture
def depths(monkeypatch):
    """The number of slices in each read of a sinogram or of images from HDF5."""
    seen, original = [], h5py.Dataset.__getitem__

    def spy(dataset, *index, **options):
        values = original(dataset, *index, **options)
        if dataset.name in ("/sinogram", "/images"):
            seen.append(values.shape[1])
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", spy)
    return seen


def test_nothing_reads_more_than_its_part(depths, client):
    reconstruct_slabs("scan.h5", "out.h5", slab=2, margin=1, settings=BRIEF, client=client)
    assert set(depths) == {4, 1}  # The slices at a joint are read back one by one.
    depths.clear()
    part = read_result("out.h5", slices=range(5, 8))
    assert depths == [3]
    with h5py.File("out.h5") as file:
        assert file["images"].chunks == (1, 1, 16, 16)
        np.testing.assert_array_equal(part.images, file["images"][:, 5:8])
        np.testing.assert_array_equal(part.flow, file["flow"][:, :, 5:8])


def test_a_range_of_a_bare_array_is_a_volume_of_its_own(scan, client):
    write("part.h5", replace(scan, sinogram=scan.sinogram[:, 3:9], image_shape=(6, 16, 16)))
    np.save("bare.npy", scan.sinogram.swapaxes(1, 2))
    np.savetxt("angles.txt", scan.angles)
    reading = {"angles": "angles.txt", "slices": range(3, 9), "image_shape": (16, 16)}
    options = {"slab": 2, "margin": 1, "settings": BRIEF, "client": client}
    reconstruct_slabs("bare.npy", "first.h5", reading=reading, **options)
    reconstruct_slabs("part.h5", "second.h5", **options)
    np.testing.assert_array_equal(read_result("first.h5").images, read_result("second.h5").images)


def test_slices_are_counted_in_files_far_larger_than_memory():
    with h5py.File("layout.h5", "w") as file:
        file.create_dataset("sinogram", (1000, 4001, 500, 4000), "f4", chunks=True)
    with h5py.File("exchange.h5", "w") as file:
        file.create_dataset("exchange/data", (90000, 4002, 4000), "u2", chunks=True)
    with h5py.File("nexus.h5", "w") as file:
        data = file.create_dataset(
            "entry1/tomo_entry/data/data", (4003, 90000, 4000), "f4", chunks=True
        )
        data.attrs.update(
            data_type="AcquisitionData", dim0="vertical", dim1="angle", dim2="horizontal"
        )
    counts = [count_slices(Path(f"{name}.h5")) for name in ("layout", "exchange", "nexus")]
    assert counts == [4001, 4002, 4003]


@pytest.mark.parametrize("name", ["whole.npz", "whole.nxs"])
def test_slices_of_a_whole_result(scan, name):
    result = reconstruct(scan, settings=BRIEF)
    flow = np.random.default_rng(0).random(result.flow.shape, np.float32)
    write(name, replace(result, flow=flow))
    plane = read_result(name, slices=7)
    np.testing.assert_array_equal(plane.images, result.images[:, 7])
    np.testing.assert_array_equal(plane.flow, flow[:, 1:, 7])


def test_results_do_not_pile_up(client):
    submitted = []

    def submit(task):
        submitted.append(task)
        return client.submit(task, pure=False)

    results = Pool(submit, lambda: 2).run(dict.fromkeys(range(20), int))
    ahead = [len(submitted) - taken for taken, _ in enumerate(results)]
    assert len(ahead) == 20
    assert max(ahead) == 3
