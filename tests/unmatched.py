"""A small scan, with back-projectors that are not its projector's adjoint."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from cil_mmgksof import phantoms
from cil_mmgksof.scan.projector import projector

ANGLES = phantoms.schedule("shifted", frames=3, views=8)
SCAN, TRUTH, _ = phantoms.simulate(
    phantoms.pinball, image_shape=(20, 20), angles=ANGLES, duration=0.2
)
OURS = projector(SCAN)


def voxel_driven(y):
    """Interpolate each view at the centre of each pixel, as GPU back-projectors do."""
    rows, columns = np.indices((20, 20)).reshape(2, -1) - 9.5
    bins = np.arange(SCAN.bins) - (SCAN.bins - 1) / 2
    return np.ravel(
        [
            sum(
                np.interp(columns * np.cos(angle) - rows * np.sin(angle), bins, view, 0, 0)
                for angle, view in zip(np.deg2rad(angles), sinogram, strict=True)
            )
            for angles, sinogram in zip(ANGLES, y.reshape(SCAN.sinogram.shape), strict=True)
        ]
    )


def foreign(scale=1.0, back=OURS.rmatvec):
    return LinearOperator(OURS.shape, OURS.matvec, lambda y: scale * back(y), dtype=np.float32)


def differences():
    return sparse.diags([-1.0, 1.0], [0, 1], (OURS.shape[1] - 1, OURS.shape[1]))


def error(images):
    return np.linalg.norm(np.ravel(images) - TRUTH.ravel()) / np.linalg.norm(TRUTH)


# Each with the share by which it may raise the error.
FAULTS = [(0.01, OURS.rmatvec, 0.02), (100, OURS.rmatvec, 0.02), (7, voxel_driven, 0.1)]
