"""The projections of one deforming image, linearised in the image and the deformation."""

from dataclasses import replace
from math import prod

import numpy as np
from scipy import sparse

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.motion.field import Interpolation
from cil_mmgksof.motion.moving import MovingProjector
from cil_mmgksof.motion.resample import central_differences, resize
from cil_mmgksof.motion.sampling import places
from cil_mmgksof.motion.spline import Deformation
from cil_mmgksof.priors.stiffness import kronecker
from cil_mmgksof.problem.problem import Problem


class Linearised(Stencil):
    """``(f, c) ↦ H (W f + ∇f₀ · d(c))``: the projections, near an image f₀ and a deformation.

    The unknowns are the image's pixels, then the spline's points.
    """

    def __init__(self, problem: Problem, deformation: Deformation) -> None:
        self._space = space = problem.shape[1:]
        self._moving = MovingProjector(
            problem.instants(deformation.instants_needed(space)), (1, *space)
        )
        self._times = self._moving.instants.times.reshape(-1)
        self._interpolation = Interpolation(deformation.in_space(space))
        self._deformation, self._pixels = deformation, prod(space)
        self._slopes = np.empty((len(self._times), len(space), self._pixels), np.float32)
        self.mean_square = problem.shape[0] * problem.measured.operator.mean_square
        self.shape = (problem.measured.data.size, self._pixels + deformation.points.size)

    def split(self, x: Floats) -> tuple[Floats, Deformation]:
        """Return the image and the deformation in a vector of unknowns."""
        points = x[self._pixels :].reshape(self._deformation.points.shape)
        return x[: self._pixels].reshape(self._space), replace(self._deformation, points=points)

    def linearise(self, x: Floats) -> Floats:
        """Linearise about `x`, and return the part of the product that the data do not hold."""
        image, deformation = self.split(x)
        self._moving.places = places(deformation.field(self._times, self._space), self._space)
        for axis, slope in enumerate(central_differences(image[None])[0]):
            self._slopes[:, axis] = self._moving.move(slope)
        return self._shifts(deformation)

    def forward(self, x: Floats, out: Floats) -> None:
        """Overwrite `out` with the projections."""
        image, deformation = self.split(x)
        out[:] = self._shifts(deformation, self._moving.move(image))

    def accumulate(
        self, y: Floats, weights: Floats, factor: float, gradient: Floats, diagonal: Floats
    ) -> None:
        """Add ``factor JᵀWy`` to `gradient`, and the pixels' mean diagonal to `diagonal`."""
        pulled, spline = self._moving.back_project(factor * weights * y), self._deformation
        image = np.empty(self._pixels, np.float32)
        self._moving.move_back(pulled, image)
        lattice = self._interpolation.pull(pulled, self._slopes) * spline.pixels_per_unit(
            self._space
        )
        gradient[: self._pixels] += image
        gradient[self._pixels :] += np.tensordot(spline.in_time(self._times).T, lattice, 1).ravel()
        diagonal += factor * self.mean_square * float(weights.mean(dtype=np.float64))

    def curvature(self, weights: Floats) -> tuple[sparse.csr_array, np.ndarray]:
        """Return factors in space and in time whose product is like the spline's block of ``JᵀWJ``.

        Their forms follow the image's slopes, and their size is measured on random points.
        """
        spline = self._deformation
        grid = tuple(np.minimum(self._space, 2 * np.array(spline.points.shape[2:])).tolist())
        energy = np.einsum("ijk,ijk->k", self._slopes, self._slopes).reshape(self._space)
        basis, moments = kronecker(spline.in_space(grid)), spline.in_time(self._times)
        in_space = basis.T @ sparse.diags(resize(energy, grid).ravel().astype(float)) @ basis
        first, last = spline.breaks[[0, -1]]
        moments = moments[(first <= self._times) & (self._times <= last)].astype(float)
        in_time = moments.T @ moments * len(moments.T) / len(moments)
        probe = np.random.default_rng(0).choice(np.array([-1, 1], "f"), spline.points.shape)
        found = np.sum(weights * self._shifts(replace(spline, points=probe)) ** 2, dtype=float)
        expected = probe.shape[1] * in_space.trace() * in_time.trace()
        return in_space * (found / expected), in_time

    def _shifts(self, deformation: Deformation, images: Floats | None = None) -> Floats:
        if images is None:
            images = np.zeros((len(self._times), self._pixels), np.float32)
        lattice = deformation.lattice(self._times, self._space)
        self._interpolation.project(lattice, self._slopes, images)
        return self._moving.instants.operator.matvec(images)
