"""The projections of reference images that a deformation carries, and their linearisation."""

from dataclasses import replace
from math import prod

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats, LinearMap
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.motion.deformation import Deformation
from cil_mmgksof.motion.transport import Transport
from cil_mmgksof.problem.problem import Problem

_OVERLAP = 1.5  # per axis: a smooth motion's curvature over a lone node's


class DeformedProjector(LinearMap):
    """``H W(d)``: reference `images`, one or one per frame, pushed forward and projected."""

    def __init__(self, problem: Problem, deformation: Deformation, images: int) -> None:
        space, self._images = problem.shape[1:], images
        times, self.projector = problem.instants(deformation.instants_needed(space))
        self.times, self.transport = times.reshape(-1), Transport(deformation.mesh, space)
        self.transport.follow(deformation, self.times)
        self.shape = (problem.measured.data.size, images * prod(self.transport.shape))

    def forward(self, x: Floats, out: Floats) -> None:
        """Overwrite `out` with the projections."""
        self.projector.forward(self.transport.push(x).reshape(-1), out)

    def adjoint(self, y: Floats, out: Floats) -> None:
        """Overwrite `out` with the back-projections, moved back."""
        out[:] = self.transport.pull(self.back_project(y), self._images).reshape(-1)

    def back_project(self, y: Floats) -> Floats:
        """Return ``Hᵀy``, shape (instants, pixels)."""
        return self.projector.rmatvec(y).reshape(len(self.times), -1)


class Linearised(Stencil):
    """``(f, d) ↦ H (W(d₀) f + W′(d₀) f₀ d)``: the projections, near an image f₀ and a motion d₀.

    The unknowns are the image's `pixels`, then the deformation's control points.
    """

    def __init__(self, problem: Problem, deformation: Deformation) -> None:
        self._moved, self._deformation = DeformedProjector(problem, deformation, 1), deformation
        self._transport, self._in_time = (
            self._moved.transport,
            deformation.in_time(self._moved.times),
        )
        self.mean_square = problem.summed_square
        rows, self.pixels = self._moved.shape
        self.shape = (rows, self.pixels + deformation.points.size)

    def split(self, x: Floats) -> tuple[Floats, Deformation]:
        """Return the image and the deformation in a vector of unknowns."""
        points = x[self.pixels :].reshape(self._deformation.points.shape)
        image = x[: self.pixels].reshape(self._transport.shape)
        return image, replace(self._deformation, points=points)

    def linearise(self, x: Floats) -> Floats:
        """Linearise about `x`, and return the part of the product that the data do not hold."""
        image, deformation = self.split(x)
        self._transport.follow(deformation, self._moved.times)
        self._masses = self._transport.masses(image)[0]
        return self.matvec(np.append(np.zeros_like(image), deformation.points))

    def forward(self, x: Floats, out: Floats) -> None:
        """Overwrite `out` with the projections."""
        image, deformation = self.split(x)
        tangent = self._masses, np.tensordot(self._in_time, deformation.points, 1)
        self._moved.projector.forward(self._transport.push(image, tangent).reshape(-1), out)

    def accumulate(
        self, y: Floats, weights: Floats, factor: float, gradient: Floats, diagonal: Floats
    ) -> None:
        """Add ``factor JᵀWy`` to `gradient`, and the pixels' mean diagonal to `diagonal`."""
        image, forces = self._adjoint(factor * weights * y)
        gradient[: self.pixels] += image.reshape(-1)
        gradient[self.pixels :] += forces.reshape(-1)
        diagonal += factor * self.mean_square * float(weights.mean(dtype=np.float64))

    def curvature(self, weights: Floats) -> tuple[Doubles, Doubles]:
        """Return a factor for each node and a matrix in time, whose product is like ``JᵀWJ``.

        References
        ----------
        Martens, Sutskever and Swersky, "Estimating the Hessian by back-propagating curvature",
        2012.
        """
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), weights.size)
        forces = self._adjoint(signs * np.sqrt(weights))[1]
        squares = np.square(forces, dtype=float).mean(axis=1) * _OVERLAP ** forces.shape[1] + 1e-30
        own, near = squares.mean(axis=0), abs(self._deformation.mesh.second_differences)
        around, count = (near.T @ (near @ np.column_stack([own, np.ones_like(own)]))).T
        # Frames may have very different numbers of views.
        overlaps = (self._in_time.T @ self._in_time).astype(float) + 1e-9 * np.eye(len(forces))
        sizes = np.sqrt(squares.mean(axis=1) / squares.mean() / overlaps.diagonal())
        return (own + around / np.maximum(count, 1e-30)) / 2, sizes[:, None] * overlaps * sizes

    def _adjoint(self, y: Floats) -> tuple[Floats, Floats]:
        image, forces = self._transport.pull_with_forces(self._moved.back_project(y), self._masses)
        return image, np.tensordot(self._in_time.T, forces, 1)
