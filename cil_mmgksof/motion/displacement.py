"""Between the flow from frame to frame and the displacement from a reference image."""

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.motion.resample import resize_flow
from cil_mmgksof.motion.spline import Deformation
from cil_mmgksof.motion.warp import carry, sample

_NEWTON_STEPS = 5
_SAMPLES_PER_POINT = {2: 8, 3: 3}  # by the number of axes: enough to interpolate a spline linearly
_DAMPING = 1e-2  # bounds the flow where the deformation folds, as it may in air


def follow(displacement: Floats, flow: Floats, *, onwards: bool) -> Floats:
    """Return the next frame's displacement, or the last one's, from this one's and their `flow`."""
    step = -carry(flow[None], 1) if onwards else flow[None]
    return (step + sample(displacement[None], step))[0]


def flow_of(
    deformation: Deformation, times: Doubles, space: tuple[int, ...], slip: Floats | None = None
) -> Floats:
    """Return the flow between the frames at `times`, on the grid `space`.

    `slip` is a further flow, of the material within the reference image, on any grid.
    """
    counts = np.array(deformation.points.shape[2:]) * _SAMPLES_PER_POINT[len(space)]
    if slip is not None:
        counts = np.maximum(counts, slip.shape[2:])
    grid = tuple(np.minimum(counts, space).tolist())
    flow = np.empty((len(times) - 1, len(space), *space), np.float32)
    for pair in range(len(flow)):
        source, later = deformation.displacement(times[pair : pair + 2], grid)[:, None]
        if slip is not None:
            source = source + sample(resize_flow(slip[pair : pair + 1], grid), source)
        inverse, step = _inverse_jacobian(later[0]), np.zeros_like(source)
        miss = source - later
        for _ in range(_NEWTON_STEPS):
            trial = step + np.einsum("...ij,j...->i...", inverse, miss[0])
            left = source - trial - sample(later, trial)
            nearer = np.linalg.norm(left, axis=1) < np.linalg.norm(miss, axis=1)
            step, miss = np.where(nearer, trial, step), np.where(nearer, left, miss)
        flow[pair] = resize_flow(step, space)[0]
    return flow


def _inverse_jacobian(displacement: Floats) -> Floats:
    """Return the damped inverse of ``I + ∇d``, shape (*space, axes, axes)."""
    axes, *space = displacement.shape
    unit = np.eye(axes, dtype=np.float32)
    jacobian = np.tile(unit, (*space, 1, 1))
    for axis in np.flatnonzero(np.greater(space, 1)):
        jacobian[..., axis] += np.moveaxis(np.gradient(displacement, axis=axis + 1), 0, -1)
    transposed = jacobian.swapaxes(-1, -2)
    return np.linalg.solve(transposed @ jacobian + np.float32(_DAMPING) * unit, transposed)
