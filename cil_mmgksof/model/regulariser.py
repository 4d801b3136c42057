"""What the alternation needs of a regulariser."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cil_mmgksof.checks import as_floats
from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.term import Term
from cil_mmgksof.model.settings import Settings

# Unless it is given, ε shrinks from the first to the last of these shares of the image scale.
FIRST_SMOOTHING, LAST_SMOOTHING = 0.1, 0.006


class Regulariser(ABC):
    """The terms of ‖Θu‖, and the flow that some of them follow.

    Attributes
    ----------
    terms : list of Term
        All terms, the spatial one first.
    moving : list of Norm
        Those that depend on the flow.
    chain : Term or None
        The one, if any, on plain differences in time.
    first_tracked : int
        The iteration at which the flow is first estimated.
    """

    terms: list[Term]
    moving: list[Norm]
    chain: Term | None = None
    first_tracked = 0

    def __init__(self, shape: tuple[int, ...], settings: Settings) -> None:
        self._shape, self._settings = shape, settings
        self.flow_shape = (shape[0] - 1, len(shape) - 1, *shape[1:])
        self._flows: dict[str, Floats] = {}

    def plain_flow(self) -> Floats | None:
        """Return the flow from each frame to the next, if the terms follow one in that form."""
        return self._flows.get("flow")

    def midway_flow(self) -> Floats | None:
        """Return the flow half-way between frames, on any grid, if the terms follow one so."""
        return self._flows.get("midway_flow")

    def resume(self, midway_flow: Floats) -> None:
        """Compare frames along a `midway_flow`, on any grid, from now on."""
        self._flows = {"midway_flow": midway_flow}
        self._build_warps()

    @abstractmethod
    def follow(self, flow: Floats) -> None:
        """Compare frames along `flow` from now on."""

    @abstractmethod
    def track(self, images: Floats, age: int) -> None:
        """Estimate the flow of `images`, which have had `age` iterations, and follow it."""

    @abstractmethod
    def _build_warps(self) -> None:
        """Make the moving terms follow the stored flows."""

    def adapt(self, images: Floats, scale: float, progress: float, age: int) -> None:
        """Fit the terms to `images` of this `scale`, at a `progress` from 0 to 1."""
        share = self._settings.smoothing
        share = share or FIRST_SMOOTHING ** (1 - progress) * LAST_SMOOTHING**progress
        for term in self.terms:
            term.smoothing = scale * share

    def state(self) -> dict[str, NDArray[Any]]:
        """Return all that changes during a run."""
        state: dict[str, NDArray[Any]] = dict(self._flows)
        state["smoothing"] = np.array([term.smoothing for term in self.terms])
        for index, term in enumerate(self.terms):
            if term.local is not None:
                state[f"local_{index}"] = term.local
        return state

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Go back to a `state`."""
        for index, term in enumerate(self.terms):
            term.smoothing = float(state["smoothing"][index])
            if (name := f"local_{index}") in state:
                term.local = as_floats(name, state[name], (term.group_count,))
        names = [name for name in state if name.endswith("flow")]
        self._flows = {name: as_floats(name, state[name]) for name in names}
        if any(flow.shape[:2] != self.flow_shape[:2] for flow in self._flows.values()):
            raise ValueError("the stored flow belongs to a problem of another size")
        if self._flows:
            self._build_warps()

    def _estimate(self, images: Floats) -> Floats:
        flow = self._settings.flow_estimator(images)
        return as_floats("the flow estimator's result", flow, self.flow_shape).copy()
