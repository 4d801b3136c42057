"""The deformation in a checkpoint of version 2, which pulled an image back along a spline."""

import numpy as np
from scipy.ndimage import map_coordinates

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.motion.deformation import SIDE, Deformation
from cil_mmgksof.motion.mesh import SOLID, Mesh

_NEWTON_STEPS, _DAMPING = 20, 1e-2


def pushed_forward(knots: Floats, extent: np.ndarray, span: Doubles) -> Deformation:
    """Return the deformation under which ``x + d(t, x)`` goes to ``x``.

    The `knots`, shape (in time, axes, *in space), are the coefficients of ``d``. It was cubic and
    evenly spaced over a `span` of time, and over an image with the proportions `extent`.
    """
    shape, size = tuple(extent.tolist()), SIDE * extent / extent.max()
    everywhere = np.ones(shape, np.int32), np.full(shape, SOLID, np.uint8)
    mesh = Mesh(*everywhere, 2, (0,) * len(shape), tuple(size.tolist()))
    blank = Deformation(
        mesh, knots, np.linspace(span[0], span[1], len(knots) - 2), keeps_mass=False
    )
    times = np.linspace(span[0], span[1], 2 * len(knots))
    moved = [_inverse(each, mesh.nodes.T, size) for each in blank.at(times)]
    return blank.through(np.array(moved, np.float32), times)


def _inverse(coefficients: Floats, targets: Doubles, size: Doubles) -> Doubles:
    """Solve ``x + d(x) = targets`` by Newton's method, and return ``x − targets``."""
    cells = (np.array(coefficients.shape[1:]) - 3) / size

    def miss(places: Doubles) -> Doubles:
        at = 1 + np.clip(places, 0, size[:, None]) * cells[:, None]
        spline = [map_coordinates(each, at, float, prefilter=False) for each in coefficients]
        return targets - places - spline

    places, unit = targets, np.eye(len(size))
    for _ in range(_NEWTON_STEPS):
        left = miss(places)
        slopes = np.transpose([left - miss(places + step[:, None]) for step in unit])
        normal = slopes.swapaxes(1, 2) @ slopes + _DAMPING * unit
        places = (
            places + np.linalg.solve(normal, slopes.swapaxes(1, 2) @ left.T[..., None])[..., 0].T
        )
    return places - targets
