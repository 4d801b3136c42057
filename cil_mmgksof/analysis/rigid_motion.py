"""The separate bodies of a sample, and how each has moved and turned."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial.transform import Rotation

from cil_mmgksof.analysis.fitted import FittedMotion
from cil_mmgksof.krylov.linear import Doubles
from cil_mmgksof.motion.rotations import best_rotations


class Bodies(NamedTuple):
    """The bodies in the reference frame, and the rigid motion that is nearest to each one's own.

    Body ``n`` is at index ``n - 1`` of the arrays. Vectors are in array-axis order and units of
    length. A body that the reference frame does not show has NaN.

    Attributes
    ----------
    labels : int32 array, shape space
        1, 2, … in the bodies, -1 in a rig that stands still, and 0 in air.
    centres : float64 array, shape (bodies, len(space))
        Their centroids, from the centre of the first pixel.
    translation : float64 array, shape (frames, bodies, len(space))
        How far each centroid has moved.
    rotation : float64 array, shape (frames, bodies, len(space), len(space))
        The matrices that turn each body about its centroid.
    angle : float64 array, shape (frames, bodies)
        How far it has turned, in degrees. In an image it is positive anticlockwise, with row 0 at
        the bottom, and counts whole turns; in a volume it is from 0 to 180, about any axis.
    """

    labels: NDArray[np.int32]
    centres: Doubles
    translation: Doubles
    rotation: Doubles
    angle: Doubles


def bodies(motion: FittedMotion, spacing: tuple[float, ...], reference: int) -> Bodies:
    """Return the bodies of a fitted `motion`, whose pixels have this `spacing`."""
    labels, count = motion.labels(reference), motion.deformation.mesh.labels.max()
    pixels, owners = np.argwhere(labels > 0), labels[labels > 0] - 1
    sizes = np.bincount(owners, minlength=count)
    mean = sparse.csr_array(
        (1 / sizes[owners], (owners, np.arange(len(owners)))), (count, len(owners))
    )
    centres, axes = mean @ (pixels * spacing), len(spacing)
    arms, shifts, turns = pixels * spacing - centres[owners], [], []
    for places, _ in motion.follow(
        pixels.T.astype(float), reference, range(len(motion.times)), None
    ):
        moved = places.T * spacing
        shifts.append(mean @ moved - centres)
        moments = mean @ (moved[:, :, None] * arms[:, None]).reshape(len(arms), axes**2)
        turns.append(best_rotations(moments.reshape(count, axes, axes)))
    translation, rotation = np.array(shifts), np.array(turns)
    angle = np.degrees(_angles(rotation, reference))
    for array in (centres[None], translation, rotation, angle):
        array[:, sizes == 0] = np.nan
    return Bodies(labels.copy(), centres, translation, rotation, angle)


def _angles(rotation: Doubles, reference: int) -> Doubles:
    if rotation.shape[-1] == 3:
        return (
            Rotation.from_matrix(rotation.reshape(-1, 3, 3)).magnitude().reshape(rotation.shape[:2])
        )
    angles = np.unwrap(np.arctan2(rotation[..., 0, 1], rotation[..., 0, 0]), axis=0)
    return angles - angles[reference]
