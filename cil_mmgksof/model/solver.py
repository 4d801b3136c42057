"""MMGKS-OF: iterations on the images, with updates of the flow between them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cil_mmgksof.checks import as_floats
from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.rules import GCV, DiscrepancyPrinciple
from cil_mmgksof.krylov.solver import Solver
from cil_mmgksof.krylov.stopping import History
from cil_mmgksof.model.measurements import gather
from cil_mmgksof.model.regularisers import PaperRegulariser
from cil_mmgksof.model.result import Result
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.motion.warp import carry
from cil_mmgksof.scan.projector import projector
from cil_mmgksof.scan.record import Scan
from cil_mmgksof.threads import own_the_cores, use_threads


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
        self.settings = settings = settings or Settings()
        self._shape = shape = tuple(image_shape)
        measured = gather(operator, data, weights, shape)
        self._noise_norm = settings.noise_norm or measured.noise * measured.count**0.5
        self._regulariser = PaperRegulariser(shape, settings)
        self._history = History(settings.flow_interval)
        flow_shape = (shape[0] - 1, len(shape) - 1, *shape[1:])
        self._estimating = flow is None and bool(self._regulariser.moving)
        self.flow = (
            np.zeros(flow_shape, np.float32) if flow is None else as_floats("flow", flow, flow_shape)
        )
        self._reverse, self._scale = -self.flow, 1.0
        if flow is not None:
            self._reverse = -carry(self.flow, 1)
            self._regulariser.follow(self.flow, self._reverse)
        automatic = DiscrepancyPrinciple(noise_norm=self._noise_norm)
        if settings.regulariser != "adaptive" and not settings.noise_norm:
            automatic = GCV()
        smoothing = 0.01 * float(np.mean(abs(measured.data)))
        self._solver = Solver(
            misfit=Norm(
                operator=measured.operator, q=settings.p, smoothing=smoothing, local=measured.weights
            ),
            data=measured.data,
            penalties=self._regulariser.terms,
            parameter=settings.parameter or automatic,
            basis_size=settings.basis_size,
            iterations=settings.max_iterations,
            start_size=10,
            initial=None if initial is None else as_floats("initial", initial, shape).reshape(-1),
            nonnegative=settings.nonnegative,
        )
        self._rescale()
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
    def converged(self) -> bool:
        """Whether the stopping test is met."""
        return self._history.has_settled(self.settings.tolerance)

    @property
    def finished(self) -> bool:
        """Whether the run has converged or used up its iterations."""
        return self.converged or self.iteration >= self.settings.max_iterations

    def step(self) -> None:
        """Do one iteration."""
        with own_the_cores(self.settings.threads):
            if self.iteration % self.settings.flow_interval == 0:
                self._rescale()
                if self._estimating:
                    self.flow = self.settings.flow_estimator(self.images)
                    self._reverse = -carry(self.flow, 1)
                    self._regulariser.follow(self.flow, self._reverse)
                self._solver.refresh(*self._regulariser.moving)
            self._solver.step()
            self._history.record(self._solver)

    def _rescale(self, scale: float | None = None) -> None:
        self._scale = scale or self.settings.image_scale or float(self._solver.solution.max())
        for term in self._regulariser.terms:
            term.smoothing = self._scale * (self.settings.smoothing or 0.01)

    def objective(self) -> float:
        """Return the function that the iteration lowers, at the present λ, ε and flow."""
        return self._solver.objective()

    def result(self) -> Result:
        """Return the present iterate as a `Result`."""
        return Result(
            images=self.images,
            flow=self.flow.copy(),
            settings=self.settings,
            converged=self.converged,
            stop_reason=self._history.describe(self.converged, self.settings.tolerance),
            noise_norm=self._noise_norm,
            history=self._history.arrays(),
        )

    def fixed_settings(self) -> Settings:
        """Return the settings with λ and the image scale fixed at their present values."""
        return replace(self.settings, parameter=self._solver.parameter, image_scale=self._scale)

    def state(self) -> dict[str, NDArray[Any]]:
        """Return all that a resumed run needs. The arrays are valid until the next step."""
        own = {"flow": self.flow, "reverse": self._reverse, "scale": np.array(self._scale)}
        return self._solver.state() | self._history.arrays() | own

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Go on from the `state` of a run on the same problem with the same settings."""
        self.flow, self._reverse = state["flow"], state["reverse"]
        self._regulariser.follow(self.flow, self._reverse)
        self._rescale(float(state["scale"]))
        self._history.load(state)
        self._solver.restore(state)
