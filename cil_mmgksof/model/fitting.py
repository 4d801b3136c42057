"""One image, carried by a smooth deformation, fitted to the measurements by Gauss-Newton."""

from dataclasses import replace
from math import prod

import numpy as np
from scipy import sparse

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.solver import Solver
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.krylov.variation import Variation
from cil_mmgksof.model.estimate import Estimate
from cil_mmgksof.model.problem import Problem
from cil_mmgksof.model.settings import STIFFNESS_IN_SPACE, STIFFNESS_IN_TIME, Settings
from cil_mmgksof.model.strength import OUTLIER, unexplained
from cil_mmgksof.motion.field import Interpolation
from cil_mmgksof.motion.moving import MovingProjector
from cil_mmgksof.motion.resample import central_differences, resize, typical_peak
from cil_mmgksof.motion.spline import Deformation
from cil_mmgksof.motion.stiffness import Stiffness, kronecker

STRENGTH = 1.5  # λ against the noise's pull
SMOOTHING = 0.02  # ε, as a share of the image scale
STEPS = 8  # of MMGKS, for each linearisation


class Linearised(Stencil):
    """``(f, c) ↦ H (W f + ∇f₀ · d(c))``: the projections, near an image f₀ and a deformation.

    The unknowns are the image's pixels, then the spline's knots.
    """

    def __init__(self, problem: Problem, deformation: Deformation) -> None:
        self._space = space = problem.shape[1:]
        self._moving = MovingProjector(problem.instants(), (1, *space))
        self._times = self._moving.instants.times.reshape(-1)
        self._interpolation = Interpolation(deformation.in_space(space))
        self._deformation, self._pixels = deformation, prod(space)
        self._slopes = np.empty((len(self._times), len(space), self._pixels), np.float32)
        views, weights = problem.views, problem.measured.weights
        seen = np.bincount(views.frames[views.of_line], weights.any(axis=1), problem.shape[0]) > 0
        self._seen = np.repeat(seen, len(self._times) // len(seen))
        self.mean_square = problem.shape[0] * problem.measured.operator.mean_square
        self.shape = (problem.measured.data.size, self._pixels + deformation.knots.size)

    def split(self, x: Floats) -> tuple[Floats, Deformation]:
        """Return the image and the deformation in a vector of unknowns."""
        knots = x[self._pixels :].reshape(self._deformation.knots.shape)
        return x[: self._pixels].reshape(self._space), replace(self._deformation, knots=knots)

    def linearise(self, x: Floats) -> Floats:
        """Linearise about `x`, and return the part of the product that the data do not hold."""
        image, deformation = self.split(x)
        self._moving.field = deformation.field(self._times, self._space)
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
        lattice = self._interpolation.pull(pulled, self._slopes) * spline.pixels_a_unit(self._space)
        gradient[: self._pixels] += image
        gradient[self._pixels :] += np.tensordot(spline.in_time(self._times).T, lattice, 1).ravel()
        diagonal += factor * self.mean_square * float(weights.mean(dtype=np.float64))

    def curvature(self, weights: Floats) -> tuple[sparse.csr_array, np.ndarray]:
        """Return factors in space and in time whose product is like the knots' block of ``JᵀWJ``.

        Their forms follow the image's slopes, and their size is measured on random knots.
        """
        spline = self._deformation
        grid = tuple(np.minimum(self._space, 2 * np.array(spline.knots.shape[2:])).tolist())
        energy = np.einsum("ijk,ijk->k", self._slopes, self._slopes).reshape(self._space)
        basis, moments = kronecker(spline.in_space(grid)), spline.in_time(self._times)
        in_space = basis.T @ sparse.diags(resize(energy, grid).ravel().astype(float)) @ basis
        in_time = moments.T.astype(float) * self._seen @ moments * len(moments.T) / len(moments)
        probe = np.random.default_rng(0).choice(np.array([-1, 1], "f"), spline.knots.shape)
        found = np.sum(weights * self._shifts(replace(spline, knots=probe)) ** 2, dtype=float)
        expected = probe.shape[1] * in_space.trace() * in_time.trace()
        return in_space * (found / expected), in_time

    def _shifts(self, deformation: Deformation, images: Floats | None = None) -> Floats:
        if images is None:
            images = np.zeros((len(self._times), self._pixels), np.float32)
        lattice = deformation.lattice(self._times, self._space)
        self._interpolation.project(lattice, self._slopes, images)
        return self._moving.instants.operator.matvec(images)


class DeformationFit:
    """Moves an image and its deformation together, with one `Solver` for both.

    Parameters
    ----------
    problem : Problem
    settings : Settings
    image : float32 array
        The start, in the reference coordinates, on any grid.
    deformation : Deformation
        The start.
    """

    def __init__(
        self, problem: Problem, settings: Settings, image: Floats, deformation: Deformation
    ) -> None:
        space, measured = problem.shape[1:], problem.measured
        # With pixels of about 1, the two kinds of unknown share a vector's digits evenly.
        self._scale = np.float32(typical_peak(image))
        self._measured = replace(
            measured, data=measured.data / self._scale, noise=measured.noise / float(self._scale)
        )
        self._bending = settings.stiffness_in_space or STIFFNESS_IN_SPACE
        self._jerk = (settings.stiffness_in_time or STIFFNESS_IN_TIME) / deformation.knots[
            0, 0
        ].size
        self._operator = Linearised(problem, deformation)
        self._stiffness = Stiffness(prod(space), deformation.knots.shape)
        start = np.append(resize(image, space) / self._scale, deformation.knots)
        self._data = self._measured.data.reshape(-1) + self._operator.linearise(start)
        variation = Variation(shape=(1, 1, *space), isotropic=True, smoothing=SMOOTHING)
        self._solver = Solver(
            misfit=Norm(
                operator=self._operator,
                q=settings.p,
                smoothing=OUTLIER * self._measured.noise,
                local=measured.weights.reshape(-1),
            ),
            data=self._data,
            penalties=[variation, self._stiffness.bending, self._stiffness.jerk],
            parameter=1.0,  # `_reweigh` replaces this before any step
            initial=start,
            nonnegative=settings.nonnegative,
            tail=(deformation.knots.size, self._stiffness.precondition),
        )
        self._reweigh()

    def step(self) -> None:
        """Do one iteration of MMGKS, and every few linearise anew."""
        self._solver.step()
        if self._solver.iteration % STEPS == 0:
            shifts = self._operator.linearise(self._solver.solution)
            np.add(self._measured.data.reshape(-1), shifts, out=self._data)
            self._solver.refresh(self._solver.misfit)
            self._reweigh()

    @property
    def residual(self) -> Floats:
        """``Hu − b``, flat; exact after a multiple of `STEPS` iterations."""
        return self._solver.residual * self._scale

    def estimate(self) -> Estimate:
        """Return the image and the deformation."""
        image, deformation = self._operator.split(self._solver.answer())
        return Estimate(image[None] * self._scale, deformation=deformation)

    def _reweigh(self) -> None:
        """Weigh the penalties against what is still unexplained, so that they relax as it falls."""
        solver, stiffness = self._solver, self._stiffness
        pull = unexplained(solver.residual, self._measured, p=solver.misfit.q)
        seen = self._measured.count / self._data.size
        solver.rule = parameter = STRENGTH * pull * (self._operator.mean_square * seen) ** 0.5
        variance = pull**2 / solver.misfit.peak_weight  # in the units of the data term
        stiffness.bending.weight = self._bending * variance / parameter
        stiffness.jerk.weight = self._jerk * variance / parameter
        solver.refresh()
        stiffness.factorise(*self._operator.curvature(solver.misfit.weights), parameter)
