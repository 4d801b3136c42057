"""CIL's NeXus files of `AcquisitionData`."""

from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from cil_mmgksof.io.ingest.exposures import Exposures
from cil_mmgksof.io.loading import Fields, load, log, text
from cil_mmgksof.io.readers.positions import placed_fields
from cil_mmgksof.io.units import metres

DATA = "entry1/tomo_entry/data/data"

_AXES = {"channel": "frames", "vertical": "slices", "angle": "views", "horizontal": "bins"}
# Where each vector is kept; "direction_row" and "direction_col" are older names.
_VECTORS = {
    "source/position": "source_position",
    "ray/direction": "ray_direction",
    "detector/position": "detector_position",
    "detector/direction_row": "detector_direction",
    "detector/direction_x": "detector_direction",
    "detector/direction_col": "detector_up",
    "detector/direction_y": "detector_up",
    "rotation_axis/position": "axis_position",
    "rotation_axis/direction": "axis_direction",
}


def read_nexus(file: h5py.File) -> Fields:
    """Return the fields of an `AcquisitionData`; its channels are frames."""
    data, entry = file[DATA], file["entry1/tomo_entry"]
    attributes = data.attrs
    if text(attributes["data_type"]) != "AcquisitionData":
        raise ValueError("it holds images, not measurements")
    labels = [text(attributes[f"dim{axis}"]) for axis in range(data.ndim)]
    log.info("format: CIL NeXus, with axes %s", ", ".join(labels))
    sinogram = Exposures(data, [_AXES.get(label, label) for label in labels])
    if "scale" in attributes:
        offset, scale = np.float32(attributes["offset"]), np.float32(attributes["scale"])
        sinogram = replace(sinogram, decode=lambda values: (values - offset) / scale)

    if "config" in entry:
        config = entry["config"]
        angles = config["angles"]
        vectors = {name: load(config[key]) for key, name in _VECTORS.items() if key in config}
    elif "data/rotation_angle" in entry:
        angles, vectors = (
            entry["data/rotation_angle"],
            _early_vectors(attributes, "vertical" in labels),
        )
    else:
        return {"sinogram": sinogram}
    pitch = attributes["pixel_size_h"]
    return _units(entry, sinogram.shape[0]) | placed_fields(
        sinogram,
        vectors,
        origin=text(attributes.get("panel_origin", "bottom-left")),
        pitches=(pitch, attributes.get("pixel_size_v", pitch)),
        angles=load(angles),
        initial_angle=float(angles.attrs.get("initial_angle", 0)),
        angle_unit=text(angles.attrs.get("angle_unit", "degree")),
    )


def _units(entry: h5py.Group, frames: int) -> Fields:
    """Return the unit of length and the frames' times, which CIL's own writer leaves out."""
    fields: Fields = {}
    attributes = entry["data/data"].attrs
    for place in ("config", "config/detector/position", "data/data"):
        if place in entry and metres(unit := text(entry[place].attrs.get("units", ""))):
            fields["length_unit"] = unit
    if frames > 1 and (spacing := float(attributes.get("channel_spacing", 1))) != 1 and spacing > 0:
        fields["times"] = spacing * np.arange(frames)
    return fields


def _early_vectors(attributes: Any, is_volume: bool) -> Fields:
    """Return the geometry of a file from before CIL described it by vectors."""
    along = np.array([0.0, 1.0, 0.0][: 2 + is_volume])
    if "dist_source_center" not in attributes:
        return {"ray_direction": along}
    return {
        "source_position": -attributes["dist_source_center"] * along,
        "detector_position": attributes["dist_center_detector"] * along,
    }
