import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from limits import file_size_limit

from cil_mmgksof.io import read, write
from cil_mmgksof.slabs import reconstruct_slabs


@pytest.mark.parametrize(
    ("source", "output", "options", "message"),
    [
        ("scan.h5", "out.h5", {"slab": 0}, "slab must be"),
        ("scan.h5", "out.h5", {"margin": -1}, "margin must be"),
        ("scan.h5", "out.h5", {"slab": 1, "margin": 2}, "no margin"),
        ("scan.h5", "out.h5", {"workers": 0}, "workers must be"),
        ("scan.h5", "out.h5", {"workers": 2, "client": object()}, "cannot go with a cluster"),
        ("scan.h5", "out.h5", {"prepare": lambda scan: scan}, "top of a module"),
        ("scan.h5", "out.h5", {"prepare": lambda scan: (scan, None)}, "must return a Scan"),
        ("scan.h5", "out.h5", {"reading": {"slices": range(5, 13)}}, "from 0 to 11"),
        ("scan.h5", "out.npz", {}, "end it in .h5"),
        ("scan.h5", "scan.h5", {}, "would overwrite"),
        ("scan.h5", "plane.h5", {}, "holds a scan, not a store"),
        ("plane.h5", "out.h5", {}, "one slice"),
        ("scan.npz", "out.h5", {}, "only HDF5, NeXus and .npy"),
    ],
)
def test_bad_input_is_refused_before_any_work(scan, source, output, options, message):
    write("scan.npz", scan)
    write("plane.h5", read("scan.h5", slices=4))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(ValueError, match=message):
        reconstruct_slabs(source, output, **{"slab": 4} | options)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_bad_data_is_found_by_the_survey_and_its_slab_named(client):
    with h5py.File("scan.h5", "r+") as file:
        file["sinogram"][0, 11, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"slices 10:12: .*NaN"):
        reconstruct_slabs("scan.h5", "out.h5", slab=2, margin=0, client=client)
    assert not Path("out.h5").exists()


def test_a_scan_of_nothing_is_refused(scan, client):
    write("air.h5", replace(scan, sinogram=0 * scan.sinogram))
    with pytest.raises(ValueError, match="all zero"):
        reconstruct_slabs("air.h5", "out.h5", slab=4, client=client)


def test_a_limit_on_file_size_is_met_before_any_work():
    with pytest.raises(OSError, match=r"File too large: 'out\.h5'"), file_size_limit(8192):
        reconstruct_slabs("scan.h5", "out.h5", slab=4, prepare=lambda scan: scan)


def test_a_full_disk_is_refused(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100_000))
    with pytest.raises(OSError, match="its disk has"):
        reconstruct_slabs("scan.h5", "out.h5", slab=4)
