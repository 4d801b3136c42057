"""A soft ball's cone-beam projections, worked out from two descriptions of one geometry."""

import numpy as np

# From the centre of the volume.
CENTRE = np.array([1.5, -0.8, 0.9])


def _seen(source, pixels, degrees, centre):
    """Return (views, rows, bins) for an object that turns anticlockwise about the origin."""
    views = []
    for angle in np.deg2rad(degrees):
        cos, sin = np.cos(angle), np.sin(angle)
        ball = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ centre
        rays = (pixels - source) / np.linalg.norm(pixels - source, axis=-1, keepdims=True)
        views.append(np.exp(-np.square(np.cross(ball - source, rays)).sum(-1) / 4))
    return np.array(views)


def _panel(centre, across, up, rows, bins):
    y, x = np.mgrid[:rows, :bins][..., None]
    return centre + (x - (bins - 1) / 2) * across + (y - (rows - 1) / 2) * up


def ball_seen_by_cil(rays):
    system, panel, angles = rays.config.system.copy(), rays.config.panel, rays.config.angles
    system.align_reference_frame("cil")
    across = system.detector.direction_x * panel.pixel_size[0] * (-1) ** ("right" in panel.origin)
    up = system.detector.direction_y * panel.pixel_size[1] * (-1) ** ("top" in panel.origin)
    pixels = _panel(system.detector.position, across, up, *panel.num_pixels[::-1])
    return _seen(system.source.position, pixels, angles.angle_data + angles.initial_angle, CENTRE)


def ball_seen_by_scan(scan, height):
    tilt, side = np.deg2rad(scan.detector_tilt), -scan.axis_offset
    across = scan.detector_pitch * np.array([np.cos(tilt), np.sin(tilt), 0])
    middle = np.array([side, scan.detector_distance, scan.detector_height or 0])
    up = np.array([0, 0, scan.row_pitch])
    pixels = _panel(middle, across, up, scan.sinogram.shape[1], scan.bins)
    source, centre = np.array([side, -scan.source_distance, 0]), CENTRE + np.array([0, 0, height])
    return _seen(source, pixels, scan.angles[0], centre).swapaxes(0, 1)
