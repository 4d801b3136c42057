"""MMGKS-OF: iterations on the images, with updates of the flow and the weights between them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cil_mmgksof.checks import as_floats
from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.solver import Solver
from cil_mmgksof.krylov.stopping import History
from cil_mmgksof.model.adaptive import AdaptiveRegulariser
from cil_mmgksof.model.continuation import STAGE_LENGTH, Continuation
from cil_mmgksof.model.measurements import gather, warn_if_suspect
from cil_mmgksof.model.paper import PaperRegulariser
from cil_mmgksof.model.result import Result
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.model.strength import fixed_rule, matched_parameter
from cil_mmgksof.motion.resample import typical_peak
from cil_mmgksof.scan.projector import projector
from cil_mmgksof.scan.record import Scan
from cil_mmgksof.threads import own_the_cores, use_threads

_OUTLIER = 3.0  # noise levels: the data's ε, beyond which p < 2 begins to discount a residual


class Reconstructor:
    """A reconstruction in progress; `solve` describes the arguments."""

    def __init__(
        self,
        *,
        operator: Any,
        data: Any,
        image_shape: tuple[int, ...],
        settings: Settings | None = None,
        weights: Any = None,
        initial: ArrayLike | None = None,
        flow: ArrayLike | None = None,
    ) -> None:
        if not isinstance(settings, Settings | None):
            raise TypeError(f"settings must be a Settings, not {type(settings).__name__}")
        self.settings = settings = settings or Settings()
        self._shape = shape = tuple(image_shape)
        with own_the_cores(settings.threads):
            self._measured = measured = gather(operator, data, weights, shape)
            warn_if_suspect(measured, settings)
            given = getattr(settings.parameter, "noise_norm", settings.noise_norm)
            self._noise_norm = given or measured.noise * measured.count**0.5
            self._regulariser = (
                AdaptiveRegulariser(shape, settings, measured.data.size)
                if settings.regulariser == "adaptive"
                else PaperRegulariser(shape, settings)
            )
            self._given_flow = None if flow is None else self._accept(flow)
            self._rule = fixed_rule(settings, self._noise_norm)
            self._continuation = Continuation(settings)
            self._solver = self._make_solver(initial)
            self._history = History(self._solver, STAGE_LENGTH)
            self._adapt()
            self._solver.refresh()

    @classmethod
    def from_scan(
        cls,
        scan: Scan,
        settings: Settings | None = None,
        initial: ArrayLike | None = None,
        flow: ArrayLike | None = None,
    ) -> "Reconstructor":
        """Start on `scan`, with its own projector and weights."""
        with use_threads(settings.threads if settings else None):
            operator = projector(scan)
        return cls(
            operator=operator,
            data=scan.sinogram,
            image_shape=(len(scan.sinogram), *scan.image_shape),
            settings=settings,
            weights=scan.weights,
            initial=initial,
            flow=flow,
        )

    @property
    def iteration(self) -> int:
        """The number of iterations done."""
        return self._solver.iteration

    @property
    def images(self) -> Floats:
        """A copy of the iterate, shape (frames, *space)."""
        return self._solver.answer().reshape(self._shape)

    @property
    def flow(self) -> Floats:
        """A copy of the flow, shape (frames - 1, len(space), *space), in pixels a frame."""
        if self._given_flow is not None:
            return self._given_flow.copy()
        with use_threads(self.settings.threads):
            return self._regulariser.flow()

    @property
    def converged(self) -> bool:
        """Whether ε has reached its last value and the images have stopped changing."""
        settled = self._history.has_settled(self.settings.tolerance)
        return settled and self._continuation.is_over(self.iteration)

    @property
    def finished(self) -> bool:
        """Whether the run has converged or used up its iterations."""
        return self.converged or self.iteration >= self.settings.max_iterations

    def step(self) -> None:
        """Do one iteration of Algorithm 1."""
        with own_the_cores(self.settings.threads):
            new_stage = self.iteration > 0 and self.iteration % STAGE_LENGTH == 0
            if new_stage:
                self._continuation.advance(self.iteration, self._history.recent_change())
                self._adapt()
            moved = self._regulariser.moving if self._flow_is_due() else []
            if moved:
                self._regulariser.track(self.images, self.iteration)  # lines 4 to 6
            if new_stage or moved:
                self._solver.refresh(*moved)
            self._solver.step()  # lines 7 to 17
            self._history.record()

    def objective(self) -> float:
        """Return the function that the iteration lowers, at the present λ, ε, weights and flow."""
        return self._solver.objective()

    def result(self) -> Result:
        """Return the present iterate as a `Result`."""
        reason = self._history.describe(self.converged, self.settings.tolerance)
        if not self._continuation.is_over(self.iteration):
            reason += "; the smoothing was still shrinking"
        return Result(
            images=self.images,
            flow=self.flow,
            settings=self.settings,
            converged=self.converged,
            stop_reason=reason,
            noise_norm=self._noise_norm,
            history=self._history.arrays(),
        )

    def fixed_settings(self) -> Settings:
        """Return the settings with λ and the image scale fixed at their present values."""
        return replace(self.settings, parameter=self._solver.parameter, image_scale=self._scale)

    def state(self) -> dict[str, NDArray[Any]]:
        """Return all that a resumed run needs. The arrays are valid until the next step."""
        own = {"scale": np.array(self._scale), "continuation": self._continuation.state()}
        return self._solver.state() | self._regulariser.state() | self._history.arrays() | own

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Go on from the `state` of a run on the same problem with the same settings."""
        with own_the_cores(self.settings.threads):
            self._scale = float(state["scale"])
            self._continuation.restore(state["continuation"])
            self._regulariser.restore(state)
            self._history.load(state)
            self._solver.restore(state)
        if self._rule is None and self.iteration:
            self._solver.rule = self._solver.parameter

    def _flow_is_due(self) -> bool:
        since = self.iteration - self._regulariser.first_tracked
        return self._given_flow is None and since >= 0 and since % self.settings.flow_interval == 0

    def _accept(self, flow: ArrayLike) -> Floats:
        if not self.settings.motion:
            raise ValueError("a flow was given, but the settings have motion=False")
        given = as_floats("flow", flow, self._regulariser.flow_shape).copy()
        if self._regulariser.moving:
            self._regulariser.follow(given)
        return given

    def _make_solver(self, initial: ArrayLike | None) -> Solver:
        measured, settings = self._measured, self.settings
        data, weights = measured.data.reshape(-1), measured.weights.reshape(-1)
        return Solver(
            misfit=Norm(
                operator=measured.operator,
                q=settings.p,
                smoothing=_OUTLIER * measured.noise,
                local=weights,
            ),
            data=data,
            penalties=self._regulariser.terms,
            parameter=self._rule or 1.0,  # `_adapt` replaces this before any step
            basis_size=settings.basis_size,
            iterations=settings.max_iterations,
            initial=None if initial is None else as_floats("initial", initial, self._shape).ravel(),
            nonnegative=settings.nonnegative,
            chain=self._regulariser.chain,
        )

    def _adapt(self) -> None:
        """Bring ε, the local weights and the default λ up to date with the iterate."""
        self._scale = self.settings.image_scale or typical_peak(self._solver.solution)
        if not self._scale:
            raise ValueError("the data are zero on every ray that meets the image")
        self._regulariser.adapt(self._solver, self._scale, self._continuation.progress)
        if self._rule is None:
            self._solver.rule = matched_parameter(
                self._solver, self._measured, self.settings, self._scale
            )
