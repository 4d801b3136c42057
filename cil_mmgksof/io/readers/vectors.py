"""A scan whose geometry is given as CIL gives it, by positions and directions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cil_mmgksof.io.exposures import Exposures
from cil_mmgksof.io.loading import Fields
from cil_mmgksof.scan.placement import geometry_fields

_UPRIGHT = ("axis_direction", "detector_up")


def placed_fields(
    data: Exposures,
    vectors: Mapping[str, np.ndarray],
    *,
    origin: str,
    pitches: Sequence[float],
    angles: np.ndarray,
    initial_angle: float,
    angle_unit: str,
) -> Fields:
    """Return the fields of a scan with an upright axis.

    `vectors` has those arguments of `geometry_fields`, in 2D or 3D, and in 3D also
    "axis_direction" and "detector_up". `pitches` are those of the bins and of the rows.
    """
    level: Fields = {name: vector[:2] for name, vector in vectors.items() if name not in _UPRIGHT}
    fields = geometry_fields(
        angles=angles, initial_angle=initial_angle, panel_origin=origin, **level
    )
    if not fields.get("axis_offset"):  # CIL's default, which says nothing of the instrument.
        fields.pop("axis_offset", None)
    tilts = [vectors[name] - (0, 0, 1) for name in _UPRIGHT if name in vectors]
    tilts += [vectors[name][2:] for name in level if "direction" in name]
    heights = {name: float(vector[2]) for name, vector in vectors.items() if len(vector) == 3}
    if "source_position" in heights:
        fields["row_pitch"] = pitches[1]
        fields["detector_height"] = heights["detector_position"] - heights["source_position"]
        # CIL centres its images on the position of the axis.
        fields["volume_height"] = heights.get("axis_position", 0.0) - heights["source_position"]
    elif data.shape[1] > 1 and pitches[1] != pitches[0]:
        fields["row_pitch"] = pitches[1]
    start = float(np.rad2deg(initial_angle) if angle_unit == "radian" else initial_angle)
    return fields | {
        "sinogram": replace(data, top_first="top" in origin),
        "detector_pitch": pitches[0],
        "angle_unit": angle_unit,
        "angle_convention": (1, start),
        "axis_tilt": max((float(np.linalg.norm(tilt)) for tilt in tilts), default=0.0),
    }
