"""CIL's NeXus files of `AcquisitionData`."""

from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from cil_mmgksof.io.exposures import Exposures
from cil_mmgksof.io.loading import Fields, load, log, text
from cil_mmgksof.io.units import metres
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


def read_nexus(file: h5py.File) -> Fields:
    """Return the fields of an `AcquisitionData`; its channels are frames."""
    data, entry = file[DATA], file["entry1/tomo_entry"]
    attributes = data.attrs
    if text(attributes["data_type"]) != "AcquisitionData":
        raise ValueError("it holds images, not measurements")
    labels = [text(attributes[f"dim{axis}"]) for axis in range(data.ndim)]
    log.info("format: CIL NeXus, with axes %s", ", ".join(labels))
    origin = text(attributes.get("panel_origin", "bottom-left"))
    sinogram = Exposures(data, [_AXES.get(label, label) for label in labels], "top" in origin)
    if "scale" in attributes:
        offset, scale = np.float32(attributes["offset"]), np.float32(attributes["scale"])
        sinogram = replace(sinogram, decode=lambda values: (values - offset) / scale)

    if "config" in entry:
        angles, vectors = entry["config/angles"], _vectors(entry["config"])
    elif "data/rotation_angle" in entry:
        angles, vectors = entry["data/rotation_angle"], _early_vectors(attributes)
    else:
        return {"sinogram": sinogram}
    if "source_position" in vectors and "vertical" in labels:
        raise ValueError(
            "it is a cone-beam volume, which needs CIL's GPU projectors: use MMGKSOF, "
            "or save the central slice"
        )
    start, unit = (
        angles.attrs.get("initial_angle", 0),
        text(angles.attrs.get("angle_unit", "degree")),
    )
    geometry = geometry_fields(
        angles=load(angles), initial_angle=start, panel_origin=origin, **vectors
    )
    if not geometry.get("axis_offset"):  # CIL's default, which says nothing of the instrument.
        geometry.pop("axis_offset", None)
    pitch = attributes["pixel_size_h"]
    if "vertical" in labels and attributes.get("pixel_size_v", pitch) != pitch:
        geometry["row_pitch"] = attributes["pixel_size_v"]
    return (
        geometry
        | _labels(entry, sinogram.shape[0])
        | {
            "sinogram": sinogram,
            "angle_unit": unit,
            "angle_convention": (1, np.rad2deg(float(start)) if unit == "radian" else float(start)),
            "detector_pitch": pitch,
        }
    )


def _labels(entry: h5py.Group, frames: int) -> Fields:
    """Return the unit of length and the frames' times, which CIL's own writer leaves out."""
    fields: Fields = {}
    attributes = entry["data/data"].attrs
    for place in ("config", "config/detector/position", "data/data"):
        if place in entry and metres(unit := text(entry[place].attrs.get("units", ""))):
            fields["length_unit"] = unit
    if frames > 1 and (spacing := float(attributes.get("channel_spacing", 1))) != 1 and spacing > 0:
        fields["times"] = spacing * np.arange(frames)
    return fields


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
