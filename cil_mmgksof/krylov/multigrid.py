"""An approximate inverse of ``D + s L`` on the nodes of a lattice, for several ``s`` at once.

References
----------
Baker, Falgout, Kolev and Yang, "Multigrid smoothers for ultraparallel computing", 2011: ℓ1-Jacobi.
"""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from cil_mmgksof.krylov.linear import Doubles

_MOST_WORK = 1e8  # nodes times the square of the bandwidth, for a level that is solved exactly
_FEWEST_SHED = 0.8  # a coarser level that keeps more than this share of the nodes is not worth it


class Multigrid:
    """A V-cycle for ``diag(mass) + share * stiffness``, for each of the `shares`.

    Parameters
    ----------
    mass : float64 array, shape (nodes,)
    stiffness : sparse array, shape (nodes, nodes)
    shares : float64 array
    indices : int array, shape (nodes, 1 + axes)
        Each node's body and its place in the lattice, in ascending order.
    """

    def __init__(
        self, mass: Doubles, stiffness: sparse.csr_array, shares: Doubles, indices: np.ndarray
    ) -> None:
        lower = sparse.tril(stiffness, format="coo")
        width = int(np.max(lower.row - lower.col, initial=0))
        self._coarser: Multigrid | None = None
        if len(mass) * width**2 > _MOST_WORK:
            up, coarse = _prolongation(indices)
            if len(coarse) < _FEWEST_SHED * len(mass):
                below = sparse.csr_array(up.T @ stiffness @ up)
                self._up, self._coarser = up, Multigrid(up.T @ mass, below, shares, coarse)
                self._stiffness = stiffness.astype(np.float32)
                self._mass, self._shares = (
                    mass[:, None, None].astype("f"),
                    shares[:, None].astype("f"),
                )
                bound = abs(stiffness).sum(axis=1).astype(np.float32)[:, None, None]
                self._smoother = 1 / (self._mass + self._shares * bound / 1.5)
                return
        bands = np.zeros((width + 1, len(mass)))
        bands[lower.row - lower.col, lower.col] = lower.data
        self._factors = []
        for share in shares:
            own = share * bands
            own[0] += mass + 1e-9 * own[0]  # Rounding must not cost it its definiteness.
            self._factors.append(cholesky_banded(own, lower=True, check_finite=False))

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Return about the solutions for `loads`, shape (nodes, shares, any)."""
        if self._coarser is None:
            parts = zip(self._factors, loads.swapaxes(0, 1), strict=True)
            solved = [
                cho_solve_banded((own, True), each, check_finite=False) for own, each in parts
            ]
            return np.stack(solved, axis=1, dtype=np.float32)
        found = self._smoother * loads
        found += _times(self._up, self._coarser.solve(_times(self._up.T, self._left(loads, found))))
        return found + self._smoother * self._left(loads, found)

    def _left(self, loads: np.ndarray, found: np.ndarray) -> np.ndarray:
        return loads - self._mass * found - self._shares * _times(self._stiffness, found)


def _times(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _prolongation(indices: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Return multilinear interpolation from a lattice of twice the spacing, and its `indices`."""
    corners = np.array([(0, *each) for each in product((0, 1), repeat=indices.shape[1] - 1)])
    parents = (indices[:, None] + corners) // (1 + corners[-1])
    shape = parents.max(axis=(0, 1)) + 1
    keys, columns = np.unique(np.ravel_multi_index(tuple(parents.T), shape).T, return_inverse=True)
    rows = np.repeat(np.arange(len(indices)), len(corners))
    shares = np.full(len(rows), 1 / len(corners), np.float32)
    return sparse.csr_array((shares, (rows, columns.ravel()))), np.transpose(
        np.unravel_index(keys, shape)
    )
