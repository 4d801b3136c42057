"""CIL's NeXus files of `AcquisitionData`."""

from typing import Any

import h5py
import numpy as np

from cil_mmgksof.io.loading import Fields, Slices, count_rows, load, load_views, log, text
from cil_mmgksof.scan.placement import geometry_fields

DATA = "entry1/tomo_entry/data/data"

_AXES = {"channel": "frames", "vertical": "slices", "angle": "views", "horizontal": "bins"}
# Where each argument of geometry_fields is kept; "direction_row" is its older name.
_VECTORS = {
    "source/position": "source_position",
    "ray/direction": "ray_direction",
    "detector/position": "detector_position",
    "detector/direction_row": "detector_direction",
    "detector/direction_x": "detector_direction",
    "rotation_axis/position": "axis_position",
}


def read_nexus(file: h5py.File, slices: Slices) -> Fields:
    """Return the fields of a 2D or parallel-beam 3D `AcquisitionData`; channels are frames."""
    data, entry = file[DATA], file["entry1/tomo_entry"]
    attributes = data.attrs
    labels = _labels(data)
    log.info("format: CIL NeXus, with axes %s", ", ".join(labels))

    if "config" in entry:
        angles, vectors = entry["config/angles"], _vectors(entry["config"])
    else:
        angles, vectors = entry["data/rotation_angle"], _early_vectors(attributes)
    if "source_position" in vectors and "vertical" in labels:
        raise ValueError(
            "it is a cone-beam volume, which needs CIL's GPU projectors: use MMGKSOF, "
            "or save the central slice"
        )
    origin = text(attributes.get("panel_origin", "bottom-left"))
    axes, top_first = axes_of(data), "top" in origin
    sinogram = load_views(data, axes, slices, top_first=top_first)
    if "scale" in attributes:
        sinogram = (sinogram - np.float32(attributes["offset"])) / np.float32(attributes["scale"])
    geometry = geometry_fields(
        angles=load(angles),
        initial_angle=angles.attrs.get("initial_angle", 0),
        panel_origin=origin,
        **vectors,
    )
    if not geometry.get("axis_offset"):  # CIL's default, which says nothing of the instrument.
        geometry.pop("axis_offset", None)
    return geometry | {
        "sinogram": sinogram,
        "rows": range(count_rows(data, axes))[:: -1 if top_first else 1],
        "angle_unit": text(angles.attrs.get("angle_unit", "degree")),
        "detector_pitch": attributes["pixel_size_h"],
    }


def axes_of(data: h5py.Dataset) -> list[str]:
    """Return the names of the measurements' axes, as `load_views` knows them."""
    return [_AXES.get(label, label) for label in _labels(data)]


def _labels(data: h5py.Dataset) -> list[str]:
    if "data_type" not in data.attrs:
        raise ValueError("it is NeXus, but not as CIL writes it; convert it with CIL")
    if text(data.attrs["data_type"]) != "AcquisitionData":
        raise ValueError("it holds images, not measurements")
    return [text(data.attrs[f"dim{axis}"]) for axis in range(data.ndim)]


def _vectors(config: h5py.Group) -> Fields:
    """Return the geometry in the plane of a slice, refusing one that leaves that plane."""
    vectors = {name: load(config[key]) for key, name in _VECTORS.items() if key in config}
    upright = ("rotation_axis/direction", "detector/direction_y", "detector/direction_col")
    tilts = [load(config[key]) - (0, 0, 1) for key in upright if key in config]
    tilts += [vector[2:] for name, vector in vectors.items() if "direction" in name]
    if "source_position" in vectors:
        tilts.append(vectors["source_position"][2:] - vectors["detector_position"][2:])
    if any(np.abs(tilt).max(initial=0) > 1e-5 for tilt in tilts):
        raise ValueError(
            "its rotation axis, rays or detector are tilted out of the slices: "
            "use MMGKSOF with CIL's projector"
        )
    return {name: vector[:2] for name, vector in vectors.items()}


def _early_vectors(attributes: Any) -> Fields:
    """Return the geometry of a file from before CIL described it by vectors."""
    if "dist_source_center" not in attributes:
        return {"ray_direction": (0, 1)}
    return {
        "source_position": (0, -attributes["dist_source_center"]),
        "detector_position": (0, attributes["dist_center_detector"]),
    }
