"""Stored results: .npz, NeXus and ImageJ TIFF, each with the settings and version that made it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

from cil_mmgksof.model.result import Result
from cil_mmgksof.model.settings import Settings

from . import store
from .atomic import PathLike
from .loading import (
    Fields,
    Slices,
    blaming,
    check_stamp,
    container,
    load,
    load_npz,
    save_npz,
    slice_range,
    stamp,
    text,
)
from .readers import nexus
from .writers.nexus import write_images

_VERSION = 1
_HISTORY = "history_"
# Where a NeXus file keeps all but the images.
_GROUP = "entry1/cil_mmgksof"


def read_result(path: PathLike, *, slices: int | range | None = None) -> Result:
    """Read back a result that `write` stored as .npz or NeXus, or a store of `reconstruct_slabs`.

    Parameters
    ----------
    path
        The file. The history of a store is that of its pilot.
    slices
        Of a volume: an index for that slice in 2D, with the flow in its plane, or a range for a
        part. Nothing else is read from a store.

    Raises
    ------
    ValueError, OSError, MemoryError
        If the file is damaged, incomplete or too large, is no result, or is a TIFF, which holds no
        flow.
    """
    path, kind = Path(path), stored_kind(Path(path))
    with blaming(path):
        if container(path) == "npz":
            return _read_whole(load_npz(path), slices)
        if kind not in ("result", store.KIND):
            raise ValueError("it is not a result in .npz or NeXus, as cil-mmgksof writes them")
        with h5py.File(path) as file:
            if kind == store.KIND:
                return _read_store(file, slices)
            return _read_whole({**file[_GROUP], "images": file[nexus.DATA]}, slices)


def stored_kind(path: Path) -> str | None:
    """Return what a file of ours says that it is, such as "result"; None for any other file."""
    with blaming(path):
        if container(path) == "npz":
            with np.load(path) as archive:
                return text(archive["format"]) if "format" in archive else None
        if container(path) == "hdf5":
            with h5py.File(path) as file:
                if _GROUP in file:
                    return "result"
                return text(load(file["format"])) if "format" in file else None
    return None


def _read_whole(stored: Mapping[str, Any], slices: Slices) -> Result:
    check_stamp(stored, "result", _VERSION)
    steps, _, *space = stored["flow"].shape
    return _result({**stored, "images": load(stored["images"]).reshape(steps + 1, *space)}, slices)


def _read_store(file: h5py.File, slices: Slices) -> Result:
    check_stamp(file, store.KIND, store.VERSION)
    if not load(file["finished"]).all():
        raise ValueError(f"it is {store.outcome(file)}")
    ending = {
        "converged": load(file["converged"]).all(),
        "stop_reason": np.array(store.outcome(file)),
    }
    return _result({**file, **ending}, slices)


def _select(images: Any, flow: Any, slices: Slices) -> tuple[np.ndarray, np.ndarray]:
    if slices is None:
        return load(images), load(flow)
    if images.ndim != 4:
        raise ValueError("it is not a volume, so it has no slices to choose from")
    part = slice_range(slices, images.shape[1])
    images, flow = load(images, np.s_[:, part]), load(flow, np.s_[:, :, part])
    return (images, flow) if isinstance(slices, range) else (images[:, 0], flow[:, 1:, 0])


def _result(stored: Mapping[str, Any], slices: Slices) -> Result:
    images, flow = _select(stored["images"], stored["flow"], slices)
    return Result(
        images=images,
        flow=flow,
        settings=Settings.from_dict(json.loads(text(load(stored["settings"])))),
        converged=bool(load(stored["converged"])),
        stop_reason=text(load(stored["stop_reason"])),
        noise_norm=float(load(stored["noise_norm"])),
        history={
            name.removeprefix(_HISTORY): load(stored[name])
            for name in stored
            if name.startswith(_HISTORY)
        },
    )


def _description(result: Result, pixel_size: float) -> Fields:
    return stamp("result", _VERSION) | {
        "settings": json.dumps(result.settings.to_dict()),
        "converged": bool(result.converged),
        "stop_reason": result.stop_reason,
        "noise_norm": float(result.noise_norm),
        "pixel_size": float(pixel_size),
    }


def history_fields(history: Mapping[str, np.ndarray]) -> Fields:
    """Return a history under the names that it is stored by."""
    return {_HISTORY + name: values for name, values in history.items()}


def _all_but_images(result: Result, pixel_size: float) -> Fields:
    return {"flow": result.flow} | history_fields(result.history) | _description(result, pixel_size)


def _write_npz(path: Path, result: Result, pixel_size: float) -> None:
    save_npz(path, {"images": result.images} | _all_but_images(result, pixel_size))


def _write_nexus(path: Path, result: Result, pixel_size: float) -> None:
    with h5py.File(path, "w") as file:
        write_images(file, result.images, pixel_size)
        file.create_group(_GROUP).update(_all_but_images(result, pixel_size))


def _write_tiff(path: Path, result: Result, pixel_size: float) -> None:
    metadata = {
        "axes": "TYX" if result.images.ndim == 3 else "TZYX",
        "spacing": pixel_size,
        "unit": "unit",  # ImageJ ignores the resolution without one, and a scan names none.
        "Info": json.dumps(_description(result, pixel_size)),
    }
    resolution = (1 / pixel_size, 1 / pixel_size)
    tifffile.imwrite(path, result.images, imagej=True, resolution=resolution, metadata=metadata)


WRITERS = {".npz": _write_npz, ".nxs": _write_nexus, ".tif": _write_tiff, ".tiff": _write_tiff}
