import io
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from matfiles import matrix_variables, save_mat
from scipy import sparse

from cil_mmgksof.io import read

SINOGRAM = np.random.default_rng(0).random((6, 10, 7))
ANGLES = np.arange(10) * 18.0
VARIABLES = matrix_variables([sparse.csr_matrix(np.ones((70, 4)))] * 6, np.ones((6, 2, 2)), 7)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["sinogram"] = SINOGRAM


def save_pages(path):
    for page in SINOGRAM:
        tifffile.imwrite(path, page, append=True, metadata=None)


SAVERS = {
    "a.npz": lambda path: np.savez_compressed(path, sinogram=SINOGRAM),
    "a.npy": lambda path: np.save(path, SINOGRAM),
    "a.h5": save_hdf5,
    "a.tif": lambda path: tifffile.imwrite(path, SINOGRAM),
    "imagej.tif": lambda path: tifffile.imwrite(path, np.float32(SINOGRAM), imagej=True),
    "pages.tif": save_pages,
    "v5.mat": lambda path: save_mat(path, VARIABLES, 5),
    "v7.mat": lambda path: save_mat(path, VARIABLES, 7.3),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_truncated_file_never_gives_less_data(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path)
    options = {} if name.endswith(".mat") else {"angles": ANGLES}
    whole, expected, refusals = path.read_bytes(), read(path, **options).sinogram, 0
    for size in np.linspace(0, len(whole) - 1, 40, dtype=int):
        path.write_bytes(whole[:size])
        try:
            np.testing.assert_array_equal(read(path, **options).sinogram, expected)
        except ValueError as error:
            assert str(error).startswith(f"{path}: ")
            refusals += 1
    assert refusals >= 20


def test_a_header_that_claims_an_absurd_size(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5, 10**3)}
    np.lib.format.write_array_header_1_0(header, claim)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("sinogram.npy", header.getvalue())
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match=r"claims shape \(100000, 100000, 1000\)"):
            read(tmp_path / name, angles=ANGLES)

    tifffile.imwrite(tmp_path / "a.tif", np.ones((2, 2), "f4"), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**7)
    with pytest.raises(MemoryError, match=r"a\.tif.* GB"):
        read(tmp_path / "a.tif", angles=ANGLES)


def test_a_dataset_that_was_never_written(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("sinogram", SINOGRAM.shape, "f4")
    with pytest.raises(ValueError, match="never written"):
        read(tmp_path / "a.h5", angles=ANGLES)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([{"a": 1}])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", sinogram=objects)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="pickled"):
            read(tmp_path / name, angles=ANGLES)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("offset", "value"),
    [(48, 0), (48, 14), (48, 200), (16, 5), (16, 0), (17, 8), (28, 0)],
    ids=["no type", "matrix type", "unknown type", "sparse", "no class", "complex", "no shape"],
)
def test_scrambled_mat_headers_do_not_reach_scipy(tmp_path, offset, value, compressed):
    path = save_mat(tmp_path / "a.mat", {"x": np.ones(3)}, 5)
    header, variable = path.read_bytes()[:128], bytearray(path.read_bytes()[128:])
    variable[offset] = value
    if compressed:
        packed = zlib.compress(variable)
        variable = struct.pack("=II", 15, len(packed)) + packed
    path.write_bytes(header + 2 * variable)
    with pytest.raises(ValueError, match="damaged"):
        read(path)
