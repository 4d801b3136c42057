"""From CIL's description of a geometry, by vectors, to the fields of a `Scan`."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cil_mmgksof.krylov.linear import Doubles


def geometry_fields(
    *,
    angles: ArrayLike,
    source_position: ArrayLike | None = None,
    ray_direction: ArrayLike | None = None,
    detector_position: ArrayLike = (0, 0),
    detector_direction: ArrayLike = (1, 0),
    axis_position: ArrayLike = (0, 0),
    panel_origin: str = "bottom-left",
    initial_angle: float = 0.0,
    angle_unit: str = "degree",
) -> dict[str, Any]:
    """Return the `Scan` fields that describe a 2D CIL geometry.

    As CIL does, this moves the rotation axis to the origin and turns the whole system until the
    central ray runs along +y. The sinogram needs no change: a mirrored detector becomes a
    `detector_tilt` of 180°.

    Parameters
    ----------
    angles : array
        Of any shape, in `angle_unit`.
    source_position, ray_direction : (x, y), optional
        The first for a fan beam, or the second for a parallel beam.
    detector_position, detector_direction, axis_position : (x, y)
        The detector's centre, CIL's ``detector_direction_x``, and the rotation axis.
    panel_origin : {"bottom-left", "bottom-right", "top-left", "top-right"}
        The corner that holds the first bin.
    initial_angle : float
        Added to every angle, in `angle_unit`.
    angle_unit : {"degree", "radian"}

    Returns
    -------
    dict
        ``angles`` (in degrees, in the shape given), ``source_distance``, ``detector_distance``,
        ``detector_tilt``, and ``axis_offset`` unless it is 0: a centred axis is CIL's default, and
        says nothing of the instrument.
    """
    if (source_position is None) == (ray_direction is None):
        raise ValueError("a geometry has either a source position or a ray direction")
    if angle_unit not in ("degree", "radian"):
        raise ValueError(f"the angle unit must be 'degree' or 'radian'; got {angle_unit!r}")
    if panel_origin not in ("bottom-left", "bottom-right", "top-left", "top-right"):
        raise ValueError(f"the panel origin must be like 'bottom-left'; got {panel_origin!r}")

    axis = _vector("rotation axis position", axis_position)
    detector = _vector("detector position", detector_position) - axis
    if source_position is None:
        source, along = None, _unit("ray direction", _vector("ray direction", ray_direction))
    else:
        source = _vector("source position", source_position) - axis
        along = _unit("line from source to detector", detector - source)
    across = np.array([along[1], -along[0]])
    bins = _unit("detector direction", _vector("detector direction", detector_direction))
    if "right" in panel_origin:
        bins = -bins

    turns = np.asarray(angles, np.float64) + float(initial_angle)
    offset = -float(detector @ across)
    # Adding 0.0 turns -0.0 into 0.0, so that a mirrored detector has 180 and never -180.
    return {
        "angles": turns if angle_unit == "degree" else np.rad2deg(turns),
        "source_distance": None if source is None else -float(source @ along),
        "detector_distance": None if source is None else float(detector @ along),
        "detector_tilt": math.degrees(math.atan2(bins @ along + 0.0, bins @ across)),
    } | ({"axis_offset": offset} if offset else {})


def cone_fields(
    *,
    angles: ArrayLike,
    source_position: ArrayLike,
    detector_position: ArrayLike,
    detector_direction: ArrayLike = (1, 0, 0),
    detector_up: ArrayLike = (0, 0, 1),
    axis_position: ArrayLike = (0, 0, 0),
    axis_direction: ArrayLike = (0, 0, 1),
    panel_origin: str = "bottom-left",
    initial_angle: float = 0.0,
    angle_unit: str = "degree",
    tolerance: float = 1e-5,
) -> tuple[dict[str, Any], bool]:
    """Return the `Scan` fields that describe a 3D cone beam of CIL's, and the order of its rows.

    As in CIL, the volume is centred on `axis_position`, and its slices follow `axis_direction`.

    Parameters
    ----------
    angles, panel_origin, initial_angle, angle_unit
        As for `geometry_fields`.
    source_position, detector_position, axis_position, axis_direction : (x, y, z)
    detector_direction, detector_up : (x, y, z)
        CIL's ``detector_direction_x`` and ``detector_direction_y``.
    tolerance : float
        In radians. A detector whose columns lean further from the rotation axis is refused, and
        one that leans less is taken as upright.

    Returns
    -------
    fields : dict
        Those of `geometry_fields`, with ``detector_height`` and ``volume_height`` unless they
        are 0. The pitches are left to the caller.
    top_first : bool
        Whether the rows are stored from the top down, and must be reversed for a `Scan`.
    """

    def direction(name: str, values: ArrayLike) -> Doubles:
        return _unit(name, _vector(name, values, 3))

    up = direction("rotation axis direction", axis_direction)
    bins = direction("detector direction", detector_direction)
    rows = direction("detector's vertical direction", detector_up)
    lean = math.asin(min(max(math.hypot(*np.cross(rows, up)), abs(float(bins @ up))), 1.0))
    if lean > tolerance:
        raise ValueError(
            f"the rotation axis is tilted by {math.degrees(lean):.3g}° against the detector's "
            "columns, which this package's projector cannot model; use DynamicProjectionOperator "
            "with the backend 'astra-gpu' or 'tigre'"
        )
    axis = _vector("rotation axis position", axis_position, 3)
    source = _vector("source position", source_position, 3) - axis
    detector = _vector("detector position", detector_position, 3) - axis
    across = _unit("line from source to detector, across the axis", np.cross(detector - source, up))
    plane = np.array([across, np.cross(up, across)])
    fields = geometry_fields(
        angles=angles,
        source_position=plane @ source,
        detector_position=plane @ detector,
        detector_direction=plane @ bins,
        panel_origin=panel_origin,
        initial_angle=initial_angle,
        angle_unit=angle_unit,
    )
    offsets = {
        "axis_offset": fields.pop("axis_offset", 0.0),
        "detector_height": float((detector - source) @ up),
        "volume_height": -float(source @ up),
    }
    rounding = 1e-12 * math.dist(source, detector)
    fields |= {name: value for name, value in offsets.items() if abs(value) > rounding}
    return fields, bool(rows @ up < 0) != ("top" in panel_origin)


def _vector(name: str, values: Any, size: int = 2) -> Doubles:
    vector = np.asarray(values, np.float64).ravel()
    if vector.size != size or not np.isfinite(vector).all():
        count = "two" if size == 2 else "three"
        raise ValueError(f"the {name} must be {count} finite numbers; got {values}")
    return vector


def _unit(name: str, vector: Doubles) -> Doubles:
    if not vector.any():
        raise ValueError(f"the {name} has no length")
    return vector / math.hypot(*vector)
