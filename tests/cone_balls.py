"""Balls in a cone beam: as voxels, and as exact line integrals that use no projector."""

import numpy as np

from cil_mmgksof.scan.record import Scan

# The centre (x, y, z) and the radius, as shares of the volume's least half-width, and the density.
BALLS = [((0.35, -0.2, 0.4), 0.5, 1.0), ((-0.4, 0.3, -0.45), 0.4, 0.6)]


def blank_cone(shape=(40, 44, 48), *, rows=56, bins=72, angles=((0, 37, 135, 260),), **fields):
    angles = np.asarray(angles, float)
    lengths = {"source_distance": 90.0, "detector_distance": 45.0, "detector_pitch": 1.5}
    sinogram = np.zeros((len(angles), rows, angles.shape[1], bins), np.float32)
    return Scan(sinogram=sinogram, image_shape=shape, angles=angles, **lengths | fields)


def placed(scan):
    unit = scan.pixel_size * min(scan.image_shape) / 2
    return [(unit * np.array(centre), unit * radius, value) for centre, radius, value in BALLS]


def voxels(scan):
    """Return one frame, with each ball's edge as wide as a voxel."""
    z, y, x = np.meshgrid(
        *(scan.pixel_size * (np.arange(n) - (n - 1) / 2) for n in scan.image_shape),
        indexing="ij",
        sparse=True,
    )
    image = 0
    for (cx, cy, cz), radius, value in placed(scan):
        distance = np.sqrt((x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2)
        image = image + value * np.clip((radius - distance) / scan.pixel_size + 0.5, 0, 1)
    return image.astype(np.float32)


def chords(balls, source, pixels):
    """Return the line integrals from a source to points (..., 3)."""
    rays = (pixels - source) / np.linalg.norm(pixels - source, axis=-1, keepdims=True)
    total = 0
    for centre, radius, value in balls:
        miss = np.linalg.norm(np.cross(rays, centre - source), axis=-1)
        total = total + 2 * value * np.sqrt(np.maximum(radius**2 - miss**2, 0))
    return total


def exact(scan, samples=3):
    """Return the first frame's sinogram, from the conventions in the docstring of Scan."""
    rows, tilt = scan.sinogram.shape[1], np.deg2rad(scan.detector_tilt)
    v, u = ((np.arange(n * samples) + 0.5) / samples - n / 2 for n in (rows, scan.bins))
    origin = np.array([scan.axis_offset, 0, scan.volume_height or 0])
    source = np.array([0, -scan.source_distance, 0]) - origin
    pixels = np.array([0, scan.detector_distance, scan.detector_height or 0]) - origin
    pixels = pixels + np.outer(u * scan.detector_pitch, [np.cos(tilt), np.sin(tilt), 0])
    pixels = pixels + np.outer(v * (scan.row_pitch or scan.detector_pitch), [0, 0, 1])[:, None]
    views = []
    for angle in np.deg2rad(scan.angles[0]):
        c, s = np.cos(angle), np.sin(angle)
        turn = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
        fine = chords([(turn @ centre, *rest) for centre, *rest in placed(scan)], source, pixels)
        views.append(fine.reshape(rows, samples, scan.bins, samples).mean(axis=(1, 3)))
    return np.stack(views, axis=1)
