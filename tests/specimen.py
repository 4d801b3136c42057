"""A specimen under load steps, with exact line integrals that our projector has no part in."""

import numpy as np

from cil_mmgksof import Scan

SIDE, FRAMES, VIEWS, PHOTONS = 32, 6, 10, 2e4
# (x, y, radius, added attenuation): a cylinder with grains and pores.
DISCS = [
    (0.4, -0.3, 12, 0.03),
    (-6, 4, 2.6, 0.04),
    (5, -6, 2.4, -0.03),
    (-4, -6, 2, 0.03),
    (6, 5, 1.8, 0.04),
    (0, 0, 1.7, -0.03),
    (-1, 8.5, 1.6, -0.03),
]
INSIDE = np.hypot(*np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2) < 10


def loaded(strains, slips=0.0, seed=0):
    """Each frame has a strain along y, with a Poisson's ratio of 0.3, and then a slip along x."""
    strain, slip = (np.broadcast_to(each, FRAMES)[:, None, None] for each in (strains, slips))
    angles = (np.arange(FRAMES * VIEWS) * 111.246 + 17 * seed).reshape(FRAMES, VIEWS) % 180
    turn, wide, high = np.radians(angles)[..., None], 1 - 0.3 * strain, 1 + strain
    along_x, along_y = wide * np.cos(turn), -high * np.sin(turn)
    stretch = np.hypot(along_x, along_y)
    rays = (np.arange(4 * SIDE) + 0.5) / 4 - SIDE / 2 - slip * np.cos(turn)
    integrals = 0
    for x, y, radius, attenuation in DISCS:
        miss = (rays - x * along_x - y * along_y) / stretch
        chords = 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0)) * wide * high / stretch
        integrals = integrals + attenuation * chords.reshape(FRAMES, VIEWS, SIDE, 4).mean(-1)
    counts = np.random.default_rng(seed).poisson(PHOTONS * np.exp(-integrals))
    return Scan(sinogram=-np.log(counts / PHOTONS), angles=angles, image_shape=(SIDE, SIDE))


def strain_of(result):
    """The small strain inside the specimen, shape (frames, 2, 2, pixels)."""
    return result.strain(kind="small").tensor[..., INSIDE]
