"""Exact projections of a disc with round pores, in a parallel beam."""

import numpy as np

from cil_mmgksof import Scan

SIDE = 48
# x, y and radius in pixels, and the density that each adds.
DISCS = [
    (0, 0, 17, 0.05),
    (7, 5, 4, -0.05),
    (-8, 3, 3, -0.05),
    (-2, -9, 4.5, 0.04),
    (8, -6, 2, -0.05),
]


def placed(shift=(0, 0), turn=0.0):
    for x, y, radius, density in DISCS:
        centre = complex(x, y) * np.exp(1j * np.deg2rad(turn)) + complex(*shift)
        yield centre, radius, density


def projections(angles, *, bins=56, pitch=1.0, **place):
    rays = pitch * ((np.arange(8 * bins) + 0.5) / 8 - bins / 2)
    turn = np.exp(1j * np.deg2rad(np.asarray(angles, float)))[..., None]
    chords = sum(
        2 * density * np.sqrt(np.maximum(radius**2 - (rays - (centre * turn).real) ** 2, 0))
        for centre, radius, density in placed(**place)
    )
    return chords.reshape(*np.shape(angles), bins, 8).mean(axis=-1)


def image(side=SIDE, **place):
    line = ((np.arange(6 * side) + 0.5) / (6 * side) - 0.5) * SIDE
    points = line + 1j * line[:, None]
    fine = sum(
        density * (abs(points - centre) < radius) for centre, radius, density in placed(**place)
    )
    return fine.reshape(side, 6, side, 6).mean(axis=(1, 3)).astype(np.float32)


def noisy(sinogram, angles, *, noise=0.01, seed=0, **fields):
    sinogram = sinogram + np.random.default_rng(seed).normal(0, noise, sinogram.shape)
    return Scan(sinogram=sinogram, angles=angles, image_shape=(SIDE, SIDE), **fields)


def golden(frames, views):
    return (np.arange(frames * views) * 111.246 % 360).reshape(frames, views)


def sparse_scan(frames=3, views=10, *, seed=0):
    return noisy(projections(golden(frames, views)), golden(frames, views), seed=seed)


def dense_scan(views=72, *, gain=1.0, offset=0.0, noise=0.01, seed=100, pitch=1.0, **options):
    angles = np.arange(views)[None] * 180 / views
    sinogram = gain * projections(angles, pitch=pitch, **options) + offset
    return noisy(sinogram, angles, noise=noise, seed=seed, detector_pitch=pitch)
