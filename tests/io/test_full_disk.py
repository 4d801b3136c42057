import errno
from pathlib import Path

import h5py
import numpy as np
import pytest
from limits import file_size_limit

from cil_mmgksof.io.atomic import replacing
from cil_mmgksof.io.hdf5_writing import writing_hdf5

VALUES = np.arange(60_000, dtype=np.float32).reshape(60, -1)


def fill_hdf5(path):
    with writing_hdf5(path) as file:
        file["whole"] = VALUES
        file.create_dataset("chunked", data=VALUES, chunks=(1, 100))
        file.update({f"note{number}": "text" for number in range(200)})


def test_an_hdf5_file_is_an_ordinary_one(tmp_path):
    fill_hdf5(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal([file["whole"], file["chunked"]], [VALUES] * 2)
        assert file["note199"][()] == b"text"


@pytest.mark.parametrize("size", [0, 3000, 200_000])
@pytest.mark.parametrize("fill", [fill_hdf5, VALUES.tofile])
def test_a_full_disk_is_one_error_and_keeps_the_old_file(tmp_path, fill, size):
    path = tmp_path / "a.h5"
    path.write_text("old")
    with pytest.raises(OSError) as failure, file_size_limit(size), replacing(path) as partial:
        fill(partial)
    assert (failure.value.errno, Path(failure.value.filename)) == (errno.EFBIG, path)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]
