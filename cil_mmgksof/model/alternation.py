"""MMGKS-OF for one model: iterations on the images, with updates of flow and weights between."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.solver import Solver
from cil_mmgksof.krylov.stopping import History
from cil_mmgksof.model.adaptive import (
    ITERATIONS_AT_REST,
    ITERATIONS_WITH_PYRAMID,
    AdaptiveRegulariser,
)
from cil_mmgksof.model.continuation import STAGE_LENGTH, Continuation
from cil_mmgksof.model.estimate import Estimate
from cil_mmgksof.model.forward import ForwardModel
from cil_mmgksof.model.paper import PaperRegulariser
from cil_mmgksof.model.problem import Problem
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.model.strength import OUTLIER, fixed_rule, matched_parameter, unexplained
from cil_mmgksof.motion.resample import resize, typical_peak

_ONE_IMAGE_STRENGTH = 2.0  # no motion term shares the work, so the spatial one does more


class Reconstructor:
    """A solve in progress, on one grid and with nothing left to choose.

    Parameters
    ----------
    problem : Problem
    settings : Settings
    start : Estimate, optional
        The first iterate, and the deformation in whose coordinates the images are solved for.
    progress : float
        How much of the continuation, from 0 to 1, the start has been through. At 0 the run begins
        at rest, whatever the start.
    flow : float32 array, optional
        A known flow, which is then not estimated.

    Attributes
    ----------
    history : History
    scale : float
        The typical value of the images' bright parts.
    noise_norm : float
        As given, or as estimated.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        start: Estimate | None = None,
        *,
        progress: float = 0.0,
        flow: Floats | None = None,
    ) -> None:
        self.problem, self.settings, self._tracks = problem, settings, flow is None
        measured, (frames, *space) = problem.measured, problem.shape
        self._shape = (1 if settings.motion_model in ("still", "deformation") else frames, *space)
        self._head_start = ITERATIONS_WITH_PYRAMID + 1 if progress else 0
        given = getattr(settings.parameter, "noise_norm", settings.noise_norm)
        self.noise_norm: float = given or measured.noise_norm
        self._rule = fixed_rule(settings, self.noise_norm)
        self._continuation = Continuation(settings, progress)
        self._regulariser = (
            AdaptiveRegulariser(self._shape, settings, frames, measured.data.size)
            if settings.regulariser == "adaptive"
            else PaperRegulariser(self._shape, settings)
        )
        if self._regulariser.moving and flow is not None:
            self._regulariser.follow(flow)
        elif self._regulariser.moving and start and start.midway_flow is not None:
            self._regulariser.resume(start.midway_flow)
        deformation = start.deformation if start else None
        self._forward = ForwardModel(problem, self._shape, settings, deformation)
        self._forward.follow(self._regulariser.midway_flow())
        self._solver = self._make_solver(start)
        self.history = History(self._solver, STAGE_LENGTH)
        self._adapt()
        self._solver.refresh()

    @property
    def iteration(self) -> int:
        """The number of iterations done."""
        return self._solver.iteration

    @property
    def parameter(self) -> float:
        """The λ of the last iteration."""
        return self._solver.parameter

    @property
    def residual(self) -> Floats:
        """``Hu − b``, shape (lines, bins); a view that the next step overwrites."""
        return self._solver.residual.reshape(self.problem.measured.data.shape)

    @property
    def sharp(self) -> bool:
        """Whether a whole stage has been spent at the last value of ε."""
        return self._continuation.is_over(self.iteration)

    @property
    def converged(self) -> bool:
        """Whether the problem is `sharp` and the images have stopped changing."""
        return self.sharp and self.history.has_settled(self.settings.tolerance)

    @property
    def awaits_flow(self) -> bool:
        """Whether a flow is to be estimated, and has not been yet."""
        regulariser = self._regulariser
        known = regulariser.plain_flow() is not None or regulariser.midway_flow() is not None
        return bool(regulariser.moving) and not known and not self._forward.deformation

    def step(self) -> None:
        """Do one iteration of Algorithm 1."""
        new_stage = self.iteration > 0 and self.iteration % STAGE_LENGTH == 0
        if new_stage:
            if self._age >= ITERATIONS_AT_REST:
                self._continuation.advance(self.iteration, self.history.recent_change())
            self._adapt()
        moved = list(self._regulariser.moving) if self._flow_is_due() else []
        if moved:
            self._regulariser.track(self._images(), self._age)  # lines 4 to 6
            if self._forward.follow(self._regulariser.midway_flow()):
                moved.append(self._solver.misfit)
        if new_stage or moved:
            self._solver.refresh(*moved)
        self._solver.step()  # lines 7 to 17
        self.history.record()

    def objective(self) -> float:
        """Return the function that the iteration lowers, at the present λ, ε, weights and flow."""
        return self._solver.objective()

    def estimate(self) -> Estimate:
        """Return a copy of the present images and motion."""
        return Estimate(self._images(), self._regulariser.midway_flow(), self._forward.deformation)

    def plain_flow(self) -> Floats | None:
        """Return the flow from each frame to the next, where the regulariser holds it so."""
        return self._regulariser.plain_flow()

    def state(self) -> dict[str, NDArray[Any]]:
        """Return all that a resumed run needs. The arrays are valid until the next step."""
        own = {"scale": np.array(self.scale), "continuation": self._continuation.state()}
        if self._rule is None:
            own["matched"] = np.array(self._solver.rule)
        if self._forward.deformation:
            own |= self._forward.deformation.state()
        return self._solver.state() | self._regulariser.state() | self.history.arrays() | own

    def restore(self, state: Mapping[str, NDArray[Any]], *, anew: bool = False) -> None:
        """Go on from the `state` of a like solve; `anew` if its subspace kept other products."""
        self.scale = float(state["scale"])
        self._continuation.restore(state["continuation"])
        self._regulariser.restore(state)
        self._forward.follow(self._regulariser.midway_flow())
        self.history.load(state)
        self._solver.restore(state, anew=anew)
        if "matched" in state:
            self._solver.rule = float(state["matched"])
        elif self._rule is None and self.iteration:
            self._solver.rule = self._solver.parameter

    @property
    def _age(self) -> int:
        return self._head_start + self.iteration

    def _images(self) -> Floats:
        return self._solver.answer().reshape(self._shape)

    def _flow_is_due(self) -> bool:
        interval = self.settings.flow_interval
        first = interval if self._head_start else self._regulariser.first_tracked
        return self._tracks and self.iteration >= first and (self.iteration - first) % interval == 0

    def _make_solver(self, start: Estimate | None) -> Solver:
        measured, settings, initial = self.problem.measured, self.settings, None
        if start:
            images = start.images
            if len(images) > self._shape[0]:
                images = images.mean(axis=0, keepdims=True)
            initial = np.broadcast_to(resize(images, self._shape[1:]), self._shape).flatten()
        return Solver(
            misfit=Norm(
                operator=self._forward.operator,
                q=settings.p,
                smoothing=OUTLIER * measured.noise,
                local=measured.weights.reshape(-1),
            ),
            data=measured.data.reshape(-1),
            penalties=self._regulariser.terms,
            parameter=self._rule or 1.0,  # `_adapt` replaces this before any step
            basis_size=settings.basis_size,
            iterations=settings.max_iterations,
            initial=initial,
            nonnegative=settings.nonnegative,
            chain=self._regulariser.chain,
        )

    def _adapt(self) -> None:
        """Bring ε, the local weights and the default λ up to date with the iterate."""
        settings, measured, solver = self.settings, self.problem.measured, self._solver
        self.scale = settings.image_scale or typical_peak(solver.solution)
        if not self.scale:
            raise ValueError("the data are zero on every ray that meets the image")
        # Where the answer is zero, ε and the iterate would shrink each other until they underflow.
        self.scale = settings.image_scale or max(self.scale, measured.negligible)
        images = solver.solution.reshape(self._shape)
        self._regulariser.adapt(images, self.scale, self._continuation.progress, self._age)
        if self._rule is None:
            pull = unexplained(
                solver.residual if self._age else None,
                measured,
                p=settings.p,
                noise_norm=settings.noise_norm,
                settled=self._age >= ITERATIONS_AT_REST and self.iteration > 0,
            )
            strength = settings.strength or 1.0
            if self._shape[0] < self.problem.shape[0]:
                strength *= _ONE_IMAGE_STRENGTH / self.problem.shape[0] ** 0.5
            solver.rule = strength * matched_parameter(pull, measured, settings.q, self.scale)
