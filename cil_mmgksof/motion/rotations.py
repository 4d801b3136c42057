"""The rotation that best explains how some points have moved."""

import numpy as np

from cil_mmgksof.krylov.linear import Doubles


def best_rotations(moments: np.ndarray) -> Doubles:
    """Return the rotations that bring points x nearest to y, from ``Σ y xᵀ`` about the centroids.

    Both have shape (..., axes, axes).

    References
    ----------
    Kabsch, "A solution for the best rotation to relate two sets of vectors", 1976.
    """
    left, _, right = np.linalg.svd(moments.astype(float))
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]  # never a reflection
    return left @ right
