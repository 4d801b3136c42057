"""From CIL's description of a 2D geometry, by vectors, to the fields of a `Scan`."""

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
        ``axis_offset`` and ``detector_tilt``.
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
    # Adding 0.0 turns -0.0 into 0.0, so that a mirrored detector has 180 and never -180.
    return {
        "angles": turns if angle_unit == "degree" else np.rad2deg(turns),
        "source_distance": None if source is None else -float(source @ along),
        "detector_distance": None if source is None else float(detector @ along),
        "axis_offset": -float(detector @ across) + 0.0,
        "detector_tilt": math.degrees(math.atan2(bins @ along + 0.0, bins @ across)),
    }


def _vector(name: str, values: Any) -> Doubles:
    vector = np.asarray(values, np.float64).ravel()
    if vector.size != 2 or not np.isfinite(vector).all():
        raise ValueError(f"the {name} must be two finite numbers; got {values}")
    return vector


def _unit(name: str, vector: Doubles) -> Doubles:
    if not vector.any():
        raise ValueError(f"the {name} has no length")
    return vector / math.hypot(*vector)
