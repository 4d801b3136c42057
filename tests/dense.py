"""Plain statements of the maths, for the kernels to be held against."""

import numpy as np
from scipy.ndimage import map_coordinates


def matrix_of(operator):
    return np.array([operator.matvec(unit) for unit in np.eye(operator.shape[1])], float).T


def warped(images, flow):
    places = np.indices(images.shape[1:]) + np.asarray(flow, float)
    pairs = zip(np.asarray(images, float), places, strict=True)
    return np.array([map_coordinates(u, x, order=1, mode="nearest") for u, x in pairs])


def differences(images):
    """Forward differences, shape (frames, axes, *space), zero at the end of each axis."""
    axes = range(1, images.ndim)
    return np.stack([np.diff(images, axis=a, append=images.take([-1], a)) for a in axes], axis=1)


def check_stencil(operator, rng):
    """The adjoint, the weighted adjoint and the diagonal all agree with the operator's matrix."""
    matrix = matrix_of(operator)
    y, weights = rng.standard_normal(len(matrix), "f"), rng.random(len(matrix), "f")
    np.testing.assert_allclose(operator.rmatvec(y), matrix.T @ y, atol=1e-5)
    gradient, diagonal = np.ones((2, matrix.shape[1]), "f")
    operator.accumulate(y, weights, 0.5, gradient, diagonal)
    np.testing.assert_allclose(gradient, 1 + 0.5 * matrix.T @ (weights * y), atol=1e-5)
    np.testing.assert_allclose(diagonal, 1 + 0.5 * weights @ matrix**2, atol=1e-5)
