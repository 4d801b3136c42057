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

from . import nexus
from .atomic import PathLike
from .containers import (
    Fields,
    blaming,
    check_stamp,
    container,
    load,
    load_npz,
    save_npz,
    stamp,
    text,
)

__all__ = ["read_result"]

_VERSION = 1
_HISTORY = "history_"
# Where a NeXus file keeps all but the images.
_GROUP = "entry1/cil_mmgksof"


def read_result(path: PathLike) -> Result:
    """Read back a result that `write` stored as .npz or NeXus.

    Raises
    ------
    ValueError, OSError
        If the file is damaged, is no result, or is a TIFF, which holds no flow.
    """
    path = Path(path)
    with blaming(path):
        kind = container(path)
        if kind == "npz":
            return _result(load_npz(path))
        if kind == "hdf5":
            with h5py.File(path) as file:
                if _GROUP in file:
                    return _result({**file[_GROUP], "images": file[nexus.DATA]})
        raise ValueError("it is not a result in .npz or NeXus, as cil-mmgksof writes them")


def stored_kind(path: Path) -> str | None:
    """Return what a file of ours says that it is, such as "result"; None for any other file."""
    with blaming(path):
        if container(path) == "npz":
            with np.load(path) as archive:
                return text(archive["format"]) if "format" in archive else None
        if container(path) == "hdf5":
            with h5py.File(path) as file:
                return "result" if _GROUP in file else None
    return None


def _result(stored: Mapping[str, Any]) -> Result:
    check_stamp(stored, "result", _VERSION)
    flow = load(stored["flow"])
    return Result(
        images=load(stored["images"]).reshape(len(flow) + 1, *flow.shape[2:]),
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


def _all_but_images(result: Result, pixel_size: float) -> Fields:
    history = {_HISTORY + name: values for name, values in result.history.items()}
    return {"flow": result.flow} | history | _description(result, pixel_size)


def _write_npz(path: Path, result: Result, pixel_size: float) -> None:
    save_npz(path, {"images": result.images} | _all_but_images(result, pixel_size))


def _write_nexus(path: Path, result: Result, pixel_size: float) -> None:
    with h5py.File(path, "w") as file:
        nexus.write_images(file, result.images, pixel_size)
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
