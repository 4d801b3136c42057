"""Simulated stand-ins for the Helsinki files, in their layouts.

``python tests/standins.py FILE`` writes one of the emoji file's full size.
"""

import sys
from pathlib import Path

import astra
import numpy as np
from matfiles import heltomo_struct, matrix_variables, save_mat


def face(time, size):
    """Pellets in a ring, with two eyes and a mouth that becomes a smile. Row 0 is the top."""
    y, x = (np.mgrid[:size, :size] + 0.5) / size * 2 - 1
    centres = [(0.72 * np.sin(a), 0.72 * np.cos(a)) for a in np.arange(24) * np.pi / 12]
    centres += [(-0.25, -0.25), (-0.25 + 0.1 * time, 0.25)]
    centres += [(0.25 + (0.25 * time - 0.05) * (1 - k * k / 4), 0.16 * k) for k in range(-2, 3)]
    distance = np.min([np.maximum(abs(y - row), abs(x - column)) for row, column in centres], 0)
    return np.clip((0.055 - distance) * size / 2 + 0.5, 0, 1)


def fan_matrix(degrees, size, bins):
    """ASTRA's matrix, in C order, with the source 3 and the detector 1.5 image widths away."""
    rays = astra.create_proj_geom("fanflat", 1.5, bins, np.deg2rad(degrees), 3 * size, 1.5 * size)
    projector = astra.create_projector("line_fanflat", rays, astra.create_vol_geom(size, size))
    handle = astra.projector.matrix(projector)
    matrix = astra.matrix.get(handle)
    astra.matrix.delete(handle)
    astra.projector.delete(projector)
    return matrix


def noisy(values):
    noise = np.random.default_rng(0).standard_normal(values.shape)
    return values + 0.01 * noise * np.sqrt(np.mean(values**2))


def matrix_file(path, *, version, frames, views, size, bins):
    """As the emoji and the cross: one block-diagonal matrix."""
    matlab_order = np.arange(size**2).reshape(size, size).ravel("F")
    block = fan_matrix(np.arange(views) * 360 / views, size, bins)[:, matlab_order]
    images = [face(time, size) for time in np.linspace(0, 1, frames)]
    variables = matrix_variables([block] * frames, images, bins)
    return save_mat(path, variables | {"sinogram": noisy(variables["sinogram"])}, version)


def continuous_file(path, *, size, bins):
    """As STEMPO's seq8x45: eight turns of 45 views."""
    degrees = np.arange(360) * 8.0
    rows = [fan_matrix([a], size, bins) @ face(a / degrees[-1], size).ravel() for a in degrees]
    struct = heltomo_struct(noisy(np.array(rows)), degrees, source=3 * size, span=4.5 * size)
    return save_mat(path, {"CtData": struct}, 7.3)


def gel_file(path, *, frames, size, bins):
    """As the original gel: a struct a frame, whose pixel size is half the true one."""
    degrees = np.arange(36) * 10.0
    sinogram = noisy(fan_matrix(degrees, size, bins) @ face(0, size).ravel()).reshape(-1, bins)
    struct = heltomo_struct(
        sinogram, degrees, source=3 * size, span=4.5 * size, pixel=0.5, suffix=""
    )
    return save_mat(path, {"GelPhantomData_b4": [struct] * frames}, 5)


if __name__ == "__main__":
    matrix_file(Path(sys.argv[1]), version=7.3, frames=33, views=30, size=128, bins=217)
