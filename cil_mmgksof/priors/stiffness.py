"""What a deformation pays for bending and for jerks, and the preconditioner that bears it."""

from functools import reduce
from itertools import combinations_with_replacement
from math import prod

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded, eigh

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.stencil import Stencil

BEND_SMOOTHING = 0.01  # ε, in the spline's unit a frame
_LEAST_CURVATURE = 0.01  # of the data's mean: control points in air must not fly off


class _OnPoints(Stencil):
    """Differences in time, then in space, of the control points that follow the pixels."""

    def __init__(
        self, pixels: int, axes: int, in_time: Doubles, in_space: sparse.csr_array
    ) -> None:
        self.in_time, self.in_space = in_time.astype(np.float32), in_space.astype(np.float32)
        self._pixels, self._axes, self._back = pixels, axes, self.in_space.T.tocsr()
        rows, columns = (axes * in_time.shape[side] * in_space.shape[side] for side in (0, 1))
        self.shape = (rows, pixels + columns)

    def forward(self, x: Floats, out: Floats) -> None:
        rates = self.in_time @ x[self._pixels :].reshape(self.in_time.shape[1], -1)
        out[:] = (self.in_space @ rates.reshape(-1, self.in_space.shape[1]).T).T.reshape(-1)

    def accumulate(
        self, y: Floats, weights: Floats, factor: float, gradient: Floats, diagonal: Floats
    ) -> None:
        forces = (self._back @ (y * weights).reshape(-1, self.in_space.shape[0]).T).T
        pulls = self.in_time.T @ forces.reshape(len(self.in_time), -1)
        gradient[self._pixels :] += factor * pulls.reshape(-1)


class Stiffness:
    """Two terms on a spline's control points, which follow `pixels` other unknowns.

    Attributes
    ----------
    bending : Norm
        The ℓ1 norm of the velocity's second differences in space. Rigid and affine motion cost
        nothing, and a narrow shear band costs no more than its slip.
    jerk : Norm
        The squared third differences in time. Steady acceleration costs nothing; after
        `learn_history`, nor does any history that the whole field follows.

    References
    ----------
    Fazel, Hindi and Boyd, "Log-det heuristic for matrix rank minimization", 2003.
    """

    def __init__(self, pixels: int, shape: tuple[int, ...]) -> None:
        self._shape = steps, axes, *points = shape
        self._hessian = _second_differences(points)
        self._rates = np.diff(np.eye(steps), axis=0)
        # Three frames or fewer have no jerk, but a term needs a row.
        jerks = np.diff(np.eye(steps), 3, axis=0) if steps > 3 else np.zeros((1, steps))
        self._jerks = self._third_differences = jerks
        self.bending = Norm(
            operator=_OnPoints(pixels, axes, self._rates, self._hessian),
            groups=(steps - 1, axes * self._hessian.shape[0] // prod(points), prod(points)),
            smoothing=BEND_SMOOTHING,
        )
        each = sparse.csr_array(sparse.identity(prod(points)))
        self._on_jerks = _OnPoints(pixels, axes, self._jerks, each)
        self.jerk = Norm(operator=self._on_jerks, q=2)

    def learn_history(self, points: Floats, variance: float) -> None:
        """Let `jerk` spare the histories that these control `points` share.

        The prior covariance of the jerks, `variance` times the identity, gains their own covariance
        over the control points. That majorises its log-determinant, a penalty on their rank: a step
        or a peak that the whole field takes together costs little, however large it is.
        """
        jerks = self._third_differences @ points.reshape(len(points), -1).astype(float)
        excess, histories = np.linalg.eigh(jerks @ jerks.T / (variance * jerks.shape[1]))
        self._jerks = (histories / np.sqrt(1 + excess.clip(0))).T @ self._third_differences
        self._on_jerks.in_time = self._jerks.astype(np.float32)

    def factorise(self, data: sparse.csr_array, in_time: Doubles, parameter: float) -> None:
        """Prepare `precondition`, for data whose curvature is about ``in_time ⊗ data``.

        With the weights averaged over time, the normal equations fall into one banded system for
        each mode in time. The constant mode only deforms the reference image, and is left out.
        """
        steps, size = self._shape[0], data.shape[0]
        level = data.diagonal().mean()
        rates, jerks = self._rates.T @ self._rates, self._jerks.T @ self._jerks
        jerks *= parameter * self.jerk.weight
        steady = in_time + _LEAST_CURVATURE * np.eye(steps)
        shares, modes = eigh(rates, steady + jerks / level)
        weights = self.bending.weights.reshape(-1, self._hessian.shape[0]).mean(axis=0, dtype=float)
        bending = parameter * self._hessian.T @ sparse.diags(weights) @ self._hessian
        width = max(
            np.max(abs(np.subtract(*each.nonzero())), initial=0) for each in (data, bending)
        )
        fit, bend = _bands(data, width), _bands(bending, width)
        fit[0] += _LEAST_CURVATURE * level
        self._modes, self._factors = modes[:, 1:], []
        for share, mode in zip(shares[1:], self._modes.T, strict=True):
            bands = (mode @ steady @ mode) * fit + share * bend
            bands[0] += mode @ jerks @ mode
            self._factors.append(cholesky_banded(bands, lower=True, check_finite=False))
        self._size = size

    def precondition(self, gradient: Floats) -> None:
        """Overwrite the control points' `gradient` with an approximate Newton step."""
        parts = self._modes.T @ gradient.reshape(len(self._modes), -1)
        for part, factor in zip(parts, self._factors, strict=True):
            components = part.reshape(-1, self._size).T
            components[:] = cho_solve_banded((factor, True), components, check_finite=False)
        gradient[:] = (self._modes @ parts).reshape(-1)


def kronecker(matrices: list) -> sparse.csr_array:
    """Return the matrix that applies one of the `matrices` along each axis."""
    return sparse.csr_array(reduce(sparse.kron, map(sparse.csr_array, matrices)))


def _second_differences(points: list[int]) -> sparse.csr_array:
    """Return the entries of the Hessian, each on the whole lattice, with zeros at its edges."""
    entries = []
    for pair in combinations_with_replacement(range(len(points)), 2):
        factors = []
        for axis, count in enumerate(points):
            order = pair.count(axis)
            padding = (order // 2, order - order // 2), (0, 0)
            factors.append(np.pad(np.diff(np.eye(count), order, axis=0), padding))
        entries.append(kronecker(factors) * len(set(pair)) ** 0.5)
    return sparse.csr_array(sparse.vstack(entries))


def _bands(matrix: sparse.csr_array, width: int) -> Doubles:
    lower = sparse.tril(matrix, format="coo")
    bands = np.zeros((width + 1, matrix.shape[0]))
    bands[lower.row - lower.col, lower.col] = lower.data
    return bands
