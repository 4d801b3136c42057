"""The motion of material points: where each goes from its place in a reference image."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from math import ceil, log2

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.motion.mesh import Mesh

SIDE = 128  # lengths are measured in this share of the longest side, so that they suit any grid
_TRAVEL_PER_INSTANT = 0.3  # pixels
_LEAST_VOLUME = 0.05  # of a cell, against that at rest


@dataclass(frozen=True, eq=False)
class Deformation:
    """The material at ``x`` in a reference image lies at ``x + d(t, x)`` at time ``t``.

    Attributes
    ----------
    mesh : Mesh
        In space, ``d`` is multilinear between its nodes.
    points : float32 array, shape (control points in time, axes, nodes)
        The coefficients of ``d``, which is a B-spline in time.
    breaks : float64 array
        The times at which its pieces meet, and its ends. The degree follows from their number and
        that of the control points.
    keeps_mass : bool
        Whether compression makes the material denser. Otherwise it keeps its brightness.
    rigid : bool
        Whether each body only moves and turns.
    """

    mesh: Mesh
    points: Floats
    breaks: Doubles
    keeps_mass: bool = True
    rigid: bool = False

    @classmethod
    def at_rest(cls, mesh: Mesh, frame_times: Doubles, view_times: Doubles | None) -> "Deformation":
        """Return no displacement.

        A control point is centred on each frame, however they are spaced, so that any history can
        be followed. If the views have times of their own, the spline is quadratic and spans them.
        """
        breaks, steps = frame_times, len(frame_times)
        if view_times is not None:
            padded = np.pad(frame_times, 1, "reflect", reflect_type="odd")
            breaks, steps = (padded[1:] + padded[:-1]) / 2, steps + 2
            breaks[[0, -1]] = min(breaks[0], view_times.min()), max(breaks[-1], view_times.max())
        return cls(mesh, np.zeros((steps, mesh.labels.ndim, mesh.count), np.float32), breaks)

    @classmethod
    def restored(cls, state: Mapping[str, np.ndarray]) -> "Deformation | None":
        """Undo `state`; return None if it holds no deformation."""
        if "points" not in state:
            return None
        margin, size = (tuple(state[name].tolist()) for name in ("margin", "size"))
        mesh = Mesh(state["labels"], state["material"], int(state["spacing"]), margin, size)
        laws = bool(state["keeps_mass"]), bool(state["rigid"])
        return cls(mesh, state["points"], state["breaks"], *laws)

    def state(self) -> dict[str, np.ndarray]:
        """Return its fields, and those of its mesh, as arrays."""
        parts = ((part, each.name) for part in (self, self.mesh) for each in fields(part))
        return {name: np.asarray(getattr(part, name)) for part, name in parts if name != "mesh"}

    def in_time(self, times: Doubles) -> Floats:
        """Return the matrix from the control points in time to these `times`."""
        return spline_basis(times, self.breaks, len(self.points) - len(self.breaks) + 1)

    def at(self, times: Doubles) -> Floats:
        """Return ``d`` at the nodes at these `times`, shape (times, axes, nodes)."""
        return np.tensordot(self.in_time(times), self.points, 1)

    def through(self, values: Floats, times: Doubles) -> "Deformation":
        """Return the like deformation for which `at` gives about these `values`."""
        basis = self.in_time(times)
        # It goes on straight where there are too few values.
        stacked = np.vstack([basis, 0.03 * np.diff(np.eye(basis.shape[1]), 2, axis=0)])
        inverse = np.linalg.pinv(stacked)[:, : len(basis)].astype(np.float32)
        return replace(self, points=np.tensordot(inverse, values, 1))

    def instants_needed(self, space: tuple[int, ...]) -> int:
        """Return into how many instants a frame must be cut for little to move within one."""
        steps = np.diff(self.points, axis=0) * np.divide(space, self.mesh.size)[:, None]
        filling = self.mesh.filling
        speed = np.percentile(np.linalg.norm(steps[..., filling >= filling.mean()], axis=1), 75)
        return 2 ** max(ceil(log2(speed / _TRAVEL_PER_INSTANT + 1e-9)), 1)

    def on(self, mesh: Mesh) -> "Deformation":
        """Return about the same deformation on another mesh; exactly, if it is affine.

        Each new node takes the mean of what the pixels around it predict for it.
        """
        pixels = np.argwhere(mesh.labels > 0)
        places = mesh.places(pixels)
        old, new = self.mesh.interpolation(places), mesh.interpolation(places, pixels).T.tocsr()
        new = sparse.csr_array(sparse.diags(1 / new.sum(axis=1)) @ new)
        transfer = mean = new @ old
        for axis, slope in enumerate(self.mesh.slopes):
            levers = mean * mesh.nodes[:, axis, None] - (new * places[:, axis]) @ old
            transfer = transfer + levers @ slope
        return replace(self, mesh=mesh, points=on_nodes(transfer, self.points))


def on_nodes(matrix: sparse.csr_array, values: np.ndarray) -> Floats:
    """Return `values` with their last axis, that of the nodes, multiplied by a sparse `matrix`."""
    product = matrix @ values.reshape(-1, values.shape[-1]).T
    return np.ascontiguousarray(product.T, np.float32).reshape(*values.shape[:-1], len(product))


def travel(displacement: Floats, pixel: np.ndarray) -> Floats:
    """Return the deviation over time, in pixels, of a displacement of shape (times, axes, ...)."""
    return np.sqrt(np.tensordot(pixel**-2.0, displacement.var(axis=0), 1))


def stretch(mesh: Mesh, displacement: Floats) -> Floats:
    """Return ``I + ∇d``, shape (..., axes, axes, nodes), of a d of shape (..., axes, nodes)."""
    gradient = np.stack([on_nodes(slope, displacement) for slope in mesh.slopes], axis=-2)
    return gradient + np.eye(len(mesh.slopes), dtype=np.float32)[..., None]


def cofactors(matrices: Floats) -> Floats:
    """Return the derivatives of the determinants of `matrices`, shape (..., axes, axes, nodes)."""
    if matrices.shape[-2] == 2:
        return matrices[..., ::-1, ::-1, :] * np.array([[1, -1], [-1, 1]], np.float32)[..., None]
    return np.cross(np.roll(matrices, -1, axis=-3), np.roll(matrices, -2, axis=-3), axis=-2)


def determinants(matrices: Floats) -> Floats:
    """Return the determinants of `matrices`, shape (..., axes, axes, nodes)."""
    return np.sum(matrices[..., 0, :, :] * cofactors(matrices)[..., 0, :, :], axis=-2)


def inverses(matrices: Floats) -> Floats:
    """Return the inverses of `matrices`, shape (axes, axes, nodes); bounded at folds."""
    return cofactors(matrices).swapaxes(0, 1) / determinants(matrices).clip(_LEAST_VOLUME)


def spline_basis(places: Doubles, breaks: Doubles, degree: int) -> Floats:
    """Return the values at some `places` of the B-splines of this `degree` on these `breaks`."""
    outwards = np.arange(1, degree + 1)
    before = breaks[0] - (breaks[1] - breaks[0]) * outwards[::-1]
    knots = np.concatenate([before, breaks, breaks[-1] + (breaks[-1] - breaks[-2]) * outwards])
    inside = np.clip(places, breaks[0], breaks[-1])
    return BSpline.design_matrix(inside, knots, degree).toarray().astype(np.float32)
