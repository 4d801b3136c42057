"""The store: one chunked HDF5 file that receives a volume's result a few slices at a time.

HDF5 has no journal, so a writer that is killed while the file's structure changes can ruin all of
it. Here the structure is complete, and every chunk allocated, before the file gets its name. From
then on only values are overwritten, and a slice is marked as finished once it is on the disk.
"""

import json
import math
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cil_mmgksof.model.settings import Settings

from .atomic import replacing
from .loading import Fields, blaming, check_stamp, container, load, stamp, text
from .provenance import mismatch

KIND, VERSION = "store", 1


def require_disk(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse a store for images of `shape` that would not fit on its disk."""
    size = 4 * sum(map(math.prod, _shapes(shape).values()))
    free = shutil.disk_usage(path.resolve().parent).free
    if size > free:
        raise OSError(f"{path} needs {size / 1e9:,.1f} GB, but its disk has {free / 1e9:,.1f} GB")


def create(path: Path, shape: tuple[int, ...], description: Mapping[str, Any]) -> None:
    """Make a store for (frames, slices, rows, columns) images, with no slice finished."""
    # Later layouts mark a file as open, and will not reopen one whose writer was killed.
    with replacing(path) as partial, h5py.File(partial, "w", libver="earliest") as file:
        file.update({**description, **stamp(KIND, VERSION)})
        file["finished"], file["converged"] = np.zeros((2, shape[1]), bool)
        for name, sizes in _shapes(shape).items():
            allocation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            allocation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            chunks = (*[1] * (len(sizes) - 2), *sizes[-2:]) if all(sizes) else None
            file.create_dataset(name, sizes, "f4", chunks=chunks, fillvalue=np.nan, dcpl=allocation)


def _shapes(shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    return {"images": shape, "flow": (shape[0] - 1, 3, *shape[1:])}


def fill(
    file: h5py.File, slices: range, *, images: np.ndarray, flow: np.ndarray, converged: bool
) -> None:
    """Write these slices of a store for good."""
    part = slice(slices.start, slices.stop)
    file["images"][:, part] = images
    file["flow"][:, :, part] = flow
    file["converged"][part] = converged
    _sync(file)
    file["finished"][part] = True
    _sync(file)


def _sync(file: h5py.File) -> None:
    file.flush()
    os.fsync(file.id.get_vfd_handle())


def describe(path: Path) -> Fields:
    """Return all that a store holds but the images and the flow, and the images' "shape"."""
    with blaming(path):
        if container(path) != "hdf5":
            raise ValueError(f"it is not a {KIND} of cil-mmgksof")
        with h5py.File(path) as file:
            check_stamp(file, KIND, VERSION)
            small = {name: load(file[name]) for name in file if name not in ("images", "flow")}
            return small | {"shape": file["images"].shape}


def check_resumable(path: Path, wanted: Mapping[str, Any]) -> None:
    """Refuse an existing file unless it is a store whose description agrees with `wanted`."""
    if not path.exists():
        return
    stored = describe(path)
    changes = [f"{key} {stored[key]}" for key in ("slab", "margin") if stored[key] != wanted[key]]
    if (
        fault := " and ".join(changes)
        or mismatch(stored, Settings.from_dict(json.loads(wanted["settings"])))
        or (
            "a different scan"
            if "scan" in wanted and text(stored["scan"]) != wanted["scan"]
            else ""
        )
    ):
        raise ValueError(f"{path} was made with {fault}; delete it or name another")


def outcome(stored: Mapping[str, Any]) -> str:
    """Say in words how far a store has come."""
    finished, converged = load(stored["finished"]), load(stored["converged"])
    if not finished.all():
        return (
            f"incomplete, with {finished.sum()} of {finished.size} slices finished; "
            "repeat the reconstruction to resume it"
        )
    if converged.all():
        return f"converged in all {converged.size} slices"
    edges = np.flatnonzero(np.diff(~converged, prepend=False, append=False)).reshape(-1, 2)
    runs = [f"{start}:{stop}" for start, stop in edges]
    listed = ", ".join(runs[:8] + ["..."] * (len(runs) > 8))
    return f"not converged in {np.count_nonzero(~converged)} of {converged.size} slices ({listed})"
