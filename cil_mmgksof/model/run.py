"""A whole reconstruction, one iteration at a time: its preparation, and then the last solve."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cil_mmgksof.checks import as_floats
from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.krylov.stopping import NAMES
from cil_mmgksof.model.alternation import Reconstructor
from cil_mmgksof.model.estimate import Estimate
from cil_mmgksof.model.evidence import Candidate
from cil_mmgksof.model.levels import REFINED, Levels
from cil_mmgksof.model.measurements import warn_if_suspect
from cil_mmgksof.model.open_fields import settled
from cil_mmgksof.model.preparation import Preparation, model_state, restored_model
from cil_mmgksof.model.problem import Problem
from cil_mmgksof.model.reporting import assess, describe_choice, describe_ending, with_passive_flow
from cil_mmgksof.model.result import Result
from cil_mmgksof.model.settings import SHORT_RUN, Settings
from cil_mmgksof.motion.spline import Deformation
from cil_mmgksof.scan.partial_volume import remove_overshoot
from cil_mmgksof.threads import own_the_cores

_CHOSEN = 0.85  # the share of the continuation that the winner of a choice has been through


class Run:
    """A reconstruction in progress; `solve` describes the arguments.

    The preparation may use a `stand_in`: the same data, with a projector that costs less.
    Without `prepare`, the last solve begins at once and the data are taken to have been looked at.
    Data that were `screened` for stray hits get no warning of them.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        initial: ArrayLike | None = None,
        flow: ArrayLike | None = None,
        *,
        stand_in: Problem | None = None,
        prepare: bool = True,
        screened: bool = False,
    ) -> None:
        self._problem, self.settings = problem, settings
        start = None if initial is None else Estimate(as_floats("initial", initial, problem.shape))
        self._flow = None if flow is None else _checked_flow(flow, problem, settings)
        self._candidates: tuple[Candidate, ...] = ()
        self._solver: Reconstructor | None = None
        with own_the_cores(settings.threads):
            if prepare:
                warn_if_suspect(problem.measured, settings, screened=screened)
            levels = Levels(stand_in or problem, settings, self._flow, refine=stand_in is None)
            _check_model(problem, settings, fixed=levels.fixed, started=initial is not None)
            self._preparation: Preparation | None = Preparation(levels, settings)
            long = prepare and settings.max_iterations >= SHORT_RUN and initial is None
            needed = settings.motion_model in ("deformation", "both")
            if self._preparation.finished or not (
                needed or (long and settings.regulariser == "adaptive")
            ):
                self._begin(settings, start, 0.0)

    @property
    def preparing(self) -> bool:
        """Whether the last solve is still to begin."""
        return self._solver is None

    @property
    def stage(self) -> str:
        """What is being done, in a word or two."""
        return self._preparation.stage if self._preparation else "solving"

    @property
    def iteration(self) -> int:
        """The number of iterations that the last solve has done."""
        return self._solver.iteration if self._solver else 0

    @property
    def converged(self) -> bool:
        """Whether ε has reached its last value and the images have stopped changing."""
        return bool(self._solver and self._solver.converged)

    @property
    def finished(self) -> bool:
        """Whether the run has converged or used up its iterations."""
        return self.converged or self.iteration >= self.settings.max_iterations

    def step(self) -> None:
        """Do one iteration, of the preparation or of the last solve."""
        with own_the_cores(self.settings.threads):
            if self._solver:
                self._solver.step()
                return
            assert self._preparation is not None
            self._preparation.step()
            if self._preparation.finished and (standing := self._preparation.standing):
                self._candidates, start = standing.candidates, standing.estimate
                coarse = start.images.shape[-1] < self._problem.shape[-1]
                progress = REFINED if coarse or not self._candidates else _CHOSEN
                self._begin(standing.settings, start, progress)

    def objective(self) -> float:
        """Return the function that the last solve lowers, at its present λ, ε, weights and flow."""
        return self._solver.objective() if self._solver else np.nan

    def images(self) -> Floats:
        """Return a copy of the images, shape (frames, *space)."""
        problem = self._problem
        with own_the_cores(self.settings.threads):
            images = self._estimate().frames(problem.views.frame_times, problem.shape[1:])
            if self._solver and self._solver.iteration:
                _correct_cone(images, self._solver)
            return images

    def flow(self) -> Floats:
        """Return a copy of the flow, shape (frames - 1, len(space), *space), in pixels a frame."""
        known = self._solver.plain_flow() if self._solver and self._flow is None else self._flow
        if known is not None:
            return known.copy()
        with own_the_cores(self.settings.threads):
            estimate = self._estimate()
            if (
                self._solver
                and self._solver.settings.motion_model == "none"
                and self.settings.motion
            ):
                estimate = with_passive_flow(estimate)
            return estimate.flow(self._problem.views.frame_times, self._problem.shape[1:])

    def history(self) -> dict[str, Doubles]:
        """Return the figures of each iteration of the last solve."""
        if self._solver:
            return self._solver.history.arrays()
        return {name: np.zeros(0) for name in NAMES}

    def result(self) -> Result:
        """Return the present iterate as a `Result`."""
        solver = self._solver
        # In this order, the least memory is needed at once.
        fit = assess(self._problem, solver.residual) if solver else None
        return Result(
            flow=self.flow(),
            images=self.images(),
            settings=self.settings,
            converged=self.converged,
            stop_reason=describe_ending(solver) if solver else f"stopped while {self.stage}",
            noise_norm=solver.noise_norm if solver else self._problem.measured.noise_norm,
            history=self.history(),
            times=self._problem.views.given_times,
            choice=describe_choice(solver.settings, self._candidates) if solver else None,
            fit=fit,
        )

    def fixed_settings(self) -> Settings:
        """Return settings that leave nothing to choose, with λ and the image scale as they are."""
        assert self._solver is not None
        solver = self._solver
        fixed = replace(settled(solver.settings), strength=None, image_scale=solver.scale)
        return replace(fixed, parameter=solver.parameter)

    def state(self) -> dict[str, NDArray[Any]]:
        """Return all that a resumed run needs. The arrays are valid until the next step."""
        if not self._solver:
            assert self._preparation is not None
            return self._preparation.state()
        own = model_state(self._solver.settings, self._candidates)
        return self._solver.state() | own | {"progress": np.array(self._progress)}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Go on from the `state` of a run on the same problem with the same settings."""
        with own_the_cores(self.settings.threads):
            if "round" in state:
                levels = Levels(self._problem, self.settings, self._flow)
                self._solver, self._preparation = None, Preparation(levels, self.settings)
                self._preparation.restore(state)
                return
            # Release 1 chose no model, and kept other products in its subspace.
            settings, progress, first_release = self.settings, 0.0, "model" not in state
            if not first_release:
                settings, self._candidates = restored_model(state, settings)
                progress = float(state["progress"])
            blank = np.ones((1,) * len(self._problem.shape), np.float32)
            start = Estimate(blank, deformation=Deformation.restored(state))
            self._begin(settings, start, progress).restore(state, anew=first_release)

    def _begin(self, settings: Settings, start: Estimate | None, progress: float) -> Reconstructor:
        # What came before is let go first, so that its memory serves the last solve.
        self._preparation = self._solver = None
        problem, self._progress = self._problem.zoomed(settings.oversampling or 1), progress
        self._solver = Reconstructor(problem, settings, start, progress=progress, flow=self._flow)
        return self._solver

    def _estimate(self) -> Estimate:
        if self._solver:
            return self._solver.estimate()
        assert self._preparation is not None
        return self._preparation.estimate() or Estimate(np.zeros(self._problem.shape, np.float32))


def _correct_cone(images: Floats, solver: Reconstructor) -> None:
    """Remove a cone beam's overshoot. A finer grid has none, and the paper's method leaves it."""
    problem, scan = solver.problem, solver.problem.scan
    uncorrected = images.shape == problem.shape and solver.settings.regulariser == "adaptive"
    if uncorrected and scan and scan.is_cone and problem.has_geometry:
        remove_overshoot(images, scan, solver.residual, problem.measured.weights)


def _checked_flow(flow: ArrayLike, problem: Problem, settings: Settings) -> Floats:
    if not settings.motion:
        raise ValueError("a flow was given, but the settings have motion=False")
    frames, *space = problem.shape
    return as_floats("flow", flow, (frames - 1, len(space), *space)).copy()


def _check_model(problem: Problem, settings: Settings, *, fixed: bool, started: bool) -> None:
    """Refuse a given model or grid that the rest of the input rules out."""
    model, finer = settings.motion_model, settings.oversampling == 2
    usual = "flow" if settings.motion and problem.shape[0] > 1 else "none"
    if fixed and (finer or model not in (None, "flow", usual)):
        raise ValueError(
            "a given flow, a flow estimator of your own and rounded warps need the motion model "
            "'flow', on the grid that was asked for"
        )
    if finer and not problem.has_geometry:
        raise ValueError("oversampling needs a geometry: a matrix or an operator has one grid")
    if model in ("deformation", "both") and (started or problem.shape[0] == 1):
        raise ValueError(f"the motion model {model!r} needs several frames, and no start image")
    if model in ("deformation", "both") and len(set(problem.views.frames)) < problem.shape[0]:
        raise ValueError(f"the motion model {model!r} needs data of shape (frames, views, bins)")
