"""How many slices a scan has, found without reading its measurements."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py

from .loading import blaming, container
from .readers import exchange, nexus, stack
from .reading import guess_axes


def count_slices(path: Path, *, angles: Any = None, axes: Sequence[str] | None = None) -> int:
    """Return the number of slices in a file that can be read in parts; the options are `read`'s."""
    with blaming(path):
        kind = container(path)
        if kind == "npy":
            shape = stack.load_stack(path).shape
            axes = axes or guess_axes(shape, angles)
        elif kind == "hdf5":
            with h5py.File(path) as file:
                shape, axes = _measurements(file)
        else:
            raise ValueError("only HDF5, NeXus and .npy files can be read in parts; convert it")
    return dict(zip(axes, shape, strict=False)).get("slices", 1)


def _measurements(file: h5py.File) -> tuple[tuple[int, ...], Sequence[str]]:
    for module in (nexus, exchange):
        if module.DATA in file:
            return file[module.DATA].shape, module.axes_of(file[module.DATA])
    if "sinogram" not in file:
        raise ValueError(f"it has no 'sinogram'; its keys are {', '.join(file) or 'none'}")
    shape = file["sinogram"].shape
    return shape, ("frames", "slices", "views", "bins") if len(shape) == 4 else ()
