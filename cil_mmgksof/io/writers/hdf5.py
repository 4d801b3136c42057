"""Plain HDF5, with every key at the top level."""

from pathlib import Path
from typing import Any

import h5py

from cil_mmgksof.io.atomic import replacing
from cil_mmgksof.io.hdf5_writing import writing_hdf5
from cil_mmgksof.io.storage.lazy import planes
from cil_mmgksof.io.writers.keys import small_keys
from cil_mmgksof.result import Result


def write_hdf5(path: Path, result: Result) -> None:
    """Store a result."""
    with replacing(path) as partial, writing_hdf5(partial) as file:
        copy_array(file, "images", result.images)
        copy_array(file, "flow", result.flow)
        file.update(small_keys(result))


def copy_array(group: h5py.Group, name: str, array: Any, *, squeeze: bool = False) -> h5py.Dataset:
    """Store an array a plane at a time; with `squeeze`, without its axes of size 1."""
    axes = [axis for axis, size in enumerate(array.shape) if size != 1 or not squeeze]
    dataset = group.create_dataset(name, [array.shape[axis] for axis in axes], array.dtype)
    for index, plane in planes(array):
        place = tuple(each for axis, each in enumerate(index) if axis in axes)
        dataset[place] = plane.squeeze() if squeeze else plane
    return dataset
