"""One image, carried by a deformation, fitted to the measurements by Gauss-Newton."""

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.solver import Solver
from cil_mmgksof.krylov.variation import Variation
from cil_mmgksof.models.estimate import Estimate
from cil_mmgksof.models.linearised import Linearised
from cil_mmgksof.models.specification import Specification
from cil_mmgksof.motion.deformation import Deformation
from cil_mmgksof.motion.resample import resize, typical_peak
from cil_mmgksof.priors.adaptive import EDGE_CONTRAST
from cil_mmgksof.priors.history import MotionPrior
from cil_mmgksof.priors.local_weights import edge_weights
from cil_mmgksof.priors.rigidity import Rigidity
from cil_mmgksof.priors.stiffness import Stiffness
from cil_mmgksof.priors.strength import OUTLIER, residual_scale
from cil_mmgksof.problem.problem import Problem

STRENGTH = 3.0  # λ against the residual's scale
SMOOTHING = 0.02  # ε, as a share of the image scale
STEPS = 8  # of MMGKS, for each linearisation
_OVERSHOOT = 1.5  # a residual that has grown so much shows a step beyond the linearisation's reach


class DeformationFit:
    """Moves an image and its deformation together, with one `Solver` for both.

    It minimises ``Σₜ ‖Hₜ W(dₜ) f − bₜ‖ₚᵖ + λ TV(f) + σ² S(d)``, where S is a `MotionPrior`, by the
    Gauss-Newton method. MMGKS solves each linearised problem.

    Parameters
    ----------
    problem : Problem
    specification : Specification
    image : float32 array
        The start, in the reference coordinates, on any grid.
    deformation : Deformation
        The start.
    sigma : float, optional
        The most that is put down to noise. Penalties that were weighed against the large residual
        of a rough start would flatten the motion.
    convex : bool
        Make the penalty on bending convex, as a rough start needs.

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
        sigma: float | None = None,
        *,
        convex: bool = False,
    ) -> None:
        self._specification, self._shape = (
            specification,
            deformation.mesh.shape_on(problem.shape[1:]),
        )
        self._measured = problem.measured
        # With pixels of about 1, the two kinds of unknown share a vector's digits evenly.
        self._scale = scale = typical_peak(image)
        # The image fits a dense frame closely, and that says nothing of how well the motion can.
        sparse = problem.without(~problem.views.sparse).measured
        self._sparse = sparse if sparse.count else self._measured
        self._data = np.empty(self._measured.data.size, np.float32)
        self._most_sigma = (sigma or np.inf) / scale ** (specification.p - 1)
        self._operator = Linearised(problem, deformation)
        parts, in_time = (self._operator.pixels, deformation), specification.stiffness_in_time
        self._prior: MotionPrior = (
            Rigidity(*parts, in_time)
            if deformation.rigid
            else Stiffness(*parts, specification.stiffness_in_space, in_time, convex=convex)
        )
        self._variation = Variation(shape=(1, 1, *self._shape), isotropic=True, smoothing=SMOOTHING)
        self._start(np.append(resize(image, self._shape) / np.float32(scale), deformation.points))
        self._in_space, self._in_time = self._operator.curvature(self._solver.misfit.weights)
        self._reweigh()

    def step(self) -> None:
        """Do one iteration of MMGKS, and every few linearise anew."""
        self._solver.step()
        if self._solver.iteration % STEPS:
            return
        step = self._solver.solution - self._last
        if isinstance(self._prior, Rigidity):  # The step leaves the subspace to stay rigid.
            self._start(self._last + step)
        else:
            self._linearise(self._solver.solution)
            self._solver.refresh(self._operator)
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

    def _linearise(self, unknowns: Floats) -> None:
        """Make the operator and the data those of the problem linearised about `unknowns`."""
        np.divide(self._measured.data.reshape(-1), np.float32(self._scale), out=self._data)
        self._data += self._operator.linearise(unknowns)

    def _start(self, unknowns: Floats) -> None:
        points = self._operator.split(unknowns)[1].points
        self._prior.constrain(points)
        vars(self).pop("_solver", None)  # Its memory serves the new one.
        self._linearise(unknowns)
        self._solver = Solver(
            misfit=Norm(
                operator=self._operator,
                q=self._specification.p,
                smoothing=OUTLIER * self._measured.noise / self._scale,
                local=self._measured.weights.reshape(-1),
            ),
            data=self._data,
            penalties=[self._variation, *self._prior.terms],
            parameter=1.0,  # `_reweigh` replaces this before any step
            initial=unknowns,
            nonnegative=self._specification.nonnegative,
            tail=(points.size, self._prior.precondition),
        )

    def _reweigh(self) -> None:
        """Weigh the penalties against what is still unexplained, so that they relax as it falls."""
        solver, prior = self._solver, self._prior
        self._last, self._last_residual = solver.solution.copy(), solver.residual_norm()
        sigma = residual_scale(solver.residual, self._sparse, p=solver.misfit.q, unit=self._scale)
        sigma = min(sigma, self._most_sigma)
        seen = float(self._measured.weights.mean(dtype=np.float64))
        solver.rule = parameter = STRENGTH * sigma * (self._operator.mean_square * seen) ** 0.5
        variance = sigma**2 / solver.misfit.peak_weight  # in the units of the data term
        image, deformation = self._operator.split(solver.solution)
        self._variation.local = edge_weights(image[None], EDGE_CONTRAST, 1.0, isotropic=True)
        prior.reweigh(deformation.points, variance / parameter)
        solver.refresh(*(term.operator for term in prior.terms))
        prior.factorise(self._in_space, self._in_time, parameter)
