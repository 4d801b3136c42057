"""NumPy's .npz archives."""

import zipfile
from pathlib import Path

import numpy as np

from cil_mmgksof.io.atomic import replacing
from cil_mmgksof.io.storage.lazy import planes
from cil_mmgksof.io.writers.keys import small_keys
from cil_mmgksof.result import Result


def write_npz(path: Path, result: Result) -> None:
    """Store a result as `numpy.savez` would, but a plane at a time."""
    npy = np.lib.format
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, array in (("images", result.images), ("flow", result.flow)):
            header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array_header_1_0(file, header)
                for _, plane in planes(array):
                    file.write(plane.tobytes())
        for name, value in small_keys(result).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, np.asarray(value), allow_pickle=False)
