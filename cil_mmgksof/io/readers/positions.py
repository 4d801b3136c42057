"""A scan whose geometry is given as CIL gives it, by positions and directions."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cil_mmgksof.io.ingest.exposures import Exposures
from cil_mmgksof.io.loading import Fields
from cil_mmgksof.scan.placement import cone_fields, geometry_fields

_UPRIGHT = ("axis_direction", "detector_up")


def placed_fields(
    data: Exposures,
    vectors: Fields,
    *,
    origin: str,
    pitches: Sequence[float],
    angles: np.ndarray,
    initial_angle: float,
    angle_unit: str,
) -> Fields:
    """Return the fields of a scan as if it were upright, and how far from upright it is.

    `vectors` has those of `cone_fields`, or "ray_direction" in place of the source, in 2D or 3D.
    `pitches` are those of the bins and of the rows.
    """
    shared: Fields = {"angles": angles, "initial_angle": initial_angle, "panel_origin": origin}
    axis, up = (vectors.get(name, (0, 0, 1)) for name in _UPRIGHT)
    if len(vectors.get("source_position", ())) == 3:
        fields, top_first = cone_fields(**shared, **vectors, tolerance=math.inf)
        fields = {"volume_height": 0.0, "row_pitch": pitches[1]} | fields
        tilts = [np.cross(axis, up), np.dot(axis, vectors.get("detector_direction", (1, 0, 0)))]
    else:
        level = {name: vector for name, vector in vectors.items() if name not in _UPRIGHT}
        # Seen from an axis that points down, the plane is turned over.
        over = np.array([-1 if axis[2] < 0 else 1, 1])
        fields = geometry_fields(**shared, **{name: over * v[:2] for name, v in level.items()})
        top_first = bool(np.dot(axis, up) < 0) != ("top" in origin)
        tilts = [axis[:2], up[:2], *(level[name][2:] for name in level if "direction" in name)]
        if data.shape[1] > 1 and pitches[1] != pitches[0]:
            fields["row_pitch"] = pitches[1]
    start = float(np.rad2deg(initial_angle) if angle_unit == "radian" else initial_angle)
    return fields | {
        "sinogram": replace(data, top_first=top_first),
        "detector_pitch": pitches[0],
        "angle_unit": angle_unit,
        "angle_convention": (1, start),
        "axis_tilt": max(float(np.linalg.norm(tilt)) for tilt in tilts),
    }
