"""One image, carried by a smooth deformation, fitted to the measurements by Gauss-Newton."""

from dataclasses import replace
from math import prod

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.solver import Solver
from cil_mmgksof.krylov.variation import Variation
from cil_mmgksof.models.estimate import Estimate
from cil_mmgksof.models.linearised import Linearised
from cil_mmgksof.models.specification import Specification
from cil_mmgksof.motion.resample import resize, typical_peak
from cil_mmgksof.motion.spline import Deformation
from cil_mmgksof.priors.stiffness import Stiffness
from cil_mmgksof.priors.strength import OUTLIER, residual_scale
from cil_mmgksof.problem.problem import Problem

STRENGTH = 1.5  # λ against the residual's scale
SMOOTHING = 0.02  # ε, as a share of the image scale
STEPS = 8  # of MMGKS, for each linearisation
_OVERSHOOT = 1.5  # a residual that has grown so much shows a step beyond the linearisation's reach


class DeformationFit:
    """Moves an image and its deformation together, with one `Solver` for both.

    It minimises ``Σₜ ‖Hₜ W(dₜ) f − bₜ‖ₚᵖ + λ TV(f) + σ² S(d)``, where S is the `Stiffness`, by the
    Gauss-Newton method. MMGKS solves each linearised problem.

    Parameters
    ----------
    problem : Problem
    specification : Specification
    image : float32 array
        The start, in the reference coordinates, on any grid.
    deformation : Deformation
        The start.
    sigma : float
        The most that is put down to noise. A poor start leaves a large residual, and penalties
        that were weighed against that would flatten the motion.

    References
    ----------
    Chung, Haber and Nagy, "Numerical methods for coupled super-resolution", 2006.
    """

    def __init__(
        self,
        problem: Problem,
        specification: Specification,
        image: Floats,
        deformation: Deformation,
        sigma: float = np.inf,
    ) -> None:
        self._specification, self._space = specification, problem.shape[1:]
        measured = problem.measured
        # With pixels of about 1, the two kinds of unknown share a vector's digits evenly.
        self._scale = scale = typical_peak(image)
        self._measured = replace(
            measured, data=measured.data / np.float32(scale), noise=measured.noise / scale
        )
        self._most_sigma = sigma / scale ** (specification.p - 1)
        self._bending = specification.stiffness_in_space
        self._jerk = specification.stiffness_in_time / deformation.points[0, 0].size
        self._operator = Linearised(problem, deformation)
        self._stiffness = Stiffness(prod(self._space), deformation.points.shape)
        self._start(np.append(resize(image, self._space) / np.float32(scale), deformation.points))
        self._reweigh()

    def step(self) -> None:
        """Do one iteration of MMGKS, and every few linearise anew."""
        self._solver.step()
        if self._solver.iteration % STEPS:
            return
        self._data[:] = self._linearise(self._solver.solution)
        self._solver.refresh(self._operator)
        step = self._solver.solution - self._last
        for share in (0.25, 0):
            if self._solver.residual_norm() > _OVERSHOOT * self._last_residual:
                self._start(self._last + np.float32(share) * step)
        self._reweigh()

    @property
    def residual(self) -> Floats:
        """``Hu − b``, flat; exact after a multiple of `STEPS` iterations."""
        return self._solver.residual * np.float32(self._scale)

    def estimate(self) -> Estimate:
        """Return the image and the deformation."""
        image, deformation = self._operator.split(self._solver.answer())
        return Estimate(image[None] * np.float32(self._scale), deformation=deformation)

    def _linearise(self, unknowns: Floats) -> Floats:
        """Return the data of the problem linearised about `unknowns`."""
        return self._measured.data.reshape(-1) + self._operator.linearise(unknowns)

    def _start(self, unknowns: Floats) -> None:
        measured, stiffness, self._data = self._measured, self._stiffness, self._linearise(unknowns)
        variation = Variation(shape=(1, 1, *self._space), isotropic=True, smoothing=SMOOTHING)
        self._solver = Solver(
            misfit=Norm(
                operator=self._operator,
                q=self._specification.p,
                smoothing=OUTLIER * measured.noise,
                local=measured.weights.reshape(-1),
            ),
            data=self._data,
            penalties=[variation, stiffness.bending, stiffness.jerk],
            parameter=1.0,  # `_reweigh` replaces this before any step
            initial=unknowns,
            nonnegative=self._specification.nonnegative,
            tail=(unknowns.size - prod(self._space), stiffness.precondition),
        )

    def _reweigh(self) -> None:
        """Weigh the penalties against what is still unexplained, so that they relax as it falls."""
        solver, stiffness = self._solver, self._stiffness
        self._last, self._last_residual = solver.solution.copy(), solver.residual_norm()
        sigma = min(
            residual_scale(solver.residual, self._measured, p=solver.misfit.q), self._most_sigma
        )
        seen = self._measured.count / self._data.size
        solver.rule = parameter = STRENGTH * sigma * (self._operator.mean_square * seen) ** 0.5
        variance = sigma**2 / solver.misfit.peak_weight  # in the units of the data term
        stiffness.bending.weight = self._bending * variance / parameter
        stiffness.jerk.weight = self._jerk * variance / parameter
        stiffness.learn_history(self._operator.split(solver.solution)[1].points, 1 / self._jerk)
        solver.refresh(stiffness.jerk.operator)
        stiffness.factorise(*self._operator.curvature(solver.misfit.weights), parameter)
