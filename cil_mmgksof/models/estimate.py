"""Images and motion as one solve hands them to the next."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.motion.displacement import flow_of
from cil_mmgksof.motion.resample import average, resize, resize_flow
from cil_mmgksof.motion.spline import Deformation
from cil_mmgksof.motion.warp import carry, warp


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known of the object, on any grid.

    Attributes
    ----------
    images : float32 array, shape (frames or 1, *grid)
        In the reference coordinates of the `deformation`, if there is one.
    midway_flow : float32 array, shape (frames - 1, len(grid), *any grid), optional
        The flow of those images, seen half-way between frames.
    deformation : Deformation, optional
    """

    images: Floats
    midway_flow: Floats | None = None
    deformation: Deformation | None = None

    def frames(self, times: Doubles, space: tuple[int, ...]) -> Floats:
        """Return the object at the frames' `times`, shape (frames, *space)."""
        grid = self.images.shape[1:]
        regrid = average if np.greater_equal(grid, space).all() else resize
        frames = np.empty((len(times), *space), np.float32)
        for frame, time in enumerate(times):
            image = self.images[None, frame % len(self.images)]
            if self.deformation:
                image = warp(image, self.deformation.displacement(time[None], grid))
            frames[frame] = regrid(image, space)[0]
        return frames

    def flow(self, times: Doubles, space: tuple[int, ...]) -> Floats:
        """Return the whole motion between those frames, shape (frames - 1, len(space), *space)."""
        slip = None if self.midway_flow is None else carry(self.midway_flow, -0.5)
        if self.deformation:
            return flow_of(self.deformation, times, space, slip)
        flow = np.zeros((len(times) - 1, len(space), *space), np.float32)
        for pair, step in enumerate(() if slip is None else slip):
            flow[pair] = resize_flow(step[None], space)[0]
        return flow

    def state(self) -> dict[str, NDArray[Any]]:
        """Return what `restored` needs."""
        state: dict[str, NDArray[Any]] = {"images": self.images}
        if self.midway_flow is not None:
            state["midway_flow"] = self.midway_flow
        return state | (self.deformation.state() if self.deformation else {})

    @classmethod
    def restored(cls, state: Mapping[str, NDArray[Any]]) -> "Estimate":
        """Undo `state`."""
        return cls(state["images"], state.get("midway_flow"), Deformation.restored(state))


Outcome = TypeVar("Outcome")
# Long work pauses after each iteration, with a function that gives its estimate so far.
Work = Generator[Callable[[], Estimate], None, Outcome]
