"""Datasets whose values lie in other files give what HDF5 would, or name what is missing."""

import h5py
import numpy as np
import pytest

from cil_mmgksof.io.loading import load

VALUES = np.random.default_rng(0).integers(1, 999, (12, 4, 6)).astype(">u2")
PARTS = [(), np.s_[3:8, 1:3], np.s_[5], np.s_[11:, :, 2:3], np.s_[0, 2]]


def virtual(path, parts, shape=VALUES.shape):
    """`parts` are pairs of a place and a source."""
    layout = h5py.VirtualLayout(shape, VALUES.dtype)
    for place, source in parts:
        layout[place] = source
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout, fillvalue=7)
    return h5py.VirtualSource(path.name, "data", shape)


def plain(path, values):
    with h5py.File(path, "w") as file:
        file["data"] = values
    return h5py.VirtualSource(path.name, "data", values.shape)


@pytest.fixture
def nested(tmp_path):
    """Interleaved, single, flattened and cropped sources behind another file, with one gap."""
    inner = [
        (np.s_[0:6:2], plain(tmp_path / "even.h5", VALUES[0:6:2])),
        (np.s_[1:6:2], plain(tmp_path / "all.h5", VALUES)[1:6:2]),
        (np.s_[6], plain(tmp_path / "one.h5", VALUES[6])),
        (np.s_[7], plain(tmp_path / "flat.h5", VALUES[7].ravel())),
        (np.s_[8:, :3], plain(tmp_path / "module.h5", VALUES[8:, :3])),
    ]
    virtual(tmp_path / "scan.h5", [(np.s_[:], virtual(tmp_path / "master.h5", inner))])
    return tmp_path / "scan.h5"


def part_of(path, index=()):
    with h5py.File(path) as file:
        return load(file["data"], index)


def test_nested_sources_give_what_hdf5_does(nested):
    with h5py.File(nested) as file:
        right = file["data"][()]
    np.testing.assert_array_equal(right[:8], VALUES[:8])
    for index in PARTS:
        np.testing.assert_array_equal(part_of(nested, index), right[index])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "even.h5, which is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:999]), "even.h5 is truncated"),
        (lambda path: h5py.File(path, "w").close(), "data in even.h5, which has none"),
        (lambda path: plain(path, VALUES[:2]), r"even.h5 has shape \(2, 4, 6\)"),
    ],
)
def test_a_source_behind_another_is_never_read_as_zeros(nested, spoil, cause):
    spoil(nested.parent / "even.h5")
    with pytest.raises(ValueError, match=cause):
        part_of(nested)


def test_more_sources_than_may_be_open(tmp_path):
    resource, psutil = pytest.importorskip("resource"), pytest.importorskip("psutil")
    rows = VALUES.reshape(48, 6)
    parts = [(n, plain(tmp_path / f"{n}.h5", row)) for n, row in enumerate(rows)]
    virtual(tmp_path / "scan.h5", parts, rows.shape)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 20, limits[1]))
    try:
        found = part_of(tmp_path / "scan.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    np.testing.assert_array_equal(found, rows)


def test_external_storage_lies_beside_its_file(tmp_path):
    raw, cut = VALUES.tobytes(), 100
    (tmp_path / "a.raw").write_bytes(b"head" + raw[:cut])
    (tmp_path / "b.raw").write_bytes(raw[cut:])
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        places = [("./a.raw", 4, cut), ("b.raw", 0, h5py.h5f.UNLIMITED)]
        file.create_dataset("data", VALUES.shape, VALUES.dtype, external=places)
    for index in PARTS:
        np.testing.assert_array_equal(part_of(tmp_path / "scan.h5", index), VALUES[index])
    (tmp_path / "b.raw").write_bytes(raw[cut:-1])
    with pytest.raises(ValueError, match=r"b\.raw, which is truncated"):
        part_of(tmp_path / "scan.h5")
