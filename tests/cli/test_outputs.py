"""What an output may replace, and what becomes of a result that cannot be written."""

import errno
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from limits import file_size_limit

from cil_mmgksof import read_result, write
from cil_mmgksof.io.storage import results

STORED = Path(__file__).parents[1] / "io" / "stored"
RUN = "reconstruct scan.npz --quiet --quick --iterations 2 -o"


def raw_hdf5(path):
    with h5py.File(path, "w") as file:
        file["entry/data/data"] = np.ones((3, 4))


def copy_of(name):
    return lambda path: shutil.copy(STORED / name, path)


PRECIOUS = [
    ("raw.nxs", raw_hdf5),
    ("raw.tif", lambda path: tifffile.imwrite(path, np.ones((5, 6), "u2"), imagej=True)),
    ("raw.npz", lambda path: np.savez(path, counts=np.ones(3))),
    ("cut.h5", lambda path: path.write_bytes((STORED / "scan_v1.h5").read_bytes()[:999])),
    ("ours.npz", copy_of("scan_v1.npz")),
    ("checkpoint.npz", copy_of("checkpoint_v1.npz")),
    ("unfinished.h5", copy_of("store_v1.h5")),
]


@pytest.mark.parametrize(("name", "make"), [*PRECIOUS, ("a.npz", lambda p: p.write_text("notes"))])
def test_the_command_replaces_nothing_but_a_result_unasked(command, name, make):
    make(Path(name))
    before = Path(name).read_bytes()
    status, _, [error] = command(f"{RUN} {name}")
    assert (status, Path(name).read_bytes()) == (1, before)
    assert "--overwrite" in error
    assert command(f"{RUN} {name} --overwrite")[0] == 0
    assert command(f"{RUN} {name} --iterations 3")[0] == 0
    assert len(read_result(name).history["residual"]) == 3


@pytest.mark.parametrize(("name", "make"), PRECIOUS)
def test_write_keeps_what_may_be_measurements(name, make):
    result = read_result(STORED / "result_v1.npz")
    make(Path(name))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(name, result)
    write(name, result, overwrite=True)
    np.testing.assert_array_equal(read_result(name).images, result.images)


@pytest.mark.parametrize(
    "content", [b"", b"notes", (STORED / "result_v1.nxs").read_bytes()], ids=len
)
def test_write_replaces_anything_else(content):
    Path("a.nxs").write_bytes(content)
    write("a.nxs", read_result(STORED / "result_v1.npz"))
    assert read_result("a.nxs").images.shape == (2, 2, 3)


@pytest.mark.parametrize("name", ["a.npz", "a.nxs", "a.h5", "a.tif"])
def test_a_full_disk_everywhere_is_one_message(command, name):
    with file_size_limit(4096):
        status, _, [error] = command(f"{RUN} {name}")
    assert status == 1
    assert error.startswith(f"error: {name}: File too large")
    assert error.endswith("could not be saved anywhere else either")
    assert list(Path().iterdir()) == [Path("scan.npz")]


def test_a_result_whose_disk_is_full_is_saved_elsewhere(command, monkeypatch):
    def full(path, _):
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    monkeypatch.setitem(results.WRITERS, ".nxs", full)
    status, _, [error] = command(f"{RUN} a.nxs --checkpoint run.ckpt")
    [refuge] = Path.cwd().glob("a-rescued-*.npz")
    assert error == f"error: a.nxs: No space left on device; the result is in {refuge} instead"
    assert (status, Path("run.ckpt").exists()) == (1, True)
    command(f"{RUN} a.npz")
    np.testing.assert_array_equal(read_result(refuge).images, read_result("a.npz").images)
