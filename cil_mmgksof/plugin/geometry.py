"""Between CIL's geometries and the geometry of a `Scan`."""

import math
from typing import Any

import numpy as np
from cil.framework import AcquisitionGeometry, ImageGeometry

from cil_mmgksof.plugin.containers import sequence_shape
from cil_mmgksof.scan.placement import geometry_fields
from cil_mmgksof.scan.record import Scan

_ELSE = "use DynamicProjectionOperator with an ASTRA or TIGRE backend instead"


def scan_fields(rays: AcquisitionGeometry, grid: ImageGeometry) -> dict[str, Any]:
    """Return the geometric fields of a `Scan`, with ``angles`` as (views,), or say why not."""
    volume = len(sequence_shape(grid)) == 4
    if rays.geom_type != "parallel" and rays.dimension != "2D":
        raise ValueError(f"the strip model has no 3D cone beam; {_ELSE}")
    sides = [grid.voxel_size_y, *[grid.voxel_size_z] * volume]
    if not np.allclose(sides, grid.voxel_size_x, rtol=1e-6, atol=0):
        raise ValueError(f"the strip model needs square pixels or cubic voxels; {_ELSE}")
    if grid.center_x or grid.center_y or (volume and grid.center_z):
        raise ValueError(f"the strip model needs an image centred on the rotation axis; {_ELSE}")
    slices = grid.voxel_num_z if volume else 1
    if slices != rays.pixel_num_v:
        raise ValueError(
            f"the strip model needs a slice for each of the {rays.pixel_num_v} detector rows, "
            f"but the image has {slices}; {_ELSE}"
        )
    system, angles = _aligned(rays), rays.config.angles
    if rays.dimension == "3D":
        _check_level(system, rays.pixel_size_v, grid.voxel_size_z if volume else rays.pixel_size_v)
    parallel = rays.geom_type == "parallel"
    return geometry_fields(
        angles=angles.angle_data,
        source_position=None if parallel else system.source.position,
        ray_direction=system.ray.direction[:2] if parallel else None,
        detector_position=system.detector.position[:2],
        detector_direction=system.detector.direction_x[:2],
        panel_origin=rays.config.panel.origin,
        initial_angle=angles.initial_angle,
        angle_unit=angles.angle_unit,
    ) | {
        "image_shape": sequence_shape(grid)[1:],
        "pixel_size": grid.voxel_size_x,
        "detector_pitch": float(rays.pixel_size_h),
    }


def is_upside_down(rays: AcquisitionGeometry) -> bool:
    """Say whether the detector's first row sees the volume's last slice."""
    if rays.pixel_num_v == 1:
        return False
    return bool(_aligned(rays).detector.direction_y[2] < 0) != ("top" in rays.config.panel.origin)


def is_tilted_fan(rays: AcquisitionGeometry) -> bool:
    """Say whether a 2D fan's detector is out of square with the ray to its centre."""
    is_fan = rays.geom_type == "cone" and rays.dimension == "2D"
    return is_fan and abs(_aligned(rays).detector.direction_x[1]) > 1e-4


def image_geometry(scan: Scan) -> ImageGeometry:
    """Return the grid of a scan's images, with a channel for each frame."""
    sides = dict.fromkeys(("voxel_size_x", "voxel_size_y", "voxel_size_z"), scan.pixel_size)
    return ImageGeometry(*scan.image_shape[::-1], channels=scan.frames, **sides)


def frame_geometry(scan: Scan, frame: int) -> AcquisitionGeometry | ImageGeometry:
    """Return the geometry of one frame's sinogram: a plain grid if the scan has no angles."""
    slices = scan.image_shape[:-2]
    if scan.angles is None:
        return ImageGeometry(scan.bins, scan.views, *slices)
    tilt = math.radians(scan.detector_tilt)
    # Rounding leaves a mirrored detector exactly square to the rays.
    bins, axis = [round(math.cos(tilt), 15), round(math.sin(tilt), 15)], [scan.axis_offset, 0]
    if slices:
        rays = AcquisitionGeometry.create_Parallel3D(
            detector_direction_x=[*bins, 0], rotation_axis_position=[*axis, 0]
        )
        rays.set_panel((scan.bins, *slices), (scan.detector_pitch, scan.pixel_size))
        rays.set_labels(["vertical", "angle", "horizontal"])
    elif scan.source_distance is None:
        rays = AcquisitionGeometry.create_Parallel2D([0, 1], [0, 0], bins, axis)
        rays.set_panel(scan.bins, scan.detector_pitch)
    else:
        source, detector = [0, -scan.source_distance], [0, scan.detector_distance]
        rays = AcquisitionGeometry.create_Cone2D(source, detector, bins, axis)
        rays.set_panel(scan.bins, scan.detector_pitch)
    return rays.set_angles(scan.angles[frame])


def _aligned(rays: AcquisitionGeometry) -> Any:
    system = rays.config.system.copy()
    system.align_reference_frame("cil")
    return system


def _check_level(system: Any, row_height: float, slice_height: float) -> None:
    """Require that each detector row sees one slice and no other."""
    slopes = [system.ray.direction[2], system.detector.direction_x[2]]
    if not np.allclose([*slopes, *system.detector.direction_y[:2]], 0, atol=1e-6):
        raise ValueError(f"the strip model needs an untilted rotation axis; {_ELSE}")
    misfits = system.detector.position[2], row_height - slice_height
    if not np.allclose(misfits, 0, atol=1e-6 * row_height):
        raise ValueError(f"the strip model needs slices level with the detector's rows; {_ELSE}")
